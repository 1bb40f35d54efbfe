"""Confusions in the graph: the pool's pronunciation variants, each speaker's own, or one set for all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.counts import FROM_ALIGNED, Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.data.utterance import count_frames
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.profile.base import Arrays, Base
from kaldi_ec.profile.graphs import ComposedGraphs, Graphs, Variation, WholeGraphs
from kaldi_ec.profile.held_out import HeldOutConfusions, HeldOutDecodes, Row, best_words, decode_rows
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.results import VARIANTS, StepResult
from kaldi_ec.profile.steps.step import Membership, Run, Step
from kaldi_ec.profile.store import POOL, SPEAKERS, Store

_ARCS_A_FRAME = 20  # with a larger graph for a speaker's speech, compiling takes longer than all else


class Plan(Enum):
    """What is learned, beside trying the pool's variants. Each value is a note for the table."""

    EACH_SPEAKER = "each speaker's own"
    TOGETHER = "of all speakers together"
    POOL_ONLY = "too little speech to be worth compiling a graph"
    FIXED = "the model lacks the grammar to make another graph"

    @property
    def learns(self) -> bool:
        return self in (Plan.EACH_SPEAKER, Plan.TOGETHER)


def plan_variants(run: Run, decodes: HeldOutDecodes) -> Plan:
    """Speakers get their own variants where those are grafted, or their graphs are quick to compile."""
    graphs = run.base.graphs
    if isinstance(graphs, WholeGraphs) and graphs.is_given:
        return Plan.FIXED
    if run.is_pool:  # its variants are to serve other speakers
        return Plan.TOGETHER
    if not isinstance(graphs, WholeGraphs):
        is_quick = isinstance(graphs, ComposedGraphs) and graphs.takes_grafts
        return Plan.EACH_SPEAKER if is_quick else Plan.TOGETHER
    frames = [count_frames(row.utterance for row in own) for own in decodes.per_speaker(decodes.rows)]
    if len(graphs.hclg.arcs) <= _ARCS_A_FRAME * np.median(frames) / len(decodes.split.rounds):
        return Plan.EACH_SPEAKER
    return Plan.POOL_ONLY if run.pool_size else Plan.TOGETHER


class _Task(NamedTuple):
    """Counts to make variants from, and the rows to decode with them."""

    prior: Counts
    own: Counts
    rows: Sequence[Row] = ()


def _variation(base: Base, _: None, task: _Task) -> Variation | None:
    """Work for an executor. None if the graph would grow too large."""
    estimator = Estimator(base.phones.inventory, [task.prior.renamed(FROM_ALIGNED)])
    edits = estimator.transducer(Speaker(task.own.renamed(FROM_ALIGNED)), Settings())
    try:
        return base.graphs.variation(base.phones.variants(edits))
    except GraphError:
        return None


def _decoded(base: Base, _: None, task: _Task) -> list[Lattice] | None:
    variation = _variation(base, None, task)
    lattices = variation and decode_rows(base, variation, task.rows)
    base.graphs.forget_variation()
    return lattices


def _task(
    confusions: HeldOutConfusions, speaker: str | None, counts: Counts, rows: Sequence[Row] = ()
) -> _Task:
    """For one speaker's counts, or for those of all together."""
    if speaker is None:
        return _Task(Counts.total([confusions.pool, counts]), Counts(), rows)
    return _Task(confusions.prior(speaker), counts, rows)


def _held_out_lattices(
    run: Run, decodes: HeldOutDecodes, confusions: HeldOutConfusions, plan: Plan
) -> list[Lattice] | None:
    """Each row, decoded with variants that were learned without it. None if a graph grew too large.

    Large graphs are made for two halves, and not for every fold. If grafted variants gain nothing
    on the first half, the second could hardly prove them, so its rows keep their lattices.
    """
    by_halves = plan is Plan.TOGETHER or isinstance(run.base.graphs, ComposedGraphs)
    groups: dict[tuple[int, int, str | None], list[int]] = {}
    for index, (row, number) in enumerate(zip(decodes.rows, decodes.split.round_of.tolist())):
        speaker = None if plan is Plan.TOGETHER else row.utterance.speaker
        groups.setdefault((number, row.fold % 2 if by_halves else row.fold, speaker), []).append(index)
    first = {key: own for key, own in groups.items() if key[1] == 0}
    is_grafted = by_halves and plan is Plan.EACH_SPEAKER
    parts = [first, {key: own for key, own in groups.items() if key[1]}] if is_grafted else [groups]
    lattices = list(decodes.lattices)
    for title, part in zip(("trying other pronunciations", "trying them on the other half"), parts):
        tasks = []
        for (_, _, speaker), indexes in part.items():
            rows = [decodes.rows[at] for at in indexes]
            rest = reduce(
                np.intersect1d, (decodes.split.folds[fold].rest for fold in {row.fold for row in rows})
            )
            tasks.append(_task(confusions, speaker, confusions.of(rest, speaker), rows))
        for indexes, found in zip(part.values(), run.executor.run(title, _decoded, None, tasks)):
            if found is None:
                return None
            for at, lattice in zip(indexes, found):
                lattices[at] = lattice
        if decodes.wer([best_words(each, decodes.lm_weight) for each in lattices]) >= decodes.wer(
            decodes.words
        ):
            break
    return lattices


