"""Writes the files of a lang dir that follow from its lexicon, as ``prepare_lang.sh`` does."""

import itertools
import math
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from kaldi_ec.formats.fst import write_fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation, likeliest
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.formats.text import write_rows
from kaldi_ec.graph.lexicon_fst import LexiconSkeleton, WordPath, disambiguators
from kaldi_ec.graph.new_words import with_new_words
from kaldi_ec.jobs.manifest import MANIFEST

LANG_FILES = (
    "L.fst",
    "L_disambig.fst",
    "G.fst",
    "words.txt",
    "phones.txt",
    "phones",
    "topo",
    "oov.txt",
    "oov.int",
)


def write_phone_set(lang: Path, name: str, phones: Sequence[str], ids: dict[str, int]) -> None:
    """Write ``phones/<name>.txt``, ``.int`` and ``.csl``."""
    write_rows(lang / "phones" / f"{name}.txt", ([phone] for phone in phones))
    write_rows(lang / "phones" / f"{name}.int", ([ids[phone]] for phone in phones))
    write_rows(lang / "phones" / f"{name}.csl", [[ids[phone] for phone in phones]], ":")


def write_lexicon_files(
    out: Path,
    skeleton: LexiconSkeleton,
    paths: Sequence[WordPath],
    word_ids: dict[str, int],
    phone_ids: dict[str, int],
    silence: int | None,
) -> None:
    """Write ``L.fst``, ``L_disambig.fst``, ``phones.txt`` and the lists that go with them.

    Disambiguation symbols that ``skeleton`` does not use are assigned anew, and more are added after
    the ids in ``phone_ids`` as needed. ``silence`` is the optional-silence phone.
    """
    numbers = disambiguators(paths, silence)
    ids = dict(phone_ids)
    taken = {arc[2] for arc in skeleton.arcs}
    taken.update(tail for path in paths for tail, _, _ in path.junctions.exits)
    free = [0]  # the phone id for each of ``numbers``, in which 0 is no symbol
    for number in itertools.count(1):
        if len(free) > max(numbers):
            break
        symbol = ids.setdefault(f"#{number}", max(ids.values()) + 1)
        if symbol not in taken:
            free.append(symbol)
    symbols = sorted((name for name in ids if re.fullmatch("#[0-9]+", name)), key=ids.__getitem__)
    symbols += [name for name in ids if name.startswith("#") and name not in symbols and ids[name] in taken]
    (out / "phones").mkdir(exist_ok=True)
    write_fst(out / "L.fst", skeleton.build(paths, [0] * len(paths), [ids[name] for name in symbols]))
    write_fst(out / "L_disambig.fst", skeleton.build(paths, [free[number] for number in numbers]))
    write_rows(out / "phones.txt", sorted(ids.items(), key=lambda item: item[1]))
    write_phone_set(out, "disambig", sorted(symbols, key=ids.__getitem__), ids)

    words = {index: word for word, index in word_ids.items()}
    phones = {index: phone for phone, index in ids.items()}
    rows = [(path.word, path.word, *path.phones) for path in paths]
    if silence is not None:
        rows.append((0, 0, silence))
    named = sorted(([words[row[0]], words[row[1]], *map(phones.__getitem__, row[2:])], row) for row in rows)
    write_rows(out / "phones" / "align_lexicon.txt", (names for names, _ in named))
    write_rows(out / "phones" / "align_lexicon.int", (row for _, row in named))


def copy_lang(lang: Lang, out: Path) -> None:
    # mkgraph.sh would trust a copied tmp/LG.fst, so only the lang dir's own files and phones/ are taken.
    (out / "phones").mkdir(parents=True)
    for entry in (*lang.path.iterdir(), *lang.path.glob("phones/*")):
        if entry.is_file() and entry.name != MANIFEST:
            shutil.copyfile(entry, out / entry.relative_to(lang.path))


def write_lang(
    out: Path,
    lang: Lang,
    skeleton: LexiconSkeleton,
    paths: Sequence[WordPath],
    added: Mapping[str, int] | None = None,
) -> None:
    """Copy ``lang`` with ``paths`` as its lexicon. The new words ``added``, with their ids, join G too."""
    copy_lang(lang, out)
    word_ids = lang.word_ids | dict(added or {})
    write_lexicon_files(out, skeleton, paths, word_ids, lang.phone_ids, lang.optional_silence)
    _write_lexiconp(out, paths, {index: word for word, index in word_ids.items()}, lang.phones)
    if added:
        write_rows(out / "words.txt", sorted(word_ids.items(), key=lambda item: item[1]))
        write_fst(out / "G.fst", with_new_words(lang.grammar, list(added.values())))


def write_symbols(
    out: Path,
    word_ids: dict[str, int] | None,
    phones: Mapping[int, str],
    silence: Sequence[int],
    optional_silence: int,
) -> None:
    """Begin a lang dir with its symbol tables and phone sets: all that decoding a given graph needs."""
    ids = {name: index for index, name in phones.items()}
    (out / "phones").mkdir(parents=True)
    for name, table in (("words.txt", word_ids), ("phones.txt", ids)):
        if table:
            write_rows(out / name, sorted(table.items(), key=lambda item: item[1]))
    sets = {
        "silence": silence,
        "nonsilence": sorted(phones.keys() - {0, *silence}),
        "optional_silence": [optional_silence],
    }
    for name, members in sets.items():
        write_phone_set(out, name, [phones[phone] for phone in members], ids)


def write_new_lexicon(
    out: Path,
    lexicon: Sequence[Pronunciation],
    word_ids: dict[str, int],
    phones: Mapping[int, str],
    optional_silence: int,
    unknown: str | None,
) -> None:
    """Add the lexicon FSTs to what ``write_symbols`` began.

    ``word_ids`` must have ``#0``, and ``unknown`` is the OOV word. Optional silence has probability 0.5.
    """
    ids = {name: index for index, name in phones.items()} | {"#0": max(phones) + 1, "#1": max(phones) + 2}
    skeleton, junctions = LexiconSkeleton.usual(optional_silence, 0.5, ids["#1"], (ids["#0"], word_ids["#0"]))
    paths = [WordPath(*each, junctions) for each in lexicon]
    write_lexicon_files(out, skeleton, paths, word_ids, ids, optional_silence)
    if unknown is not None:
        write_rows(out / "oov.txt", [[unknown]])
        write_rows(out / "oov.int", [[word_ids[unknown]]])
    _write_lexiconp(out, paths, {index: word for word, index in word_ids.items()}, phones)


def _write_lexiconp(
    out: Path, paths: Sequence[WordPath], words: Mapping[int, str], phones: Mapping[int, str]
) -> None:
    """Each word's likeliest pronunciation gets probability 1, and phones lose their position tags."""
    marks = PhoneMarks.of(phones.values())
    best = likeliest(paths)
    plain = {phone: marks.plain(name) for phone, name in phones.items()}
    rows = (
        (
            words[path.word],
            f"{max(math.exp(best[path.word].cost - path.cost), 1e-30):.4g}",
            *map(plain.__getitem__, path.phones),
        )
        for path in sorted(paths, key=lambda path: (path.word, path.cost))
    )
    write_rows(out / "lexiconp.txt", rows)
