"""A list of phrases in place of the grammar, and the rejection of anything else.

Such a grammar makes a phrase of whatever is said. So its path is set against that of a filler, which
can say anything, and speech is rejected if some stretch of it fits the filler far better.
"""

from collections.abc import Collection, Container, Sequence

import numpy as np

from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.errors import KaldiEcError, bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.phrase_list import MOST_SENTENCES, Phrase
from kaldi_ec.graph.phone_loop import free_phone_loop
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.profile.graphs import Variation

_BEAM = 30.0  # a phrase's end must stay in reach, since nothing else may follow
_PHONE_COST = 2.0  # in a loop of phones
_MANY_WORDS = 50  # enough for a graph of words to be a filler
_AGAINST_WORDS = (0.0, 90.0)  # in place of ``DecodeConfig.rejection``, with such a filler
_LIMIT_POWER = 0.75  # the limit grows with this power of the seconds of speech
_SHORTEST = 0.4  # seconds: less speech has the same limit


Sentence = tuple[int, ...]


def phrase_words(phrases: Sequence[Phrase], lang: Lang, sayable: Container[int]) -> set[Sentence]:
    """The word ids of every sentence that the phrases stand for."""
    found: set[Sentence] = set()
    unknown: dict[str, Phrase] = {}
    for phrase in phrases:
        sentences = phrase.sentences(lang.word_ids, MOST_SENTENCES - len(found))
        spelled = [tokens for tokens in map(lang.speller.spell_all, sentences) if tokens]
        if not spelled:
            raise phrase.error("has no words", "Remove it")
        for tokens in spelled:
            words = tuple(lang.word_ids.get(token, -1) for token in tokens)
            found.add(words)
            for token, word in zip(tokens, words):
                if word not in sayable:
                    unknown.setdefault(token, phrase)
    if unknown:
        first = next(iter(unknown.values()))
        problem = f"lacks {len(unknown)} words of the phrases ({', '.join(sorted(unknown))})"
        fix = "Use others, or add them with kaldi-ec personalize --words"
        if first.path is None:
            raise KaldiEcError(f"The model {problem}. {fix}.")
        raise bad_file(first.path, f"the model {problem}", fix, first.line)
    return found


def _phrase_grammar(phrases: Collection[Sentence]) -> Fst:
    """A tree of their words, in which each phrase is as likely as the next."""
    beginnings = sorted({words[:size] for words in phrases for size in range(len(words) + 1)})
    state = {words: at for at, words in enumerate(beginnings)}
    arcs = ((state[words[:-1]], state[words], words[-1], words[-1], 0.0) for words in beginnings[1:])
    return Fst.from_arcs(arcs, {state[words]: 0.0 for words in phrases})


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

    def _leads(self, scores: np.ndarray, tids: np.ndarray) -> np.ndarray:
        """In each frame, the filler's log-likelihood less that of the alignment ``tids``."""
        search = self._decoder.begin(self._beams)
        search.advance(scores)
        own = search.best().tids
        search.close()
        frames = np.arange(len(own))
        return scores[frames, self._pdf[own]] - scores[frames, self._pdf[tids[: len(own)]]]

    def misfit(self, scores: np.ndarray, tids: np.ndarray) -> float:
        """That of an alignment's worst stretch, as a share of the limit. Above 1, it is not what was said."""
        allowance, limit = self._limits
        running = np.cumsum(np.append(0, self._leads(scores, tids) - allowance * self._frame_seconds))
        worst = (running - np.minimum.accumulate(running)).max()
        spoken = max(self._is_speech[tids].sum() * self._frame_seconds, _SHORTEST)
        return float(worst / (limit * spoken**_LIMIT_POWER))


class PhraseList:
    """The search for some phrases. What misfits by more than 1 / ``strictness`` is rejected."""

    def __init__(
        self, base: Base, phrases: Sequence[Phrase], variation: Variation | None, strictness: float
    ) -> None:
        self._phrases = phrase_words(phrases, base.lang, base.graphs.sayable)
        self._strictness = strictness
        self._filler = Filler(base)
        model = base.hmms.transitions
        graph = base.graphs.with_grammar(_phrase_grammar(self._phrases), variation)
        self.first_pass = FirstPass(
            GraphDecoder(graph, model.pdf), base.config.beams._replace(beam=_BEAM), model
        )

    def rejects(self, lattice: Lattice, path: np.ndarray, scores: np.ndarray) -> bool:
        """Whether a path of the lattice broke off within a phrase, or fits the scores too badly."""
        if not self._strictness:
            return False
        if tuple(lattice.words(path)) not in self._phrases:
            return True
        return self._filler.misfit(scores, lattice.alignment(path)) * self._strictness > 1
