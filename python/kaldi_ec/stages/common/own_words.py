"""A lang dir with words from a small lexicon of the user's."""

import logging
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lexicon import Entry, position_tags, read_lexicon
from kaldi_ec.formats.spelling import nfc, without_position
from kaldi_ec.graph.lexicon_fst import WordPath, take_apart
from kaldi_ec.stages.common.lang_files import write_lang

log = logging.getLogger(__name__)

OWN_WORDS = "own_words.txt"  # in a lang dir that has some


def _word(token: str, lang: Lang) -> int | None:
    return lang.word_ids.get(token) or lang.word_ids.get("".join(lang.speller.spell(token)))


def _phones(entry: Entry, lang: Lang, best: Mapping[int, WordPath], path: PathLike) -> tuple[int, ...]:
    """An entry gives phones, or after "=" words that sound like it."""
    plain = {phone: without_position(name) for phone, name in lang.phones.items()}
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
    is_tagged = any(name != lang.phones[phone] for phone, name in plain.items())
    tags = position_tags(len(names)) if is_tagged else [""] * len(names)
    phones = tuple(lang.phone_ids.get(without_position(name) + tag, 0) for name, tag in zip(names, tags))
    if not all(phones):
        known = examples({plain[phone] for each in best.values() for phone in each.phones})
        fix = f"Use those ({known}), or write '{entry.word} = ' and words that sound like it"
        raise bad_file(path, f"{names[phones.index(0)]} is not one of the model's phones", fix, entry.line)
    return phones


def with_own_words(lang: Lang, lexicon: PathLike, out: Path) -> Lang:
    """A word that ``lang`` has gets another pronunciation, and any other goes into the grammar too."""
    entries, (frame, paths) = read_lexicon(lexicon), take_apart(lang)
    best = {path.word: path for path in sorted(paths, key=lambda path: -path.cost)}
    usual, top = Counter(path.joints for path in paths).most_common(1)[0][0], max(lang.words)
    found, added = {path[:2]: path for path in paths}, dict[str, int]()
    for entry in entries:
        if (word := _word(entry.word, lang) or 0) not in best:
            if word:
                raise bad_file(
                    lexicon,
                    f"the model lists {entry.word}, and cannot say it",
                    "Spell it otherwise",
                    entry.line,
                )
            word = added.setdefault(nfc(entry.word), top + 1 + len(added))
        like = best.get(word) or WordPath(word, (), min(path.cost for path in paths), usual)
        phones = _phones(entry, lang, best, lexicon)
        found.setdefault((word, phones), like._replace(phones=phones))
    write_lang(out, lang, frame, sorted(found.values()), added)
    with open(out / OWN_WORDS, "a", encoding="utf-8") as record:
        record.writelines(f"{entry.word} {' '.join(entry.phones)}\n" for entry in entries)
    log.info("Added %d words, and %d pronunciations in all", len(added), len(found) - len(paths))
    return Lang(out)
