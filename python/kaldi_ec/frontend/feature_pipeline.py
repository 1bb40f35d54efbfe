"""From raw features to an acoustic model's input: normalised frames, and then an i-vector if it takes one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.frontend.ivector import IvectorExtractor, IvectorState
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import FrontEnd, cmvn_stats


class History(NamedTuple):
    """What one speaker's utterances so far hand on to the next."""

    cmvn: np.ndarray | None = None
    ivector: IvectorState | None = None


@dataclass(frozen=True, eq=False)
class FeaturePipeline:
    """The front end of any model. Files and streams go through the same ``span``.

    Attributes:
        cmvn: Online CMVN; or CMVN by all of a speaker's speech, if any, with deltas or an LDA after it.
        ivectors: The extractor of online i-vectors, which fill the last columns.
        carries_over: Whether online CMVN and i-vectors go on from a speaker's earlier recordings. They do
            in Kaldi's decoders, while a Vosk program may start afresh for each recording.
    """

    cmvn: OnlineCmvn | FrontEnd
    ivectors: IvectorExtractor | None = None
    carries_over: bool = True

    @property
    def is_online(self) -> bool:
        return isinstance(self.cmvn, OnlineCmvn)

    @property
    def needs_speaker_stats(self) -> bool:
        return isinstance(self.cmvn, FrontEnd) and self.cmvn.norm_means

    @property
    def remembers(self) -> bool:
        return self.is_online or self.ivectors is not None

    @property
    def lookahead(self) -> int:
        """The number of later raw frames that a frame's features depend on."""
        own = self.cmvn.context if isinstance(self.cmvn, FrontEnd) else 0
        return max(own, self.ivectors.projection.context if self.ivectors else 0)

    def primed(self, stats: np.ndarray | None) -> "FeaturePipeline":
        """With online CMVN starting from a speaker's statistics, which suit an utterance's start better."""
        if stats is None or not isinstance(self.cmvn, OnlineCmvn):
            return self
        return replace(self, cmvn=replace(self.cmvn, global_stats=stats))

    def span(
        self, raw: np.ndarray, frames: range, stats: np.ndarray | None, ivector: IvectorState | None
    ) -> tuple[np.ndarray, IvectorState | None]:
        """The features of the next ``frames`` of an utterance, and the i-vector's state after them.

        Args:
            raw: The utterance so far. It reaches ``lookahead`` beyond ``frames``, unless it has ended.
            frames: They follow those of the last call, or begin the utterance.
            stats: The speaker's CMVN statistics.
            ivector: From the last call, or what an earlier utterance handed on.
        """
        history = self.cmvn.window if isinstance(self.cmvn, OnlineCmvn) else self.cmvn.context
        first = max(frames.start - history, 0)
        window = raw[first : frames.stop + self.lookahead]
        normalised = self.cmvn(window, stats if self.carries_over or not self.is_online else None)
        features = normalised[frames.start - first : frames.stop - first]
        if self.ivectors is None:
            return features, None
        ivectors, ivector = self.ivectors.extract(raw, frames, ivector)
        return np.hstack([features, ivectors]), ivector

    def of_speaker(self, raws: Sequence[np.ndarray], stats: np.ndarray) -> Iterator[np.ndarray]:
        """The features of one speaker's recordings, whose CMVN statistics are ``stats``."""
        earlier = None
        for raw in raws:
            features, ivector = self.span(raw, range(len(raw)), stats, earlier)
            if self.ivectors and ivector and self.carries_over:
                earlier = self.ivectors.handed_on(ivector, raw)
            yield features

    def __call__(
        self, raw: np.ndarray, stats: np.ndarray | None = None, history: History | None = None
    ) -> tuple[np.ndarray, History]:
        """An utterance's features exactly as Kaldi's programs make them, and the history with it.

        Online CMVN then knows only the ``history``, and not the speaker's ``stats``.
        """
        earlier, ivector = history or History()
        features, ivector = self.span(raw, range(len(raw)), earlier if self.is_online else stats, ivector)
        if self.ivectors and ivector:
            ivector = self.ivectors.handed_on(ivector, raw)
        return features, History(cmvn_stats(raw) + (0 if earlier is None else earlier), ivector)
