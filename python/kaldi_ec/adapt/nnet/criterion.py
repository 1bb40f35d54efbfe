"""The sequence criterion: a transcript's paths against those of any words (lattice-free MMI)."""

import copy
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from kaldi_ec.adapt.nnet.trellis import Trellis
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.decoder.aligner import ALIGNMENT_ACWT, Aligner
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hclg import compile_hclg, compile_lg
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lexicon_fst import disambiguated_lexicon, usual_lexicon
from kaldi_ec.heldout.coverage import grammar_shares

_COMMON_WORDS = 2000  # of the grammar, that compete with every transcript
_LEAST_SHARE = 2e-5  # is added to each word's unigram probability, since the grammar may lack it
_KEPT_GRAPHS = 2048


def word_loop(lang: Lang, hmms: Hmms, costs: Mapping[int, float]) -> Fst:
    """The HCLG of any string of some words, each at its cost. It has no word labels, and so is small."""
    grammar = Fst.from_arcs([(0, 0, word, word, cost) for word, cost in costs.items()], {0: 0.0})
    if lang.has_lexicon_fst:
        lexicon, disambig = lang.disambiguated_lexicon_fst, lang.disambig
    else:
        lexicon, disambig = disambiguated_lexicon(
            *usual_lexicon(lang, lang.lexicon_table.rows_of(costs)), lang
        )
    lg = compile_lg(lexicon, grammar)
    lg.arcs["olabel"] = 0
    return compile_hclg(lg, disambig, hmms)


class Criterion:
    """Minus the log posterior of a transcript. It is for transcripts of the words that ``covering`` adds.

    Published models have no denominator graph. Ours is a unigram of the grammar's commonest words, so that
    the network learns to win against the short words that a decoder inserts. A model that is not chain
    normalises each frame by itself, and needs none.
    """

    def __init__(self, lang: Lang, hmms: Hmms, model: NnetModel) -> None:
        self._lang = lang
        self._hmms = hmms
        self._model = model
        self._aligner = Aligner(lang, hmms, model)
        self._numerator = lru_cache(_KEPT_GRAPHS)(self._compile_numerator)
        self._denominator = lru_cache(2)(self._compile_denominator)
        shares = grammar_shares(lang)
        self._costs = -np.log(shares + _LEAST_SHARE)
        common = np.argsort(-shares, kind="stable")[: min(np.count_nonzero(shares), _COMMON_WORDS)]
        self._words = frozenset(common.tolist())

    def covering(self, words: Iterable[int]) -> "Criterion":
        """With these words in the denominator too."""
        other = copy.copy(self)
        other._words = self._words.union(words)
        return other

    def _compile_numerator(self, words: tuple[int, ...]) -> Trellis | None:
        graph = self._aligner.graph(words)
        return None if graph is None else Trellis.of(graph, self._model.transitions.pdf)

    def _compile_denominator(self, words: Collection[int]) -> Trellis:
        costs = {word: float(self._costs[word]) for word in sorted(words)}
        return Trellis.of(word_loop(self._lang, self._hmms, costs), self._model.transitions.pdf)

    def __call__(self, words: Sequence[int], outputs: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The loss, and its gradient in a network's outputs. None if the words cannot be said in the time."""
        if (numerator := self._numerator(tuple(words))) is None:
            return None
        scale = self._model.scale * ALIGNMENT_ACWT
        scores = scale * (outputs - self._model.log_priors)
        right, wanted = numerator.posteriors(scores)
        loss = -right
        gradient = -wanted
        if self._model.is_chain:
            every, given = self._denominator(self._words).posteriors(scores)
            loss += every + self._costs[list(words)].sum()
            gradient += given
        if not math.isfinite(loss):
            return None
        return loss, (scale * gradient).astype(outputs.dtype)
