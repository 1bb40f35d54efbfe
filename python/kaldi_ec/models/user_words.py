"""Reads the user's ``--words`` file, and adds its words to a lang dir."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples
from kaldi_ec.formats.lang_dir import Lang, likeliest
from kaldi_ec.formats.lexicon import Entry, read_lexicon
from kaldi_ec.formats.marks import EXAMPLE_NAME
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_rows, write_rows
from kaldi_ec.graph.lexicon_fst import WordPath, split_lexicon_fst
from kaldi_ec.models.lang_files import write_lang
from kaldi_ec.models.phone_names import placeholders_of, with_readable_names
from kaldi_ec.models.spelled_words import Guesser, log_guessed

log = logging.getLogger(__name__)

_RECORD = "own_words.txt"  # lists the words that were added to a lang dir
_MAX_LISTED_PHONES = 100


class UserWord(NamedTuple):
    word: str  # spelled as in the lang dir, if that has it
    phones: tuple[int, ...]


def _word_id(token: str, lang: Lang) -> int | None:
    return lang.word_ids.get(token) or lang.word_ids.get("".join(lang.speller.spell(token)))


class _EntryReader:
    """Turns the entries of the user's lexicon, the file ``path``, into phone ids of ``lang``."""

    def __init__(self, lang: Lang, path: PathLike) -> None:
        self._lang = lang
        self._path = path
        self._best = likeliest(lang.pronunciations)

    def read(self, entry: Entry) -> UserWord:
        word = _word_id(entry.word, self._lang)
        if word and word not in self._best:
            problem = f"the model lists {entry.word}, and cannot say it"
            raise bad_file(self._path, problem, "Spell it otherwise", entry.line)
        if entry.phones[0] == "=":
            names = self._sounds_like(entry)
        else:
            names = [self._own_name(name) for name in entry.phones]
        phones = self._lang.word_phones(names)
        if not all(phones):
            raise self._unknown_phone(entry, names[phones.index(0)])
        return UserWord(self._lang.words[word] if word else nfc(entry.word), phones)

    def _plain(self, phone: int) -> str:
        return self._lang.marks.plain(self._lang.phones[phone])

    def _pronounce(self, token: str) -> list[str]:
        """The phones of a word's likeliest pronunciation; none if the model lacks the word."""
        found = self._best.get(_word_id(token, self._lang) or 0)
        return [self._plain(phone) for phone in found.phones] if found else []

    def _sounds_like(self, entry: Entry) -> list[str]:
        """The phones of the words after the "=" sign."""
        tokens = entry.phones[1:]
        missing = [token for token in tokens if not self._pronounce(token)]
        if missing or not tokens:
            like = missing[0] if missing else "nothing"
            problem = f"{entry.word} is said to sound like {like}, which the model lacks"
            fix = "After the =, give words of the model that together sound like it"
            raise bad_file(self._path, problem, fix, entry.line)
        return [name for token in tokens for name in self._pronounce(token)]

    @cached_property
    def _readable(self) -> Lang:
        return with_readable_names(self._lang)

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """From each phone's placeholder and its readable name to the name that the lang dir has for it."""
        lang = self._lang
        if not lang.marks.positions:  # so it is of no Vosk model
            return {}
        tables = (placeholders_of(lang), self._readable.phones)
        speech = lang.bases.keys() - lang.silence
        return {lang.marks.plain(table[phone]): self._plain(phone) for table in tables for phone in speech}

    def _own_name(self, name: str) -> str:
        """The lang dir's name for a phone that the user wrote; ``name`` again if there is none."""
        if all(self._lang.word_phones([name])):
            return name
        if name in self._aliases:
            return self._aliases[name]
        if example := EXAMPLE_NAME.fullmatch(name):
            phones = self._pronounce(example[1])
            if int(example[2]) <= len(phones):
                return phones[int(example[2]) - 1]
        return name

    def _unknown_phone(self, entry: Entry, name: str) -> KaldiEcError:
        in_use = {phone for each in self._best.values() for phone in each.phones} - self._lang.silence
        known = sorted({self._readable.marks.plain(self._readable.phones[phone]) for phone in in_use})
        listing = " ".join(known) if len(known) <= _MAX_LISTED_PHONES else examples(known)
        if any(map(EXAMPLE_NAME.fullmatch, known)):
            listing += "; WORD[2] is the second sound of WORD"
        fix = f"Use those ({listing}), or write '{entry.word} = ' and words that sound like it"
        return bad_file(self._path, f"{name} is not one of the model's phones", fix, entry.line)


