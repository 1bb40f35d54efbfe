"""Confusions in the graph: the pool's, each speaker's own where graphs are cheap, or one for all."""

from collections.abc import Sequence
from enum import Enum
from functools import reduce
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.counts import FROM_ALIGNED, Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.data.utterance import count_frames
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.profile.base import Base, Origin
from kaldi_ec.profile.held_out import HeldOutDecodes, TrialRow, decode_rows
from kaldi_ec.profile.profile import VARIANTS, SpeakerPrior, Step, Variation
from kaldi_ec.profile.steps.confusions import Confusions

_ARCS_A_FRAME = 20  # with a larger graph for a speaker's speech, compiling takes longer than all else
_MOST_ARCS = 3_000_000


class Plan(Enum):
    """What is learned, beside trying the pool's graph. Each value is a note for the table."""

    EACH_SPEAKER = "each speaker's own"
    TOGETHER = "of all speakers together"
    TOO_LITTLE = "too little speech for a graph of this size"
    TOO_LARGE = "the graph is too large to make again and again"
    FIXED = "the model lacks the grammar to make another graph"

    @property
    def learns(self) -> bool:
        return self in (Plan.EACH_SPEAKER, Plan.TOGETHER)


class Lesson(NamedTuple):
    """Counts to make a graph from, and the rows to decode with it."""

    prior: Counts
    own: Counts
    rows: Sequence[TrialRow]


class Varied(NamedTuple):
    shared: Variation | None
    own: dict[str, Variation]


def _compiled(base: Base, _: None, lesson: Lesson) -> Variation | None:
    """None if the graph would grow too large."""
    prior, own = (counts.renamed(FROM_ALIGNED) for counts in lesson[:2])
    edits = Estimator(base.phonology.inventory, [prior]).transducer(Speaker(own), Settings())
    variants = base.phonology.variants(edits)
    try:
        return Variation(variants, base.phonology.graph(variants))
    except GraphError:
        return None


def _decoded(base: Base, _: None, lesson: Lesson) -> list[Lattice] | None:
    return (variation := _compiled(base, None, lesson)) and decode_rows(base, variation.graph, lesson.rows)


def _lessons(trials: HeldOutDecodes, confusions: Confusions, plan: Plan) -> list[tuple[Lesson, list[int]]]:
    """Each with the indexes of its rows. Large graphs are made for two halves, and not for every fold."""
    groups: dict[tuple[int, int, str | None], list[int]] = {}
    for index, (row, round_) in enumerate(zip(trials.rows, trials.split.round_of.tolist())):
        key = (round_, row.fold % 2, None) if plan is Plan.TOGETHER else (round_, row.fold, row.said.speaker)
        groups.setdefault(key, []).append(index)
    found = []
    for (_, _, name), own in groups.items():
        rows = [trials.rows[at] for at in own]
        rest = reduce(np.intersect1d, (trials.split.folds[fold].rest for fold in {row.fold for row in rows}))
        taught = confusions.taught(rest, name)
        counts = (taught, Counts()) if name is None else (confusions.prior(name), taught)
        found.append((Lesson(*counts, rows), own))
    return found


def plan_variants(trials: HeldOutDecodes, common: SpeakerPrior, is_pool: bool) -> Plan:
    """A pool learns one graph, which is to serve other speakers."""
    if trials.base.origin is Origin.GIVEN:
        return Plan.FIXED
    if (arcs := len(trials.base.graph.arcs)) > _MOST_ARCS:
        return Plan.TOO_LARGE
    speech = np.array([count_frames([row.said for row in own]) for own in trials.split_up(trials.rows)])
    affordable = _ARCS_A_FRAME * speech / len(trials.split.rounds)
    if not is_pool and arcs <= np.median(affordable):
        return Plan.EACH_SPEAKER
    return Plan.TOGETHER if not common.speakers and arcs <= affordable.sum() else Plan.TOO_LITTLE


def try_variants(trials: HeldOutDecodes, confusions: Confusions, common: SpeakerPrior, plan: Plan) -> Varied:
    crew, kept = trials.crew, common.stack.variation
    trials.record(Step(VARIANTS, None, False, plan.value))
    if kept is not None:
        lattices = trials.decoded("the pool's graph", trials.rows, kept.graph)
        kept = kept if trials.offer(VARIANTS, lattices, common.vouches, "the pool's") else None
    if not plan.learns:
        return Varied(kept, {})
    lessons, groups = zip(*_lessons(trials, confusions, plan))
    found = crew.run("graphs with confusions", _decoded, None, lessons)
    if None in found:
        trials.record(Step(VARIANTS, None, False, "the graph would grow too large"))
    if None in found or not trials.offer(
        VARIANTS, trials.joined(filter(None, found), groups), note=plan.value
    ):
        return Varied(kept, {})
    if plan is Plan.TOGETHER:
        lesson = Lesson(Counts.total(confusions.speakers.values()), Counts(), ())
        return Varied(crew.run("the graph", _compiled, None, [lesson])[0] or kept, {})
    whole = [Lesson(confusions.prior(name), own, ()) for name, own in confusions.speakers.items()]
    own = zip(confusions.speakers, crew.run("the speakers' graphs", _compiled, None, whole))
    return Varied(kept, {name: variation for name, variation in own if variation})
