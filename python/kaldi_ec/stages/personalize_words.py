"""What ``personalize`` adds to a model's words and grammar: from a list, transcripts, phrases and writing."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from kaldi_ec.data.utterance import Cohort
from kaldi_ec.errors import PathLike
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.formats.prose import read_prose, whole_sentences
from kaldi_ec.models.own_text import check_language, in_word_ids, own_text
from kaldi_ec.models.spelled_words import Guesser, log_guessed
from kaldi_ec.models.user_words import UserWord, WordList, read_word_list
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.heard_words import PronunciationChooser

log = logging.getLogger(__name__)

_MOST_FROM_TEXT = 2000  # new words
_LEAST_KNOWN = 0.5  # of the transcripts' words. With fewer, they are of another language and none is added
_FLATTERING = 0.2  # the share of the transcripts from which their being in the text is worth a warning


class Additions:
    """The additions to the recogniser in ``dirs``. Lang dirs are written in ``scratch``."""

    def __init__(
        self,
        dirs: BaseDirs,
        scratch: Path,
        words: PathLike | None,
        phrases: Sequence[Phrase],
        text: PathLike | None,
    ) -> None:
        self._dirs = dirs
        self._scratch = scratch
        self._text = text
        self._guesser = Guesser(dirs.lang)
        if dirs.vosk and (words is not None or text is not None):
            dirs.vosk.check_takes_words()
        self.listed = (
            WordList([], [], {}) if words is None else read_word_list(words, dirs.lang, self._guesser)
        )
        self._guessed = {word: self._guesser.likely(word) for word in self.listed.bare}
        self._sentences = [] if text is None else whole_sentences(read_prose(text), dirs.lang.word_ids)
        if dirs.takes_words:
            self._guess(
                token for each in phrases for own in each.sentences(dirs.lang.word_ids) for token in own
            )
        if text is not None:
            check_language(text, self._sentences, dirs.lang)
            self._guess((token for each in self._sentences for token in each), _MOST_FROM_TEXT)

    def _guess(self, tokens: Iterable[str], most: int | None = None) -> None:
        present = {word.casefold() for word in (*self._guessed, *(each.word for each in self.listed.given))}
        new = [word for word in self._guesser.new_words(tokens) if word.casefold() not in present]
        self._guessed |= {word: self._guesser.likely(word) for word in new[:most]}

    def add_transcribed(self, transcripts: Iterable[Sequence[str]]) -> None:
        """Only an n-gram takes these. In a list of commands, other words are what is to be rejected."""
        lang = self._dirs.lang
        tokens = [token for each in transcripts for token in each]
        unknown = sum(word < 0 for word in lang.ids(tokens))
        if (
            0 < unknown <= (1 - _LEAST_KNOWN) * len(tokens)
            and self._dirs.takes_words
            and self._dirs.backs_off
        ):
            self._guess(tokens)

    def _own_words(self) -> list[UserWord]:
        return [
            *self.listed.given,
            *(UserWord(word, each) for word, own in self._guessed.items() for each in own),
        ]

    def with_words(self) -> BaseDirs:
        """With the guesses from spelling. Words keep these ids in ``final``."""
        return self._dirs.with_words(self._own_words(), self._scratch)

    def _listen(self, dirs: BaseDirs, cohort: Cohort) -> bool:
        """Puts first what the recordings of a guessed word say. Returns whether that is new for any."""
        said = {word for own in cohort.values() for each in own for word in each.alignable}
        recorded = {word: index for word in self._guessed if (index := dirs.lang.word_ids[word]) in said}
        if not recorded:
            return False
        base = dirs.base(None)
        chooser = PronunciationChooser(base)
        utterances = [each for own in cohort.values() for each in base.with_features(own)]
        before = dict(self._guessed)
        for word, index in recorded.items():
            if names := chooser.best(index, self._guesser.guesses(word), utterances):
                self._guessed[word] = list(dict.fromkeys([dirs.lang.word_phones(names), before[word][0]]))
        return self._guessed != before

    def final(self, dirs: BaseDirs, cohort: Cohort) -> BaseDirs:
        """From ``with_words``: with what the cohort's recordings say of the new words, and with the text."""
        if self._listen(dirs, cohort):
            dirs = self.with_words()
        log_guessed([(word, own[0]) for word, own in self._guessed.items()], dirs.lang)
        if self._text is not None:
            dirs = dirs.with_text(in_word_ids(self._sentences, dirs.lang), self._text, self._scratch)
        written = set(own_text(dirs.lang).sentences)
        transcripts = [each.words for own in cohort.values() for each in own]
        if sum(each in written for each in transcripts) > _FLATTERING * len(transcripts):
            log.warning("Many of the recordings say sentences of the text, so their held-out WER is too low")
        return dirs
