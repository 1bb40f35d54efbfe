"""An ARPA language model as ``G.fst``."""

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
# What a file has near its start, what it is, and what makes ARPA of it.
_BINARY = (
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
_SENTENCE_MARKS = {"<s>": "-99", "</s>": "-1"}  # with the log probability of one that is missing

_Ngram = tuple[Sequence[str], Sequence[str]]  # its words; its log probability and any back-off weight


def _lines(path: PathLike) -> list[str]:
    raw = read_bytes(path)
    for mark, what, tool in _BINARY if b"\\data\\" not in raw[:4096] else ():
        if mark in raw[:40]:
            fix = f"Convert it with {tool}" if tool else "Give the ARPA file that it was made from"
            raise bad_file(path, f"is {what}, not ARPA text", fix)
    return visible_text(decode_text_file(raw, path)).split("\n")


def _ngrams(path: PathLike, lines: Sequence[str]) -> Iterator[_Ngram]:
    """Checked, in the order of the file."""
    declared: dict[int, int] = {}
    found: Counter[int] = Counter()
    order, started, ended = 0, False, False
    for line, fields in enumerate(map(str.split, lines), 1):
        if not fields:
            continue
        if not started:
            started = fields == ["\\data\\"]
        elif ended := fields == ["\\end\\"]:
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
    """The lexicon's words that each of the model's stands for."""
    # A word that the model has exactly as the lexicon does must not also stand for another spelling.
    speller = Speller(vocabulary.difference(words))
    found = {word: [word] if word in vocabulary else speller.rivals(word) for word in words}
    if not {each for own in found.values() for each in own} - _SENTENCE_MARKS.keys():
        raise bad_file(path, "shares no word with the lexicon", "Give a lexicon and a model that match")
    warn_count(
        log, [word for word, own in found.items() if not own], f"words of {path} are not in the lexicon"
    )
    several = [f"{word}: {' and '.join(own)}" for word, own in found.items() if own[1:]]
    warn_count(log, several, f"words of {path} have several spellings in the lexicon, and stand for each")
    return found


def _respelled(path: PathLike, lines: Sequence[str], vocabulary: set[str]) -> dict[int, list[str]]:
    """N-gram lines by order, in the lexicon's spelling. An order may be empty."""
    unigrams = itertools.takewhile(lambda ngram: len(ngram[0]) == 1, _ngrams(path, lines))
    # Where several of the model's words are one in the lexicon, the likeliest speaks for it.
    spellings = _spellings(
        path, [w[0] for w, _ in sorted(unigrams, key=lambda n: -float(n[1][0]))], vocabulary
    )
    owner = {each: word for word, own in reversed(spellings.items()) for each in own}
    spellings = {word: [each for each in own if owner[each] == word] for word, own in spellings.items()}
    sections = (re.fullmatch(_SECTION, line.split()[0]) for line in lines if "-grams:" in line)
    found: dict[int, list[str]] = {1: []} | {int(section[1]): [] for section in sections if section}
    for words, (probability, *back_off) in _ngrams(path, lines):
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
    ngrams = _respelled(arpa, _lines(arpa), set(word_ids) - {"<eps>", "#0"})
    with tempfile.TemporaryDirectory() as scratch:
        clean = Path(scratch, "lm.arpa")
        with open(clean, "w", encoding="utf-8") as stream:
            stream.write("\\data\\\n" + "".join(f"ngram {n}={len(own)}\n" for n, own in ngrams.items()))
            for order, own in ngrams.items():
                stream.write(f"\n\\{order}-grams:\n" + "\n".join(own) + "\n")
            stream.write("\n\\end\\\n")
        command = [sys.executable, "-c", _COMPILE, str(clean), str(lang / "G.fst"), str(lang / "words.txt")]
        done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode or not (lang / "G.fst").exists():
        (lang / "log" / "arpa2fst.log").write_bytes(done.stderr + done.stdout)
        raise bad_file(arpa, "cannot be made into G.fst; arpa2fst.log says why", _REMAKE)
