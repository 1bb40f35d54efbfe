"""The recogniser that a profile starts from, and that all its speakers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from enum import Enum
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.weights.learned import decode_with_competitors
from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.frontend.pipeline import transform
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.profile.phone_set import PHONE_BEAMS, PhoneSet
from kaldi_ec.search.viterbi import Beams
from kaldi_ec.verify.features import Cepstra

SMALL_GRAPH = 50_000  # arcs: few enough to search widely for rivals

Ear = Callable[[Take], Lattice]
Arrays = Mapping[str, np.ndarray]


class ModelDelta(Protocol):
    """One speaker's acoustic model, as a small difference from the base's."""

    def arrays(self) -> Arrays:
        """As they are stored."""


OwnAlteration = TypeVar("OwnAlteration", bound=ModelDelta)


class Fitted(NamedTuple):
    """An acoustic model as it scores, and the transform of its features."""

    model: AcousticModel
    transform: np.ndarray | None = None

    def features(self, plain: np.ndarray) -> np.ndarray:
        return plain if self.transform is None else transform(plain, self.transform)


class Origin(Enum):
    """Of a base's graph."""

    COMPILED = "compiled"  # from the lang dir
    GIVEN = "given"  # with the model, which lacks the grammar to make another
    ABRIDGED = "abridged"  # a stand-in for a large grammar's, good only for judging acoustic models


class DecodeConfig(NamedTuple):
    """Of a kind of acoustic model."""

    beams: Beams
    plain_weight: int  # the LM weight of the model as it is
    adapted_weight: int  # the likeliest one once it is adapted
    spread: float  # how far the log LM weight strays from that for half an error
    judged_weights: range  # errors are their mean: the best one of so few words would be chance
    # How far any phones may lead a true phrase in log-likelihood: each second, and in a stretch beyond that.
    rejection: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Base(ABC, Generic[OwnAlteration]):
    cepstra: Cepstra
    lang: Lang
    hmms: Hmms
    graph: Fst
    origin: Origin
    habits: ClassVar[DecodeConfig]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Without what is cached, for a job on another machine."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @property
    def subsampling(self) -> int:
        return 1

    def extended(self, raws: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """One speaker's features before CMVN, with whatever more the model needs in further columns."""
        return raws

    @abstractmethod
    def features(self, raw: np.ndarray, cmvn: np.ndarray | None) -> np.ndarray:
        """From those that ``extended`` gave, and their speaker's statistics."""

    @abstractmethod
    def change(self, arrays: Arrays) -> OwnAlteration:
        """The reverse of its ``arrays``."""

    @abstractmethod
    def fitted(self, change: OwnAlteration, feature_weights: np.ndarray | None = None) -> Fitted:
        """A speaker's model."""

    @abstractmethod
    def unchanged(self, takes: Sequence[Take], feature_weights: np.ndarray | None = None) -> Fitted:
        """The model as Kaldi would use it for one speaker's takes."""

    @abstractmethod
    def as_given(self) -> Fitted:
        """The model for a speaker of whom nothing has been heard."""

    @cached_property
    def splitter(self) -> Splitter:
        return Splitter(self.lang)

    @cached_property
    def phonology(self) -> PhoneSet:
        return PhoneSet(self.lang, self.hmms)

    @cached_property
    def _decoders(self) -> dict[int, Decoder]:
        """By the id of the graph, which each keeps alive."""
        return {}

    def take(self, said: Utterance) -> Take:
        return Take(said.utt, said.alignable, self.features(said.raw, said.cmvn))

    def decoder(self, model: AcousticModel, graph: Fst) -> Decoder:
        if known := self._decoders.get(id(graph)):
            return known.with_model(model)
        if len(self._decoders) > 2:
            self._decoders.clear()
        self._decoders[id(graph)] = made = Decoder(graph, model)
        return made

    def ear(self, fitted: Fitted, graph: Fst | None = None, beams: Beams | None = None) -> Ear:
        decoder, used = self.decoder(fitted.model, graph := graph or self.graph), beams or self.habits.beams
        if beams is None and len(graph.arcs) < SMALL_GRAPH:
            return lambda take: decode_with_competitors(
                decoder.at_beams(take.utt, fitted.features(take.features)), used
            )
        return lambda take: decoder.decode(take.utt, fitted.features(take.features), used)[0]

    def phone_ear(self, fitted: Fitted, graph: Fst) -> Ear:
        """Its lattices are of states, for ``PhoneSet.heard``."""
        decoder = self.decoder(fitted.model, graph)
        return lambda take: decoder.search(take.utt, fitted.features(take.features), PHONE_BEAMS)[0]
