"""Checks an ARPA language model, respells its words as the lexicon does, and compiles it to ``G.fst``."""

import itertools
import logging
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.fst import MAGIC
from kaldi_ec.formats.spelling import Speller
from kaldi_ec.formats.text import decode_text_file, parse_number, read_bytes, visible_text

log = logging.getLogger(__name__)

_REMAKE = "Give a whole language model in ARPA format"
# kaldilm ends the process on input that it dislikes, so it gets a process of its own.
_COMPILE = (
    "import sys, kaldilm; "
    "kaldilm.arpa2fst(sys.argv[1], sys.argv[2], disambig_symbol='#0', read_symbol_table=sys.argv[3])"
)
# Files that get mistaken for ARPA: (bytes near the start, description, command that converts it).
_BINARY_FORMATS = (
    (b"Trie Language Model", "a binary Sphinx model", "sphinx_lm_convert -ofmt arpa"),
    (b"Darpa Trigram LM", "a binary Sphinx model", "sphinx_lm_convert -ofmt arpa"),
    (b"SRILM_BINARY_NGRAM", "a binary SRILM model", "ngram -write-lm"),
    (b"blmt", "a binary IRSTLM model", "compile-lm --text=yes"),
    (b"mmap lm http", "a binary KenLM model", ""),
    (b"<ConstArpaLm>", "Kaldi's binary G.carpa", ""),
    (MAGIC, "a binary FST", ""),
    (b"PK\x03\x04", "a zip archive", "unzip"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd", "unzstd"),
)
_SECTION = r"\\([0-9]{1,2})-grams:"
_SENTENCE_MARKS = {"<s>": "-99", "</s>": "-1"}  # with the log probability to add it at, if missing

_Ngram = tuple[Sequence[str], Sequence[str]]  # its words; its log probability and any back-off weight


def _read_lines(path: PathLike) -> list[str]:
    raw = read_bytes(path)
    for magic, what, tool in _BINARY_FORMATS:
        if magic in raw[:40] and b"\\data\\" not in raw[:4096]:
            fix = f"Convert it with {tool}" if tool else "Give the ARPA file that it was made from"
            raise bad_file(path, f"is {what}, not ARPA text", fix)
    return visible_text(decode_text_file(raw, path)).split("\n")


def _parse_ngrams(path: PathLike, lines: Sequence[str]) -> Iterator[_Ngram]:
    """Yields the n-grams in file order, and checks each line and the declared counts."""
    declared: dict[int, int] = {}
    found: Counter[int] = Counter()
    order = 0
    started = False
    ended = False
    for line, fields in enumerate(map(str.split, lines), 1):
        if not fields:
            continue
        if not started:
            started = fields == ["\\data\\"]
        elif fields == ["\\end\\"]:
            ended = True
            break
        elif section := re.fullmatch(_SECTION, fields[0]):
            order = int(section[1])
        elif not order and (count := re.fullmatch("ngram([0-9]+)=([0-9]+)", "".join(fields))):
            declared[int(count[1])] = int(count[2])
        elif not order or len(fields) - order not in (1, 2):
            raise bad_file(path, f"expected a log probability and {order} words", _REMAKE, line)
        else:
            found[order] += 1
            numbers = [fields[0], *fields[order + 1 :]]
            yield (
                fields[1 : order + 1],
                ["-99" if n == "-inf" else repr(parse_number(n, path, line)) for n in numbers],
            )
    if not ended:
        raise bad_file(path, "has no \\end\\ line" if started else "has no \\data\\ line", _REMAKE)
    for order, size in declared.items():
        if found[order] < size:
            raise bad_file(path, f"declares {size} {order}-grams and holds {found[order]}", _REMAKE)


def _spellings(path: PathLike, words: Collection[str], vocabulary: set[str]) -> dict[str, list[str]]:
    """For each of the model's ``words``, the words of the lexicon's ``vocabulary`` that it stands for."""
    # A word that the model has exactly as the lexicon does must not also stand for another spelling.
    speller = Speller(vocabulary.difference(words))
    spellings = {word: [word] if word in vocabulary else speller.candidates(word) for word in words}
    if not {each for matches in spellings.values() for each in matches} - _SENTENCE_MARKS.keys():
        raise bad_file(path, "shares no word with the lexicon", "Give a lexicon and a model that match")
    missing = [word for word, matches in spellings.items() if not matches]
    warn_count(log, missing, f"words of {path} are not in the lexicon")
    several = [f"{word}: {' and '.join(matches)}" for word, matches in spellings.items() if len(matches) > 1]
    warn_count(log, several, f"words of {path} have several spellings in the lexicon, and stand for each")
    return spellings


def _respelled(path: PathLike, lines: Sequence[str], vocabulary: set[str]) -> dict[int, list[str]]:
    """N-gram lines by order, in the lexicon's spelling. An order may be empty."""
    unigrams = itertools.takewhile(lambda ngram: len(ngram[0]) == 1, _parse_ngrams(path, lines))
    likeliest_first = [words[0] for words, _ in sorted(unigrams, key=lambda ngram: -float(ngram[1][0]))]
    spellings = _spellings(path, likeliest_first, vocabulary)
    # If several of the model's words match one word of the lexicon, only the likeliest is kept for it.
    owner = {each: word for word, matches in reversed(spellings.items()) for each in matches}
    spellings = {word: [each for each in spellings[word] if owner[each] == word] for word in spellings}
    sections = (re.fullmatch(_SECTION, line.split()[0]) for line in lines if "-grams:" in line)
    found: dict[int, list[str]] = {1: []} | {int(section[1]): [] for section in sections if section}
    for words, (probability, *back_off) in _parse_ngrams(path, lines):
        found[len(words)].extend(
            "\t".join([probability, " ".join(known), *back_off])
            for known in itertools.product(*(spellings.get(word, ()) for word in words))
        )
    for mark in sorted(_SENTENCE_MARKS.keys() - owner.keys()):
        log.warning("%s has no %s, so that is added: a sentence may begin and end with any word", path, mark)
        found[1].append(f"{_SENTENCE_MARKS[mark]}\t{mark}")
    # Nothing backs off to the top order, so it has no back-off weights.
    found[max(found)] = ["\t".join(line.split("\t")[:2]) for line in found[max(found)]]
    return {order: found.get(order, []) for order in range(1, max(found) + 1)}


def write_grammar(arpa: PathLike, word_ids: Mapping[str, int], lang: Path) -> None:
    """Write ``G.fst`` into a lang dir that has ``words.txt``."""
    ngrams = _respelled(arpa, _read_lines(arpa), set(word_ids) - {"<eps>", "#0"})
    with tempfile.TemporaryDirectory() as scratch:
        clean = Path(scratch, "lm.arpa")
        with open(clean, "w", encoding="utf-8") as stream:
            stream.write(
                "\\data\\\n" + "".join(f"ngram {n}={len(entries)}\n" for n, entries in ngrams.items())
            )
            for order, entries in ngrams.items():
                stream.write(f"\n\\{order}-grams:\n" + "\n".join(entries) + "\n")
            stream.write("\n\\end\\\n")
        command = [sys.executable, "-c", _COMPILE, str(clean), str(lang / "G.fst"), str(lang / "words.txt")]
        done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode or not (lang / "G.fst").exists():
        (lang / "log" / "arpa2fst.log").write_bytes(done.stderr + done.stdout)
        raise bad_file(arpa, "cannot be made into G.fst; arpa2fst.log says why", _REMAKE)
