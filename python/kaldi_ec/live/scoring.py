"""From the raw features of an utterance that is still being spoken to its scores, a block at a time."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.am.nnet3.stream import BlockPlan, NetworkStream
from kaldi_ec.decoder.online import by_pdf
from kaldi_ec.frontend.ivector import IvectorState
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import cmvn_stats, limit_count
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.profile.pipeline import SpeakerPipeline

_BLOCK = 32  # frames, or as near as the subsampling allows
_REMEMBERED_FRAMES = 6000.0


class Memory(NamedTuple):
    """Of a speaker, before an utterance."""

    cmvn: np.ndarray | None
    ivector: IvectorState | None = None


class LiveModel:
    """A speaker's acoustic model, made ready for streams. Threads may share it."""

    def __init__(self, own: SpeakerPipeline) -> None:
        self.base = base = own.base
        self.fitted = base.fitted(own.change, own.stack.feature_weights) if own.change else base.as_given()
        self.scorer, self.block = self.fitted.model.scorer(), _BLOCK
        self.plan: BlockPlan | None = None
        self.extractor, self.is_online = None, False
        # Features depend on so many frames before and after.
        self.history = self.future = base.front_end.context if isinstance(base, GmmBase) else 0
        # Without the speaker's own statistics or transform, the words are found again at the end.
        self.is_final = bool(own.change)
        if isinstance(base, NnetBase) and isinstance(model := self.fitted.model, NnetModel):
            self.plan = BlockPlan(model.network, max(_BLOCK // model.subsampling, 2), model.subsampling)
            self.block, self.extractor = self.plan.length, base.front_end.ivectors
            self.is_final = own.is_known or not base.front_end.needs_speaker_stats
            if isinstance(cmvn := base.front_end.cmvn, OnlineCmvn):
                self.is_online, self.history = True, cmvn.window
            if self.extractor:
                self.future = self.extractor.projection.context
                self.history = max(self.history, self.extractor.cmvn.window + self.future)


class LiveScores:
    """Of one utterance."""

    def __init__(self, model: LiveModel, memory: Memory) -> None:
        self._model, self._memory, self._ivector = model, memory, np.zeros(0, np.float32)
        self._network = model.plan and NetworkStream(model.plan)
        self._features: np.ndarray | None = None
        self._stats, self._remembered = memory
        self.done = 0  # frames that have been scored

    @property
    def _needed(self) -> int:
        """Frames of features, for the next block."""
        block, plan = self._model.block, self._model.plan
        return self.done + max(block, plan.inputs[-1] + 1 if plan else 0)

    def has_block(self, raw: np.ndarray) -> bool:
        return len(raw) >= self._needed + self._model.future

    def next_block(self, raw: np.ndarray, is_last: bool) -> np.ndarray | None:
        """``raw`` is all of the utterance so far. None if that is too little."""
        model, begin = self._model, self.done
        if begin >= len(raw) or not (is_last or self.has_block(raw)):
            return None
        features = self._extended(raw[: self._needed + model.future], min(self._needed, len(raw)))
        self.done = min(begin + model.block, len(raw))
        if self._network and isinstance(network := model.fitted.model, NnetModel):
            with np.errstate(all="ignore"):
                outputs = self._network(features, begin, self._ivector)
                return network.scores(outputs[: len(range(begin, self.done, network.subsampling))])
        return by_pdf(model.scorer, model.fitted.features(features[begin : self.done]))

    def _extended(self, raw: np.ndarray, end: int) -> np.ndarray:
        """The features up to ``end``."""
        model, old = self._model, self._features
        if old is not None and len(old) == end:
            return old
        begin = 0 if old is None else len(old)
        first = max(begin - model.history, 0)
        window, new = raw[first:], slice(begin - first, end - first)
        if not model.is_online:
            self._stats = cmvn_stats(window[new]) + (0.0 if self._stats is None else self._stats)
        if model.extractor:
            so_far = self._remembered or model.extractor.nothing(raw.shape[1])
            self._ivector, self._remembered = model.extractor.continued(so_far, window, new)
        found = model.base.features(window, self._stats)[new]
        self._features = found if old is None else np.concatenate([old, found])
        return self._features

    def memory(self, raw: np.ndarray) -> Memory:
        """With this utterance."""
        cmvn, extractor = self._memory.cmvn, self._model.extractor
        stats = limit_count(cmvn_stats(raw) + (0.0 if cmvn is None else cmvn), _REMEMBERED_FRAMES)
        return Memory(
            stats, extractor.handed_on(self._remembered, raw) if extractor and self._remembered else None
        )
