"""A profile: the base recogniser, what its speakers taught it, and each speaker's own part."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.profile.base import Base, ModelDelta
from kaldi_ec.search.composition import Composition
from kaldi_ec.verify.verifier import Verifier

LM_WEIGHT = 12  # lattices that leave a profile are scaled to it
MANY_SPEAKERS = 10  # what helped this many together is taken to help the next one too
BEFORE, ACOUSTIC, FEATURE_WEIGHTS, VARIANTS, CORRECTION, RERANKING = STAGES = (
    "before",
    "acoustic adaptation",
    "feature weights",
    "confusions in the graph",
    "lattice correction",
    "reranking",
)

Taught = Pool | NnetDelta  # by a pool, to a Gaussian model or to a network


class Step(NamedTuple):
    """A stage, and the held-out WER with it. That is None if it was not tried."""

    name: str
    wer: float | None
    is_kept: bool
    note: str = ""


class Variation(NamedTuple):
    """Pronunciation variants, and the HCLG with them."""

    variants: Sequence[Pronunciation]
    graph: Fst


@dataclass(frozen=True)
class Stack:
    """What stands between a speaker's acoustic model and the verifier. None is a stage left out."""

    lm_weight: float = LM_WEIGHT
    feature_weights: np.ndarray | None = None
    variation: Variation | None = None
    correction: Weights | None = None


class SpeakerParams(NamedTuple):
    cmvn: np.ndarray
    difference: ModelDelta | None  # None if adapting was not found safe
    variants: Sequence[Pronunciation] = ()  # in place of the stack's
    graph: Fst | None = None  # with those, if it is ready


class Person(NamedTuple):
    voiceprint: Callable[[], SpeakerParams]  # read only when it is needed
    record: Mapping[str, object]  # what was chosen and measured; for people only


@dataclass(frozen=True)
class SpeakerPrior:
    """What some speakers teach about the next one: a pool's, or with no pool the profile's own."""

    speakers: Sequence[str] = ()
    pool: Taught | None = None
    stack: Stack = field(default_factory=Stack)
    verifier: Callable[[], Verifier] | None = None  # without speakers; only learning reads it

    @property
    def vouches(self) -> bool:
        return len(self.speakers) >= MANY_SPEAKERS


@dataclass(frozen=True)
class Profile:
    """With the defaults, it is the plain recogniser."""

    base: Base
    verifier: Verifier
    common: SpeakerPrior = field(default_factory=SpeakerPrior)
    stack: Stack = field(default_factory=Stack)  # for ``people``
    people: Mapping[str, Person] = field(default_factory=dict)
    confusions: Callable[[], ConfusionModel] | None = None  # its pool holds the counts of ``common``
    phone_graph: Fst | None = None
    cmvn: np.ndarray | None = None  # of one average frame
    steps: Sequence[Step] = ()
    composition: Composition | None = None  # searched in place of the base's graph
    beam: float | None = None  # for that

    @property
    def shared_verifier(self) -> Verifier:
        """The one that later speakers start from."""
        return self.common.verifier() if self.common.verifier else self.verifier

    def stack_of(self, speaker: str | None) -> Stack:
        """A speaker who was never met gets what has helped many, and needs no counts of theirs."""
        if speaker in self.people:
            return self.stack
        shared = self.common.stack
        return replace(shared, correction=None) if self.common.vouches else Stack(shared.lm_weight)


def steps_table(steps: Sequence[Step]) -> str:
    """What each stage added, and the WER to expect."""
    lines, last = [f"{'held-out speech':<25}{'%WER':>6}{'change':>8}"], None
    for name, wer, is_kept, note in steps:
        change = "" if wer is None or last is None else f"{wer - last:+.1f}"
        remark = "; ".join(filter(None, ["" if is_kept else "left out", note]))
        lines.append(f"{name:<25}{'' if wer is None else f'{wer:.1f}':>6}{change:>8}  {remark}".rstrip())
        last = wer if is_kept else last
    return "\n".join([*lines, f"{'to expect':<25}{'?' if last is None else f'{last:.1f}':>6}"])
