"""One utterance of a stream, from its first frame to its words."""

import numpy as np

from kaldi_ec.decoder.graph_decoder import finish, word_lattice
from kaldi_ec.frontend.feature_pipeline import History
from kaldi_ec.frontend.tempo import at_tempo
from kaldi_ec.live.endpoints import Progress
from kaldi_ec.live.scoring import BlockScorer, OnlineScores
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.phone_set import PHONE_BEAMS
from kaldi_ec.profile.pipeline import Decoded, SpeakerPipeline, Transcription
from kaldi_ec.verify.features import moments

# Variants crowd the beam. Keeping this many states, and not 3000, saves a quarter of the search.
_VARIED_MAX_ACTIVE = 2000


class OnlineModel:
    """What the streams of one speaker share."""

    def __init__(self, pipeline: SpeakerPipeline) -> None:
        self.pipeline = pipeline
        base = pipeline.base
        params = pipeline.params
        self.scorer = BlockScorer(pipeline.model or base.unadapted, base.front_end, params.pace.tempo)
        self.beams = pipeline.first_pass.beams
        if params.variation and params.variation.compiled and not pipeline.phrases:
            self.beams = self.beams._replace(max_active=min(self.beams.max_active, _VARIED_MAX_ACTIVE))
        self.is_speech = ~np.isin(base.hmms.transitions.phone, list(base.lang.silence))
        # Without the speaker's own statistics or transform, the words are found again at the end.
        if isinstance(base, GmmBase):
            self.is_final = params.delta is not None
        else:
            self.is_final = params.speaker is not None or not base.front_end.needs_speaker_stats


class OnlineUtterance:
    """``raw`` may run ahead of what has been decoded. ``times`` has each frame's place in the audio."""

    def __init__(self, model: OnlineModel, history: History, raw: np.ndarray, times: np.ndarray) -> None:
        self._model = model
        self._pipeline = pipeline = model.pipeline
        self.raw = raw
        self.times = times
        self.scores = OnlineScores(model.scorer, history)
        self._words = pipeline.first_pass.decoder.begin(model.beams)
        phone_decoder = pipeline.phone_decoder if model.is_final else None
        self._phones = phone_decoder.begin(PHONE_BEAMS) if phone_decoder else None
        self._keeps_scores = model.is_final and bool(pipeline.first_pass.widens or pipeline.phrases)
        self._blocks: list[np.ndarray] = []
        self.partial = ""
        self.progress = Progress(0.0, 0.0, 0.0)

    def add(self, raw: np.ndarray, times: np.ndarray) -> None:
        self.raw = np.concatenate([self.raw, raw])
        self.times = np.append(self.times, times)

    def advance(self, is_last: bool) -> bool:
        """Decodes one more block, if there is one."""
        if (block := self.scores.next_block(self.raw, is_last)) is None:
            return False
        self._words.advance(block)
        if self._phones:
            self._phones.advance(block)
        if self._keeps_scores:
            self._blocks.append(block)
        base = self._pipeline.base
        words, tids, ending = self._words.best()
        spoken = np.flatnonzero(self._model.is_speech[tids])
        seconds = self.scores.done * base.frame_seconds
        frame_seconds = base.subsampling * base.frame_seconds * self._model.scorer.tempo
        speech_end = (spoken[-1] + 1 if len(spoken) else 0) * frame_seconds
        self.progress = Progress(seconds, max(seconds - speech_end, 0.0), ending)
        self.partial = " ".join(base.lang.words[word] for word in words) if len(spoken) else ""
        return True

    def transcription(self, speaker_moments: np.ndarray) -> Transcription:
        """Ends the utterance. The moments of its frames are added to the speaker's."""
        first_pass = self._pipeline.first_pass
        scores = np.concatenate(self._blocks) if self._blocks else None
        phones = finish(self._phones)[0] if self._phones else None
        if scores is not None and first_pass.widens:
            self._words.close()
            lattice = first_pass.decode("", scores)
        else:
            lattice = first_pass.rescored(word_lattice(finish(self._words)[0], self._model.beams))
        raw = self.raw[: self.scores.done]
        frames = self._pipeline.verifier_frames(at_tempo(raw, self._model.scorer.tempo))
        speaker_moments += moments(frames)
        found = self._pipeline.transcription(Decoded("", lattice, phones, scores), frames, speaker_moments)
        return self._pipeline.in_true_time(found, len(raw))

    def drop(self) -> None:
        """Ends the utterance with no result."""
        for search in filter(None, (self._words, self._phones)):
            search.close()
