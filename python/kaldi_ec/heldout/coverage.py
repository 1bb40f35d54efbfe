"""How much of the speech that a grammar expects is covered by the words of some transcripts."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lexicon_table import LexiconTable
from kaldi_ec.graph.word_use import grammar_use

log = logging.getLogger(__name__)


_COMPLETE = 0.99  # words that are left out of this much cannot cost more than a point of WER
# Eight commands of ten are within this ``sampling_error``, as are ten sentences of an open vocabulary.
_MAX_SAMPLING_ERROR = 0.18
_RECORDABLE = 100  # with no more words missing than this, recording them all is worth asking for


class Transcribed(Protocol):
    """A transcribed utterance."""

    @property
    def utt(self) -> str: ...

    @property
    def speaker(self) -> str: ...

    @property
    def words(self) -> tuple[int, ...]:
        """Ids of ``words.txt``; negative for words outside it."""


class Transcript(NamedTuple):
    """An utterance with nothing but what ``Transcribed`` requires."""

    utt: str
    speaker: str
    words: tuple[int, ...]


def _speech_phones(lang: Lang) -> tuple[np.ndarray, np.ndarray]:
    """The word and the phone of each place in the lexicon that is no noise. Empty if there is no lexicon."""
    table = lang.lexicon_table if lang.has_lexicon else LexiconTable.of([])
    is_speech = ~np.isin(table.phones, list(lang.silence))
    return np.repeat(table.words, table.lengths)[is_speech], table.phones[is_speech]


def grammar_shares(lang: Lang, among: Collection[int] | None = None, evenly: bool = False) -> np.ndarray:
    """Each word's share of the speech that ``G.fst`` expects. Noises and ``<UNK>`` have none.

    ``among`` narrows it to the words of some decode. They are equally likely if ``evenly``, or if ``lang``
    lacks them.
    """
    size = max(lang.words) + 1
    allowed = np.zeros(size, bool)
    words, _ = _speech_phones(lang)
    allowed[words if len(words) else slice(1, None)] = True
    if among is None:
        shares = grammar_use(lang).share * allowed
    else:
        allowed &= np.isin(np.arange(size), list(among))
        is_weighed = lang.has_grammar and not evenly
        shares = grammar_use(lang).share * allowed if is_weighed else np.zeros(size)
        shares = shares if shares[allowed].all() else allowed.astype(float)
    return shares / max(shares.sum(), 1e-30)


@dataclass(frozen=True)
class Coverage:
    """The words that will come up in use but are missing from a learner's transcripts."""

    unspoken: np.ndarray  # for each word, its share of use times the share of the learners that lack it
    spoken_words: float  # distinct words of the grammar that a learner has, on average

    @staticmethod
    def of(groups: Collection[Iterable[int]], shares: np.ndarray) -> "Coverage":
        """Each of ``groups`` holds one learner's training words. ``shares`` is from ``grammar_shares``."""
        learner_share = np.zeros(len(shares))
        for group in groups:
            learner_share[list({word for word in group if word > 0})] += 1 / len(groups)
        return Coverage(shares * np.round(1 - learner_share, 9), float(learner_share[shares > 0].sum()))

    @property
    def gap(self) -> float:
        """The share of the words in use that will be new."""
        return float(self.unspoken.sum())

    @property
    def is_complete(self) -> bool:
        return self.gap <= 1 - _COMPLETE

    @property
    def is_open(self) -> bool:
        """Whether too many words are missing for anyone to record them all."""
        return bool(np.count_nonzero(self.unspoken) > _RECORDABLE)

    @property
    def sampling_error(self) -> float:
        """The standard error of held-out WER due to the choice of words, if a word's own deviation is 1.

        The unspoken words are a small sample of words, and so are the spoken ones that stand in for them.
        """
        if self.is_complete:
            return 0.0
        return float(np.sqrt(self.gap**2 / max(self.spoken_words, 1.0) + self.unspoken @ self.unspoken))

    @property
    def has_few_words(self) -> bool:
        """Whether so few words were spoken that what was learned needs a held-out check before use."""
        return self.sampling_error > _MAX_SAMPLING_ERROR

    def report(self, lang: Lang, shares: np.ndarray) -> dict[str, Any]:
        """Logs the words and phones that are not covered, and returns them for a stage's record."""
        record: dict[str, Any] = {"covered": round(1 - self.gap, 3)}
        if self.is_complete:
            return record
        missing = np.argsort(-self.unspoken, kind="stable")[: np.count_nonzero(self.unspoken)]
        word_of, phones = _speech_phones(lang)
        is_unspoken = self.unspoken == shares
        needed, covered = (
            {lang.bases[phone] for phone in np.unique(phones[(kind & (shares > 0))[word_of]]).tolist()}
            for kind in (is_unspoken, ~is_unspoken)
        )
        words = [lang.words[word] for word in missing[:10].tolist()]
        lacking = sorted(needed - covered)
        log.log(
            logging.INFO if self.is_open else logging.WARNING,
            "The transcripts cover %.0f%% of the speech that the grammar expects. "
            "Not covered: %d words (%s)%s. Only what is safe for them is kept; record them to gain more",
            100 * (1 - self.gap),
            len(missing),
            ", ".join(words + ["..."] * (len(missing) > len(words))),
            f" and the phones {' '.join(lacking)}" if lacking else "",
        )
        return record | {"unspoken_words": words, "unspoken_phones": lacking}
