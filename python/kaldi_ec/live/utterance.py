"""One utterance of a stream, from its first frame to its words."""

import numpy as np

from kaldi_ec.decoder.online import OnlineDecoder, word_lattice
from kaldi_ec.live.endpoints import Progress
from kaldi_ec.live.scoring import LiveModel, LiveScores, Memory
from kaldi_ec.profile.phone_set import PHONE_BEAMS
from kaldi_ec.profile.pipeline import SpeakerPipeline, Transcription
from kaldi_ec.verify.features import moments

# Variants crowd the beam. Keeping this many states, and not 3000, saves a quarter of the search.
_VARIED_MAX_ACTIVE = 2000


class OnlineModel:
    """What the streams of one speaker share. ``shift`` is the seconds between frames."""

    def __init__(self, own: SpeakerPipeline, shift: float) -> None:
        self.own, self.shift, self.model = own, shift, LiveModel(own)
        self.beams = own.beams
        if own.stack.variation and not own.filler:
            self.beams = own.beams._replace(max_active=min(own.beams.max_active, _VARIED_MAX_ACTIVE))
        model, graph = own.base.hmms.transitions, own.profile.phone_graph
        self.is_speech = ~np.isin(model.phone, list(own.base.lang.silence))
        self.phones = OnlineDecoder(graph, model) if own.edits and graph and self.model.is_final else None


class LiveUtterance:
    """``raw`` may run ahead of what has been decoded."""

    def __init__(self, outfit: OnlineModel, memory: Memory, raw: np.ndarray, times: np.ndarray) -> None:
        self._outfit, self.raw, self.times = outfit, raw, times
        self.scores, own = LiveScores(outfit.model, memory), outfit.own
        self._words = own.online.begin(outfit.beams)
        self._phones = outfit.phones.begin(PHONE_BEAMS) if outfit.phones else None
        self._blocks: list[np.ndarray] = []  # kept if they will be searched again
        self.partial, self.progress = "", Progress(0.0, 0.0, 0.0)

    def add(self, raw: np.ndarray, times: np.ndarray) -> None:
        self.raw, self.times = np.concatenate([self.raw, raw]), np.append(self.times, times)

    def advance(self, is_last: bool) -> bool:
        """Decodes one more block, if there is one."""
        if (block := self.scores.next_block(self.raw, is_last)) is None:
            return False
        outfit, own = self._outfit, self._outfit.own
        self._words.advance(block)
        if self._phones:
            self._phones.advance(block)
        if outfit.model.is_final and (own.is_small or own.filler):
            self._blocks.append(block)
        words, tids, ending = self._words.best()
        spoken, seconds = np.flatnonzero(outfit.is_speech[tids]), self.scores.done * outfit.shift
        silence = seconds - (spoken[-1] + 1 if len(spoken) else 0) * own.base.subsampling * outfit.shift
        self.progress = Progress(seconds, max(silence, 0.0), ending)
        self.partial = " ".join(own.base.lang.words[word] for word in words) if len(spoken) else ""
        return True

    def transcription(self, seen: np.ndarray) -> Transcription:
        """Ends it. Its moments are added to the speaker's, ``seen``."""
        own, scores = self._outfit.own, np.concatenate(self._blocks) if self._blocks else None
        phones = self._phones.finish()[0] if self._phones else None
        if scores is not None and own.is_small:
            self._words.close()
            lattice = own.decoded(scores)
        else:
            lattice = word_lattice(self._words, self._outfit.beams)
        frames = own.base.cepstra.frames(self.raw[: self.scores.done], own.profile.verifier.front_end.kind)
        seen += moments(frames)
        return own.verified("", frames, seen, own.corrected(lattice, phones), scores)

    def drop(self) -> None:
        """Ends it with no result."""
        for search in filter(None, (self._words, self._phones)):
            search.close()
