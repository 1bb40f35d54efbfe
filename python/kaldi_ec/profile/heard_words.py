"""Lets the recordings of a new word choose among the guesses from its spelling, or supply their own."""

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from functools import cache

import numpy as np

from kaldi_ec.data.utterance import Utterance
from kaldi_ec.decoder.aligner import Aligner
from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst
from kaldi_ec.graph.phone_loop import free_phone_loop
from kaldi_ec.models.spelled_words import GuessedPhones
from kaldi_ec.profile.base import Base
from kaldi_ec.search.paths import best_path
from kaldi_ec.verify.segments import WordSplitter

_MOST_RECORDINGS = 5
_MOST_GUESSES = 12
_PHONE_COST = 2.0  # in the loop of phones that proposes changes
_CHANGE_COST = 3.0  # of each phone that differs from the guess, as a graph cost
_MOST_CHANGES = 6

Names = tuple[str, ...]


def _towards(names: Names, heard: Names) -> Iterator[tuple[Names, int]]:
    """``names`` with some stretch as it was heard, and the number of phones that this changes."""
    for kind, begin, end, first, last in SequenceMatcher(None, names, heard, autojunk=False).get_opcodes():
        if kind != "equal":
            yield names[:begin] + heard[first:last] + names[end:], max(end - begin, last - first)
            for at, other in zip(range(begin, end), range(first, last)):
                yield (*names[:at], heard[other], *names[at + 1 :]), 1


class PronunciationChooser:
    """It listens with the unadapted model of ``base``, whose lexicon has some guess for each new word."""

    def __init__(self, base: Base) -> None:
        self._base = base
        self._skeleton, paths = split_lexicon_fst(base.lang)
        self._paths = {path.word: path for path in paths}
        self._splitter = WordSplitter(base.lang)
        model = base.hmms.transitions
        self._loop = GraphDecoder(free_phone_loop(model, base.lang.bases, _PHONE_COST), model.pdf)

    def _stretch(self, utterance: Utterance, word: int) -> np.ndarray | None:
        """The scores from the end of the word before it to the start of the next."""
        base = self._base
        scores = base.unadapted.scorer()(utterance.features)
        words = list(utterance.alignable)
        if not len(path := base.aligner.of_scores(utterance.utt, scores, words)):
            return None
        segments = base.hmms.transitions.segments(path.tids)
        starts = np.append(segments[:, 1], len(scores))
        spans = self._splitter.split(words, segments[:, 0].tolist())
        at = words.index(word)
        begin = starts[spans[at - 1, 1]] if at else 0
        end = starts[spans[at + 1, 0]] if at + 1 < len(words) else len(scores)
        return scores[begin:end] if begin < end else None

    def _heard(self, scores: np.ndarray) -> Names:
        lang = self._base.lang
        search = self._loop.search(scores, self._base.config.beams._replace(lattice_beam=0.01))[0]
        tids = search.alignment(best_path(search, search.costs(self._base.config.plain_lm_weight)))
        phones = self._base.hmms.transitions.segments(tids)[:, 0].tolist() if len(tids) else []
        return tuple(lang.marks.plain(lang.phones[phone]) for phone in phones if phone not in lang.silence)

    def _cost(self, word: int, names: Names, stretches: Sequence[np.ndarray]) -> float:
        base = self._base
        if not names or not all(phones := base.lang.word_phones(names)):
            return np.inf
        lexicon = self._skeleton.build(
            [self._paths[word]._replace(phones=phones)], [0], sorted(base.lang.disambig)
        )
        aligner = Aligner(base.lang, base.hmms, base.unadapted.model, lexicon)
        paths = (aligner.of_scores("", scores, [word]) for scores in stretches)
        return sum(
            float(path.costs(base.config.plain_lm_weight).sum()) if len(path) else np.inf for path in paths
        )

    def best(
        self, word: int, guesses: Sequence[GuessedPhones], utterances: Sequence[Utterance]
    ) -> Names | None:
        """The phones that fit the word in these utterances best. None if it cannot be found in any."""
        having = [each for each in utterances if word in each.alignable][:_MOST_RECORDINGS]
        stretches = [found for each in having if (found := self._stretch(each, word)) is not None]
        if not stretches:
            return None
        cost = cache(lambda names: self._cost(word, names, stretches))
        best = min(guesses[:_MOST_GUESSES], key=lambda each: cost(each.names) + each.cost).names
        heard = set(map(self._heard, stretches))
        for _ in range(_MOST_CHANGES):
            changes = [(best, 0), *sorted(each for own in heard for each in _towards(best, own))]
            changed, _ = min(changes, key=lambda each: cost(each[0]) + _CHANGE_COST * each[1])
            if changed == best:
                break
            best = changed
        return best