def _arrays(variation: Variation | None) -> Arrays:
    variants = variation.variants if variation else ()
    return {
        "words": np.array([each.word for each in variants], np.int32),
        "costs": np.array([each.cost for each in variants], np.float64),
        "lengths": np.array([len(each.phones) for each in variants], np.int32),
        "phones": np.array([phone for each in variants for phone in each.phones], np.int32),
    }


def _stored_variation(store: Store, arrays: Arrays, graph: str) -> Variation | None:
    every = iter(arrays["phones"].tolist())
    phones = (tuple(islice(every, length)) for length in arrays["lengths"].tolist())
    rows = zip(arrays["words"].tolist(), phones, arrays["costs"].tolist())
    variants = [Pronunciation(*row) for row in rows]
    return Variation(variants, store.graph(graph), is_stored=True) if variants else None


def _speaker_graph(store: Store, name: str) -> str:
    return f"speaker_{store.speaker_file(name).stem}.fst.xz"


@dataclass(frozen=True)
class VariantsStep(Step):
    name = VARIANTS
    from_pool: Variation | None = None
    shared: Variation | None = None  # for those of the profile's speakers who have none of their own
    own: Mapping[str, Callable[[], Variation | None]] = field(default_factory=dict)

    def as_pool(self) -> "VariantsStep":
        return VariantsStep(self.from_pool)

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        """Tries the pool's variants, and then the cohort's."""
        plan = plan_variants(run, decodes)
        decodes = decodes.noting(StepResult(VARIANTS, None, False, plan.value))
        shared = None
        own = {}
        if self.from_pool:
            rows = decodes.per_speaker(decodes.rows)
            parts = run.executor.run("trying the pool's pronunciations", decode_rows, self.from_pool, rows)
            is_kept, decodes = decodes.tried(VARIANTS, decodes.joined(parts), "the pool's", run.trusts_pool)
            shared = self.from_pool if is_kept else None
        if plan.learns and (confusions := decodes.confusions):
            if (lattices := _held_out_lattices(run, decodes, confusions, plan)) is None:
                is_kept = False
                decodes = decodes.noting(StepResult(VARIANTS, None, False, "the graph would grow too large"))
            else:
                is_kept, decodes = decodes.tried(VARIANTS, lattices, plan.value)
            if is_kept and plan is Plan.TOGETHER:
                task = _task(confusions, None, Counts.total(confusions.by_speaker.values()))
                shared = run.executor.run("adding pronunciations", _variation, None, [task])[0] or shared
            elif is_kept:
                tasks = [_task(confusions, *each) for each in confusions.by_speaker.items()]
                found = run.executor.run("adding the speakers' pronunciations", _variation, None, tasks)
                own = {
                    name: partial(Variation, *each)
                    for name, each in zip(confusions.by_speaker, found)
                    if each
                }
        return VariantsStep(run.for_later_speakers(self.from_pool, shared), shared, own), decodes

    def on_graphs(self, graphs: Graphs) -> "VariantsStep":
        """The same variants, for a recogniser with more words or another grammar."""

        def anew(variation: Variation | None) -> Variation | None:
            return variation and graphs.variation(variation.variants)

        def own(name: str) -> Variation | None:
            return anew(self._own(name))

        from_pool = anew(self.from_pool)
        shared = from_pool if self.shared is self.from_pool else anew(self.shared)
        return VariantsStep(from_pool, shared, {name: partial(own, name) for name in self.own})

    def _own(self, speaker: str | None) -> Variation | None:
        return self.own[speaker]() if speaker and speaker in self.own else None

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        return replace(params, variation=self._own(who.speaker) or who.choose(self.shared, self.from_pool))

    def save(self, store: Store) -> None:
        for name, variation in ((POOL, self.from_pool), (SPEAKERS, self.shared)):
            graph = POOL if variation is self.from_pool else name
            store.stack(name)["graph"] = graph if variation and variation.compiled else None
            store.add_arrays(store.stack_file(name), **_arrays(variation))
            if variation and graph == name:
                store.add_graph(f"{graph}.fst", variation.compiled)
        for name in store.speakers:
            variation = self._own(name)
            store.add_arrays(store.speaker_file(name), **_arrays(variation))
            store.add_graph(_speaker_graph(store, name), variation and variation.compiled)

    @classmethod
    def load(cls, store: Store, base: Base) -> "VariantsStep":
        def of_stack(name: str) -> Variation | None:
            arrays = store.arrays(store.stack_file(name))
            return _stored_variation(store, arrays, f"{store.stack(name)['graph']}.fst")

        def of_speaker(name: str) -> Variation | None:
            return _stored_variation(
                store, store.arrays(store.speaker_file(name)), _speaker_graph(store, name)
            )

        return cls(
            of_stack(POOL), of_stack(SPEAKERS), {name: partial(of_speaker, name) for name in store.speakers}
        )
