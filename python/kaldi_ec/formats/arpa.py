"""An ARPA language model as ``G.fst``."""

import logging
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.spelling import Speller
from kaldi_ec.formats.text import parse_number, read_rows

log = logging.getLogger(__name__)

_REMAKE = "Give a whole language model in ARPA format"
# kaldilm ends the process on input that it dislikes, so it gets a process of its own.
_COMPILE = (
    "import sys, kaldilm; "
    "kaldilm.arpa2fst(sys.argv[1], sys.argv[2], disambig_symbol='#0', read_symbol_table=sys.argv[3])"
)


def _ngrams(path: PathLike, speller: Speller, vocabulary: set[str]) -> dict[int, list[str]]:
    """Checked n-gram lines by order, in the lexicon's spelling and without words that it lacks."""
    declared: dict[int, int] = {}
    found: Counter[int] = Counter()
    lines: dict[int, list[str]] = {}
    spelled: dict[str, str | None] = {}
    order, started, ended = 0, False, False
    for line, fields in read_rows(path):
        if not started:
            started = fields == ["\\data\\"]
        elif ended := fields == ["\\end\\"]:
            break
        elif section := re.fullmatch(r"\\([0-9]+)-grams:", fields[0]):
            order = int(section[1])
        elif not order and (count := re.fullmatch("ngram([0-9]+)=([0-9]+)", "".join(fields))):
            declared[int(count[1])] = int(count[2])
        elif not order or len(fields) - order not in (1, 2):
            raise bad_file(path, f"expected a log probability and {order} words", _REMAKE, line)
        else:
            found[order] += 1
            numbers = [fields[0], *fields[order + 1 :]]
            numbers = ["-99" if n == "-inf" else repr(parse_number(n, path, line)) for n in numbers]
            words = fields[1 : order + 1]
            for word in words:
                if word not in spelled:
                    spelled[word] = _spelling(word, speller, vocabulary)
            if all(known := [spelled[word] or "" for word in words]):
                lines.setdefault(order, []).append("\t".join([numbers[0], " ".join(known), *numbers[1:]]))
    if not ended:
        raise bad_file(path, "has no \\end\\ line" if started else "has no \\data\\ line", _REMAKE)
    for order, size in declared.items():
        if found[order] < size:
            raise bad_file(path, f"declares {size} {order}-grams and holds {found[order]}", _REMAKE)
    if not any(word and word not in ("<s>", "</s>") for word in spelled.values()):
        raise bad_file(path, "shares no word with the lexicon", "Give a lexicon and a model that match")
    warn_count(
        log, [w for w, known in spelled.items() if not known], f"words of {path} are not in the lexicon"
    )
    return lines


def _spelling(word: str, speller: Speller, vocabulary: set[str]) -> str | None:
    if word in vocabulary:
        return word
    rivals = speller.rivals(word)
    return rivals[0] if len(rivals) == 1 else None


def write_grammar(arpa: PathLike, word_ids: dict[str, int], lang: Path) -> None:
    """Write ``G.fst`` into a lang dir that has ``words.txt``."""
    vocabulary = set(word_ids) - {"<eps>", "#0"}
    # A word that the model has exactly as the lexicon does must not also stand for another spelling.
    exact = {word for _, fields in read_rows(arpa) if len(fields) <= 3 for word in fields[1:2]}
    ngrams = _ngrams(arpa, Speller(vocabulary - exact), vocabulary)
    with tempfile.TemporaryDirectory() as scratch:
        clean = Path(scratch, "lm.arpa")
        with open(clean, "w", encoding="utf-8") as stream:
            stream.write("\\data\\\n" + "".join(f"ngram {n}={len(ngrams[n])}\n" for n in sorted(ngrams)))
            for order in sorted(ngrams):
                stream.write(f"\n\\{order}-grams:\n" + "\n".join(ngrams[order]) + "\n")
            stream.write("\n\\end\\\n")
        command = [sys.executable, "-c", _COMPILE, str(clean), str(lang / "G.fst"), str(lang / "words.txt")]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode or not (lang / "G.fst").exists():
        reason = " ".join((done.stderr + done.stdout).split())[-300:]
        raise bad_file(arpa, f"cannot be made into G.fst ({reason})", _REMAKE)
