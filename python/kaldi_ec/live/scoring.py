"""From the raw features of an utterance that is still being spoken to its scores, a block at a time."""

import numpy as np

from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.am.nnet3.stream import BlockPlan, NetworkStream
from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.frontend.feature_pipeline import FeaturePipeline, History
from kaldi_ec.frontend.pipeline import cmvn_stats, limit_count
from kaldi_ec.frontend.tempo import at_tempo

_BLOCK = 32  # frames of the audio, or as near as the subsampling allows
_REMEMBERED_FRAMES = 6000.0  # what the CMVN statistics of a stream's earlier utterances count for at most


class BlockScorer:
    """A speaker's acoustic model, made ready for streams. Threads may share it."""

    def __init__(self, speaker_model: SpeakerModel, front_end: FeaturePipeline, tempo: float) -> None:
        self.tempo = tempo
        self.front_end = front_end
        self.model = model = speaker_model.model
        self.score = speaker_model.scorer()
        self.plan = None
        if isinstance(model, NnetModel):
            self.plan = BlockPlan(
                model.network, max(int(_BLOCK / tempo) // model.subsampling, 2), model.subsampling
            )
        self.length = self.plan.length if self.plan else _BLOCK
        self.needed = self.plan.needed if self.plan else _BLOCK  # frames of features, for one block


class OnlineScores:
    """The scores of one utterance. ``history`` is that of the stream, which counts as one recording.

    It takes raw features at the speaker's own pace, and speeds them up.
    """

    def __init__(self, scorer: BlockScorer, history: History) -> None:
        self._scorer = scorer
        self._history = history
        self._front_end = scorer.front_end.primed(history.cmvn)
        self._cmvn, self._ivector = history
        self._network = scorer.plan and NetworkStream(scorer.plan)
        self._features = np.zeros((0, scorer.model.dim), np.float32)
        self._scored = 0  # frames of the speech as it is sped up
        self.done = 0  # frames of the audio that those stand for

    def has_block(self, raw: np.ndarray) -> bool:
        needed = self._scored + self._scorer.needed + self._front_end.lookahead
        return len(raw) >= needed * self._scorer.tempo

    def next_block(self, raw: np.ndarray, is_last: bool) -> np.ndarray | None:
        """``raw`` is all of the utterance so far. None if that is too little."""
        begin = self._scored
        if self.done >= len(raw) or not (is_last or self.has_block(raw)):
            return None
        paced = at_tempo(raw, self._scorer.tempo)
        self._extend(paced, min(begin + self._scorer.needed, len(paced)))
        self._scored = end = min(begin + self._scorer.length, len(paced))
        self.done = int(end * self._scorer.tempo) if end < len(paced) else len(raw)
        model = self._scorer.model
        if self._network and isinstance(model, NnetModel):
            with np.errstate(all="ignore"):
                outputs = self._network(self._features, begin)
                return model.scores(outputs[: len(range(begin, end, model.subsampling))])
        return self._scorer.score(self._features[begin:end])

    def _extend(self, raw: np.ndarray, end: int) -> None:
        """Computes the features up to ``end``. CMVN that is by speaker takes in the frames as they come."""
        if not (new := range(len(self._features), end)):
            return
        if not self._front_end.is_online:
            self._cmvn = cmvn_stats(raw[new.start : end]) + (0.0 if self._cmvn is None else self._cmvn)
        features, self._ivector = self._front_end.span(raw, new, self._cmvn, self._ivector)
        self._features = np.concatenate([self._features, features])

    def history(self, raw: np.ndarray) -> History:
        """With this utterance."""
        raw = at_tempo(raw, self._scorer.tempo)
        earlier = self._history.cmvn
        cmvn = limit_count(cmvn_stats(raw) + (0.0 if earlier is None else earlier), _REMEMBERED_FRAMES)
        extractor = self._front_end.ivectors
        return History(cmvn, extractor.handed_on(self._ivector, raw) if extractor and self._ivector else None)
