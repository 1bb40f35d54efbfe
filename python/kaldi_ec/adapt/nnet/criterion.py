"""The sequence criterion: a transcript's paths against all phone strings (lattice-free MMI)."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from kaldi_ec.adapt.nnet.trellis import Trellis
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.decoder.aligner import ALIGNMENT_ACWT, Aligner
from kaldi_ec.formats.fst import Fst, to_kaldifst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hmm import Hmms, add_self_loops
from kaldi_ec.heldout.coverage import grammar_shares

_SENTENCES, _WORDS = 4000, 6  # of the made-up text that the phone bigram comes from
_PAUSES = (0.9, *[0.25] * (_WORDS - 1), 0.9)  # the chance of one before each word, and at the end
_KEPT_GRAPHS = 2048


def _phone_strings(lang: Lang) -> Iterator[list[int]]:
    """Sentences of the grammar's words, and then each of its words alone, so that none is impossible."""
    rng, shares, ways = np.random.default_rng(0), grammar_shares(lang), dict[int, list[tuple[int, ...]]]()
    for each in lang.pronunciations:
        ways.setdefault(each.word, []).append(each.phones)
    pause = [lang.optional_silence] if lang.optional_silence else []
    for line in rng.choice(len(shares), (_SENTENCES, _WORDS), p=shares).tolist() if shares.any() else ():
        words = [ways[word][rng.integers(len(ways[word]))] for word in line]
        pauses = (rng.random(len(_PAUSES)) < _PAUSES).tolist()
        yield [phone for paused, word in zip(pauses, [*words, ()]) for phone in (*pause * paused, *word)]
    for word in [*np.flatnonzero(shares).tolist(), lang.oov]:
        yield from ([*pause, *phones, *pause] for phones in ways.get(word, ()))


def denominator(lang: Lang, hmms: Hmms) -> Fst:
    """Published models come without one. Longer n-grams, and smoothing, only make it slower."""
    pairs = Counter(pair for string in _phone_strings(lang) for pair in pairwise((0, *string, 0)))
    totals: Counter[int] = Counter()
    for (before, _), count in pairs.items():
        totals[before] += count
    costs = {pair: math.log(totals[pair[0]] / count) for pair, count in pairs.items()}
    bigram = Fst.from_arcs(
        [(a, b, b, b, cost) for (a, b), cost in costs.items() if b],
        {a: cost for (a, b), cost in costs.items() if not b},
    )
    graph = hmms.expand(*hmms.in_context(to_kaldifst(bigram), ()))
    return add_self_loops(graph, hmms.transitions, hmms.self_loop_scale)


class Criterion:
    """A model that is not chain normalises each frame by itself, and needs no denominator."""

    def __init__(self, lang: Lang, hmms: Hmms, model: NnetModel) -> None:
        self._aligner, self._pdf = Aligner(lang, hmms, model), model.transitions.pdf
        self._scale, self._log_priors = model.scale * ALIGNMENT_ACWT, model.log_priors
        self._denominator = Trellis.of(denominator(lang, hmms), self._pdf) if model.is_chain else None
        self._numerator = lru_cache(_KEPT_GRAPHS)(self._compile)

    def _compile(self, words: tuple[int, ...]) -> Trellis | None:
        return None if (graph := self._aligner.graph(words)) is None else Trellis.of(graph, self._pdf)

    def __call__(self, words: Sequence[int], outputs: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The loss, and its gradient in a network's outputs. None if the words cannot be said in the time."""
        if (numerator := self._numerator(tuple(words))) is None:
            return None
        scores = self._scale * (outputs - self._log_priors)
        right, wanted = numerator.posteriors(scores)
        every, given = self._denominator.posteriors(scores) if self._denominator else (0.0, 0 * wanted)
        if not math.isfinite(every - right):
            return None
        return every - right, (self._scale * (given - wanted)).astype(outputs.dtype)
