"""A list of phrases in place of the grammar, and the rejection of anything else.

Such a grammar makes a phrase of whatever is said. So its path is set against that of a filler, which
can say anything, and speech is rejected if some stretch of it fits the filler far better.
"""

from collections.abc import Collection, Container, Iterable

import numpy as np

from kaldi_ec.decoder.online import OnlineDecoder
from kaldi_ec.errors import KaldiEcError, examples
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.phone_loop import free_phone_loop
from kaldi_ec.profile.base import Base
from kaldi_ec.search.composition import Composition
from kaldi_ec.search.viterbi import Beams

_PHONE_COST, _MANY_WORDS = 2.0, 50
_AGAINST_WORDS = 0.0, 90.0  # in place of the habits' ``rejection``
_GROWTH, _SHORTEST = 0.75, 0.4  # the limit grows with this power of the seconds of speech, from so many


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
    """A loop of phones; or for a network with a large vocabulary its usual graph.

    A chain model was never taught about phones in unusual orders, and may score them too well.
    """

    def __init__(self, base: Base, usual: Fst | Composition, beams: Beams) -> None:
        self._model, self._beams = base.hmms.transitions, beams._replace(lattice_beam=0.0)
        if base.hmms.is_chain and len(base.lang.words) >= _MANY_WORDS:
            graph, self._limits = usual, _AGAINST_WORDS
        else:
            graph, self._limits = (
                free_phone_loop(self._model, base.lang.bases, _PHONE_COST),
                base.habits.rejection,
            )
        self._decoder = OnlineDecoder(graph, self._model)
        self._seconds = 0.01 * base.subsampling
        self._is_speech = ~np.isin(self._model.phone, list(base.lang.silence))

    def _leads(self, scores: np.ndarray, tids: np.ndarray) -> np.ndarray:
        """In each frame, its log-likelihood less that of the alignment ``tids``."""
        search = self._decoder.begin(self._beams)
        search.advance(scores)
        own = search.best().tids
        search.close()
        frames, pdf = np.arange(len(own)), self._model.pdf
        return scores[frames, pdf[own]] - scores[frames, pdf[tids[: len(own)]]]

    def misfit(self, scores: np.ndarray, tids: np.ndarray) -> float:
        """Of the worst stretch, beyond what is usual. Above 1, it is not what was said."""
        allowance, limit = self._limits
        running = np.cumsum(np.append(0, self._leads(scores, tids) - allowance * self._seconds))
        spoken = max(self._is_speech[tids].sum() * self._seconds, _SHORTEST)
        return float((running - np.minimum.accumulate(running)).max() / (limit * spoken**_GROWTH))
