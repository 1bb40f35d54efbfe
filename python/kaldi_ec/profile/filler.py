"""The filler, which can say anything. Speech is no phrase if some stretch of it fits that far better."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.graph.phone_loop import free_phone_loop
from kaldi_ec.profile.base import Base

_PHONE_COST = 2.0  # in a loop of phones
_MANY_WORDS = 50  # enough for a graph of words to be a filler
_AGAINST_WORDS = (0.0, 90.0)  # in place of ``DecodeConfig.rejection``, with such a filler
_LIMIT_POWER = 0.75  # the limit grows with this power of the seconds of speech
_SHORTEST = 0.4  # seconds: less speech has the same limit


class FillerPath(NamedTuple):
    """The filler's best path through an utterance, with an entry for each frame."""

    log_likelihoods: np.ndarray
    is_speech: np.ndarray


class Filler:
    """A loop of phones; or for a chain model with a large vocabulary, its usual graph.

    A chain model was never taught about phones in unusual orders, and may score them too well.
    """

    def __init__(self, base: Base) -> None:
        model = base.hmms.transitions
        self._pdf = model.pdf
        self._beams = base.config.beams._replace(lattice_beam=0.0)
        if base.hmms.is_chain and len(base.lang.words) >= _MANY_WORDS:
            self._decoder = base.graphs.decoder()
            self._limits = _AGAINST_WORDS
        else:
            self._decoder = GraphDecoder(free_phone_loop(model, base.lang.bases, _PHONE_COST), model.pdf)
            self._limits = base.config.rejection
        self._frame_seconds = base.frame_seconds * base.subsampling
        self._is_speech = ~np.isin(model.phone, list(base.lang.silence))

    def path(self, scores: np.ndarray) -> FillerPath:
        search = self._decoder.begin(self._beams)
        search.advance(scores)
        tids = search.best().tids
        search.close()
        return FillerPath(scores[np.arange(len(tids)), self._pdf[tids]], self._is_speech[tids])

    def misfit(self, scores: np.ndarray, tids: np.ndarray, own: FillerPath) -> float:
        """That of an alignment's worst stretch, as a share of the limit. Above 1, it is not what was said."""
        allowance, limit = self._limits
        frames = np.arange(len(own.log_likelihoods))
        leads = own.log_likelihoods - scores[frames, self._pdf[tids[frames]]]
        running = np.cumsum(np.append(0, leads - allowance * self._frame_seconds))
        worst = (running - np.minimum.accumulate(running)).max()
        spoken = max(self._is_speech[tids].sum() * self._frame_seconds, _SHORTEST)
        return float(worst / (limit * spoken**_LIMIT_POWER))

    def spoken(self, tids: np.ndarray, own: FillerPath) -> slice:
        """The frames from the first to the last that either path takes for speech, and one more each side."""
        frames = np.union1d(np.flatnonzero(self._is_speech[tids]), np.flatnonzero(own.is_speech))
        return slice(max(frames[0] - 1, 0), frames[-1] + 2) if len(frames) else slice(None)
