"""A list of phrases in place of the grammar, and the rejection of anything else.

Such a grammar makes a phrase of whatever is said. So its path is set against the best string of any
phones, and speech is rejected if some stretch of it fits that string far better.
"""

from collections.abc import Collection, Container, Iterable

import numpy as np

from kaldi_ec.decoder.online import OnlineDecoder
from kaldi_ec.errors import KaldiEcError, examples
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.phone_loop import free_phone_loop
from kaldi_ec.personal.base import Base

_PHONE_COST = 2.0


def phrase_words(phrases: Iterable[str], lang: Lang, sayable: Container[int]) -> set[tuple[int, ...]]:
    if isinstance(phrases, str) or not isinstance(phrases, Iterable) or not (listed := list(phrases)):
        raise KaldiEcError('Give the phrases as a list of at least one, such as ["lights on", "lights off"].')
    found, unknown = set(), set[str]()
    for phrase in listed:
        if not isinstance(phrase, str) or not (tokens := lang.speller.spell_all(phrase.split())):
            raise KaldiEcError(f"The phrase {phrase!r} has no words. Give each phrase as a string.")
        found.add(words := tuple(lang.word_ids.get(token, -1) for token in tokens))
        unknown.update(token for token, word in zip(tokens, words) if word not in sayable)
    if unknown:
        raise KaldiEcError(
            f"The model lacks {len(unknown)} words of the phrases ({examples(unknown)}). "
            "Use others, or add them with kaldi-ec personalize --words."
        )
    return found


def phrase_grammar(phrases: Collection[tuple[int, ...]]) -> Fst:
    """A tree of their words, in which each phrase is as likely as the next."""
    beginnings = sorted({words[:size] for words in phrases for size in range(len(words) + 1)})
    state = {words: at for at, words in enumerate(beginnings)}
    arcs = ((state[words[:-1]], state[words], words[-1], words[-1], 0.0) for words in beginnings[1:])
    return Fst.from_arcs(arcs, {state[words]: 0.0 for words in phrases})


class Filler:
    """The rival of every phrase."""

    def __init__(self, base: Base) -> None:
        self._habits, self._model = base.habits, base.hmms.transitions
        self._loop = OnlineDecoder(free_phone_loop(self._model, base.lang.bases, _PHONE_COST), self._model)
        self._seconds = 0.01 * base.subsampling

    def leads(self, scores: np.ndarray, tids: np.ndarray) -> np.ndarray:
        """In each frame, its log-likelihood less that of the alignment ``tids``."""
        search = self._loop.begin(self._habits.beams._replace(lattice_beam=0.0))
        search.advance(scores)
        own, frames = search.best().tids, np.arange(len(tids))
        search.close()
        return scores[frames, self._model.pdf[own]] - scores[frames, self._model.pdf[tids]]

    def misfit(self, scores: np.ndarray, tids: np.ndarray) -> float:
        """Of the worst stretch, beyond what is usual. Above 1, it is not what was said."""
        allowance, limit = self._habits.rejection
        running = np.cumsum(np.append(0, self.leads(scores, tids) - allowance * self._seconds))
        return float((running - np.minimum.accumulate(running)).max() / limit)
