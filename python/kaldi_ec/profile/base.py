"""The recogniser that a profile starts from, and that all its speakers share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol

import numpy as np

from kaldi_ec.adapt.cross_validation import Adapter, Model
from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.data.utterance import Utterance, speaker_cmvn
from kaldi_ec.decoder.aligner import Aligner
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.frontend.feature_pipeline import FeaturePipeline
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.models.vosk.rescoring import LmRescorer
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.profile.graphs import ComposedGraphs, Graphs, Variation
from kaldi_ec.profile.phone_set import PhoneSet
from kaldi_ec.search.viterbi import Beams
from kaldi_ec.verify.features import Cepstra

Arrays = Mapping[str, np.ndarray]

_ADAPTED_MIN_ACTIVE = 80
_ADAPTED_MAX_ACTIVE = 1500


class ModelDelta(Protocol):
    """What a speaker or a pool changes in the base's acoustic model."""

    def arrays(self) -> Arrays:
        """The arrays to store."""


class DecodeConfig(NamedTuple):
    """The settings that suit a kind of acoustic model."""

    beams: Beams
    plain_lm_weight: float  # for the model as it is
    adapted_lm_weight: int  # the likeliest one once it is adapted
    lm_weight_spread: float  # how far the log of the LM weight strays from that for half an error
    judged_lm_weights: range  # adaptation is judged by the mean errors at these: the best would be chance
    recognised_below: float  # with a lower share of errors, a recording is taken to say its transcript
    # How far any phones may lead a true phrase in log-likelihood: each second, and in a stretch beyond that.
    rejection: tuple[float, float]
    folds: int  # in which adaptation is checked
    fewest_in_pool: int  # a pool of fewer speakers may do harm, so it is leaned on only if the user gives it


@dataclass(frozen=True, eq=False)
class Base(ABC, Generic[Model]):
    """A subclass has the acoustic model, and ``Model`` is the type of that once it is adapted."""

    graphs: Graphs
    front_end: FeaturePipeline
    cepstra: Cepstra  # makes the verifier's frames from the raw features
    frame_seconds: float  # between raw frames
    config: DecodeConfig
    rescorer: LmRescorer | None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Without what is cached, for a job on another machine."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @property
    def lang(self) -> Lang:
        return self.graphs.lang

    @property
    def hmms(self) -> Hmms:
        return self.graphs.hmms

    @property
    def subsampling(self) -> int:
        return self.unadapted.model.subsampling

    @cached_property
    def splitter(self) -> Splitter:
        return Splitter(self.lang)

    @cached_property
    def aligner(self) -> Aligner:
        """With the unadapted model."""
        return Aligner(self.lang, self.hmms, self.unadapted.model)

    @cached_property
    def phones(self) -> PhoneSet:
        return PhoneSet(self.graphs)

    def with_features(
        self, utterances: Sequence[Utterance], cmvn: np.ndarray | None = None
    ) -> list[Utterance]:
        """One speaker's utterances with the model's input. By default they are normalised together."""
        cmvn = speaker_cmvn(utterances) if cmvn is None else cmvn
        features = self.front_end.primed(cmvn).of_speaker([each.raw for each in utterances], cmvn)
        return [each._replace(features=own) for each, own in zip(utterances, features)]

    def first_pass(self, variation: Variation | None = None, is_adapted: bool = False) -> FirstPass:
        """The search through the recogniser's graph, or through that with some variants.

        An adapted network leaves fewer paths in doubt, so on a large grammar fewer are kept.
        """
        beams = self.config.beams
        if is_adapted and self.hmms.is_chain and isinstance(self.graphs, ComposedGraphs):
            beams = beams._replace(
                min_active=_ADAPTED_MIN_ACTIVE, max_active=min(beams.max_active, _ADAPTED_MAX_ACTIVE)
            )
        return FirstPass(self.graphs.decoder(variation), beams, self.hmms.transitions, self.rescorer)

    @property
    @abstractmethod
    def unadapted(self) -> SpeakerModel:
        """The model for a speaker of whom nothing has been heard."""

    @abstractmethod
    def baseline(self, utterances: Sequence[Utterance]) -> Model:
        """The model as Kaldi would use it for one speaker's utterances, without their transcripts."""

    @abstractmethod
    def speaker_model(self, model: Model, feature_weights: np.ndarray | None = None) -> SpeakerModel:
        """An adapted model, ready to score."""

    @abstractmethod
    def delta(self, model: Model) -> ModelDelta:
        """An adapted model's difference from the base's."""

    @abstractmethod
    def applied(self, delta: Any) -> Model:
        """The reverse of ``delta``."""

    @abstractmethod
    def stored_delta(self, arrays: Arrays) -> ModelDelta:
        """The reverse of a speaker's ``ModelDelta.arrays``."""

    @abstractmethod
    def stored_pool(self, arrays: Arrays) -> ModelDelta | None:
        """The reverse of a pool's ``ModelDelta.arrays``; None if they hold no pool."""

    @abstractmethod
    def adapter(self, pool: Any, utterances: Sequence[Utterance]) -> Adapter[Model]:
        """The back end that adapts to some utterances, leaning on a pool if there is one."""

    @abstractmethod
    def misfits(self, utterances: Sequence[Utterance]) -> dict[str, str]:
        """Those of one speaker's utterances that align badly with their transcripts, each with the reason."""

    @abstractmethod
    def screening_model(self, trusted: Sequence[Utterance]) -> Model:
        """A model that is quick to make from a speaker's trusted utterances, to recognise the others."""

    @abstractmethod
    def pool_statistics(self, utterances: Sequence[Utterance]) -> Any:
        """What one speaker adds to a pool."""

    @abstractmethod
    def learn_pool(self, statistics: Sequence[Any]) -> ModelDelta:
        """What some speakers share, from their ``pool_statistics``."""