class WordList(NamedTuple):
    """A ``--words`` file."""

    given: list[UserWord]  # with their sounds
    bare: list[str]  # new words without, which can be guessed
    spellings: dict[str, str]  # for a word of the model that is listed as a name, the user's spelling


def read_word_list(path: PathLike, lang: Lang, guesser: Guesser) -> WordList:
    """Its lines are ``word PHONE PHONE ...``, ``word = sounds like``, or a word alone."""
    found = WordList([], [], {})
    reader = _EntryReader(lang, path)
    for entry in read_lexicon(path, may_be_bare=True):
        word = guesser.written(entry.word)
        if entry.phones:
            found.given.append(reader.read(entry))
        elif known := _word_id(entry.word, lang):
            if not (word.isupper() or word.islower() or word == lang.words[known]):
                found.spellings[lang.words[known]] = word
        elif guesser.guesses(word):
            found.bare.append(word)
        else:
            fix = f"Write '{entry.word} = ' and words of the model that together sound like it"
            raise bad_file(
                path,
                f"{entry.word} cannot be said from its spelling: {guesser.why_not(word)}",
                fix,
                entry.line,
            )
    return found


def read_user_words(path: PathLike, lang: Lang) -> list[UserWord]:
    """All the pronunciations of a ``--words`` file, with guesses for its bare words."""
    guesser = Guesser(lang)
    given, bare, _ = read_word_list(path, lang, guesser)
    guessed = [UserWord(word, phones) for word in bare for phones in guesser.likely(word)]
    log_guessed(guessed, lang)
    return given + guessed


def added_user_words(lang: Lang) -> list[UserWord]:
    """The words that ``with_user_words`` has added to this lang dir."""
    rows = read_rows(lang.path / _RECORD) if (lang.path / _RECORD).exists() else ()
    return [UserWord(word, tuple(lang.phone_ids[name] for name in names)) for _, (word, *names) in rows]


def record_user_words(out: Path, lang: Lang, own: Sequence[UserWord]) -> None:
    """Lists them in the new lang dir ``out``, after those that were added to ``lang``."""
    every = dict.fromkeys([*added_user_words(lang), *own])
    write_rows(out / _RECORD, ([word, *(lang.phones[phone] for phone in phones)] for word, phones in every))


def with_user_words(lang: Lang, own: Sequence[UserWord], out: Path) -> Lang:
    """Write a copy of ``lang`` with the user's words to ``out``.

    A word that it has gains a pronunciation, as likely as its best. Any other joins the grammar too.
    """
    skeleton, paths = split_lexicon_fst(lang)
    best = likeliest(paths)
    usual_joints = Counter(path.junctions for path in paths).most_common(1)[0][0]
    template = WordPath(0, (), min(path.cost for path in paths), usual_joints)
    lexicon = {(path.word, path.phones): path for path in paths}
    first_new_id = max(lang.words) + 1
    added: dict[str, int] = {}
    for name, phones in own:
        word = lang.word_ids.get(name) or added.setdefault(name, first_new_id + len(added))
        lexicon.setdefault((word, phones), best.get(word, template)._replace(word=word, phones=phones))
    write_lang(out, lang, skeleton, sorted(lexicon.values()), added)
    record_user_words(out, lang, own)
    log.info("Added %d words, and %d pronunciations in all", len(added), len(lexicon) - len(paths))
    return Lang(out)
