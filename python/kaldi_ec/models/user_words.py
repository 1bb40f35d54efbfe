"""Words from a small lexicon of the user's, and a lang dir with them."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.lang_dir import Lang, Pronunciation, likeliest
from kaldi_ec.formats.lexicon import Entry, read_lexicon
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_rows, write_rows
from kaldi_ec.graph.lexicon_fst import WordPath, split_lexicon_fst
from kaldi_ec.models.lang_files import write_lang

log = logging.getLogger(__name__)

_RECORD = "own_words.txt"  # in a lang dir that has some


class UserWord(NamedTuple):
    word: str  # spelled as in the lang dir, if that has it
    phones: tuple[int, ...]


def _word(token: str, lang: Lang) -> int | None:
    return lang.word_ids.get(token) or lang.word_ids.get("".join(lang.speller.spell(token)))


def _phones(entry: Entry, lang: Lang, best: Mapping[int, Pronunciation], path: PathLike) -> tuple[int, ...]:
    """An entry gives phones, or after "=" words that sound like it."""
    plain = {phone: lang.marks.plain(name) for phone, name in lang.phones.items()}
    names = list(entry.phones)
    if names[0] == "=":
        alike = {token: best.get(_word(token, lang) or 0) for token in names[1:]}
        if missing := [token for token, found in alike.items() if found is None] or ["nothing"] * (not alike):
            fix = "After the =, give words of the model that together sound like it"
            raise bad_file(
                path,
                f"{entry.word} is said to sound like {missing[0]}, which the model lacks",
                fix,
                entry.line,
            )
        names = [plain[phone] for token in names[1:] if (found := alike[token]) for phone in found.phones]
    phones = lang.word_phones(names)
    if not all(phones):
        known = examples({plain[phone] for each in best.values() for phone in each.phones})
        fix = f"Use those ({known}), or write '{entry.word} = ' and words that sound like it"
        raise bad_file(path, f"{names[phones.index(0)]} is not one of the model's phones", fix, entry.line)
    return phones


def read_user_words(path: PathLike, lang: Lang) -> list[UserWord]:
    entries, found = read_lexicon(path), []
    best = likeliest(lang.pronunciations)
    for entry in entries:
        if (word := _word(entry.word, lang)) and word not in best:
            raise bad_file(
                path, f"the model lists {entry.word}, and cannot say it", "Spell it otherwise", entry.line
            )
        found.append(
            UserWord(lang.words[word] if word else nfc(entry.word), _phones(entry, lang, best, path))
        )
    return found


def earlier_user_words(lang: Lang) -> list[UserWord]:
    """Those that ``with_user_words`` has put into it."""
    rows = read_rows(lang.path / _RECORD) if (lang.path / _RECORD).exists() else ()
    return [UserWord(word, tuple(lang.phone_ids[name] for name in names)) for _, (word, *names) in rows]


def with_user_words(lang: Lang, own: Sequence[UserWord], out: Path) -> Lang:
    """A word that ``lang`` has gets another pronunciation, and any other goes into the grammar too."""
    frame, paths = split_lexicon_fst(lang)
    best = likeliest(paths)
    usual = WordPath(
        0, (), min(path.cost for path in paths), Counter(path.joints for path in paths).most_common(1)[0][0]
    )
    found, added, top = {path[:2]: path for path in paths}, dict[str, int](), max(lang.words)
    for name, phones in own:
        word = lang.word_ids.get(name) or added.setdefault(name, top + 1 + len(added))
        found.setdefault((word, phones), best.get(word, usual)._replace(word=word, phones=phones))
    write_lang(out, lang, frame, sorted(found.values()), added)
    every = dict.fromkeys([*earlier_user_words(lang), *own])
    write_rows(out / _RECORD, ([word, *(lang.phones[phone] for phone in phones)] for word, phones in every))
    log.info("Added %d words, and %d pronunciations in all", len(added), len(found) - len(paths))
    return Lang(out)
