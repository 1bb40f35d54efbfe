"""Kaldi lang dirs: symbol tables, the pronunciations in ``L.fst``, and ``G.fst``."""

import copy
import logging
import math
import shutil
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import Fst, read_fst
from kaldi_ec.formats.lexicon_table import LexiconTable
from kaldi_ec.formats.lexicon_table import Pronunciation as Pronunciation
from kaldi_ec.formats.marks import PhoneMarks, position_tags, without_position
from kaldi_ec.formats.spelling import Speller
from kaldi_ec.formats.symbols import PackedSymbols
from kaldi_ec.formats.text import read_rows, read_symbols, require_dir, require_file
from kaldi_ec.formats.transitions import TransitionModel

log = logging.getLogger(__name__)

MAX_WORD_PHONES = 1000
MAX_PATHS_PER_ARC = 10_000
_ALIGN_LEXICON = "phones/align_lexicon.int"  # the only lexicon of a graph dir
_REMAKE = "Make the lang dir with utils/prepare_lang.sh or kaldi-ec prepare-lang"


class _Costed(Protocol):
    @property
    def word(self) -> int: ...

    @property
    def cost(self) -> float: ...


_Entry = TypeVar("_Entry", bound=_Costed)


def likeliest(entries: Iterable[_Entry]) -> dict[int, _Entry]:
    """Each word's cheapest pronunciation; of equal ones, the last."""
    return {each.word: each for each in sorted(entries, key=lambda each: -each.cost)}


class Lang:
    """A Kaldi lang dir, or a graph dir. The symbol tables are read at once, and other files when needed."""

    has_lexicon_fst = True  # if not, L is the usual one of ``lexicon_table``, and is built where it is needed

    def __init__(self, path: PathLike) -> None:
        self.path = require_dir(path, "a Kaldi lang dir, such as data/lang")
        self._read_words()
        self.phones = {index: phone for phone, index in self.phone_ids.items()}

    def _read_words(self) -> None:
        self.word_ids = read_symbols(self.file("words.txt"))
        self.words: Mapping[int, str] = {index: word for word, index in self.word_ids.items()}

    @cached_property
    def word_ids(self) -> dict[str, int]:
        if isinstance(self.words, PackedSymbols):
            return self.words.inverted()
        return {word: index for index, word in self.words.items()}

    @cached_property
    def phone_ids(self) -> dict[str, int]:
        return read_symbols(self.file("phones.txt"))

    def release(self) -> None:
        """Frees the FSTs. They are read again if they are needed."""
        for name in ("lexicon_fst", "grammar"):
            vars(self).pop(name, None)

    def file(self, name: str) -> Path:
        return require_file(self.path / name, _REMAKE)

    def write_words(self, path: Path) -> None:
        """A copy of ``words.txt``."""
        shutil.copyfile(self.file("words.txt"), path)

    def phone_set(self, name: str) -> set[int]:
        """The ids in ``phones/<name>.int``, or in the ``.csl`` that a graph dir has; none without either."""
        path = self.path / "phones" / f"{name}.int"
        if not path.exists():
            path = path.with_suffix(".csl")
        found: set[int] = set()
        for line, row in read_rows(path) if path.exists() else ():
            fields = " ".join(row).replace(":", " ").split()
            if not all(field.isdecimal() and int(field) in self.phones for field in fields):
                raise bad_file(path, "expected ids from phones.txt", _REMAKE, line)
            found.update(map(int, fields))
        return found

    @cached_property
    def disambig(self) -> set[int]:
        return self.phone_set("disambig") or {i for name, i in self.phone_ids.items() if name.startswith("#")}

    @cached_property
    def silence(self) -> set[int]:
        """Silence and noise phones."""
        return self.phone_set("silence")

    @cached_property
    def optional_silence(self) -> int | None:
        return min(self.phone_set("optional_silence"), default=None)

    @cached_property
    def speller(self) -> Speller:
        """Maps a transcript's tokens to the spelling of ``words.txt``."""
        return Speller(self.word_ids.keys() - {self.words.get(0), "#0"})

    def ids(self, tokens: Iterable[str]) -> tuple[int, ...]:
        """A transcript's words. Each word that ``words.txt`` lacks gets a negative number of its own."""
        words = self.speller.spell_all(tokens)
        return tuple(self.word_ids.get(word, -1 - zlib.crc32(word.encode())) for word in words)

    @cached_property
    def marks(self) -> PhoneMarks:
        speech = self.phones.keys() - self.disambig - self.silence - {0}
        found = PhoneMarks.of(self.phones[phone] for phone in speech)
        return found._replace(positions=found.positions and any(found.plain(n) != n for n in self.phone_ids))

    @cached_property
    def bases(self) -> dict[int, str]:
        """From each phone id to its base phone: ``AH`` for ``AH0_B``. No disambiguation symbol is in it."""
        skipped = {0, *self.disambig}
        return {phone: self.marks.base(name) for phone, name in self.phones.items() if phone not in skipped}

    def as_stored(self, phones: Collection[str], source: PathLike | None = None) -> "Lang":
        """This lang dir with ``bases`` that match ``phones``, the base phones of a saved model.

        They differ only if the model merged tones or ties (see ``PhoneMarks.as_stored``). A warning then
        names the model's path ``source``, if that is given.
        """
        names = [self.phones[phone] for phone in self.bases]
        marks = self.marks.as_stored(names, phones)
        merged = [name for name in names if marks.base(name) != self.marks.base(name)]
        if not merged:
            return self
        if source is not None:
            log.warning(
                "%s does not tell apart phones such as %s. Train it again to mend that", source, merged[0]
            )
        other = copy.copy(self)
        other.bases = {phone: marks.base(self.phones[phone]) for phone in self.bases}
        return other

    def renamed(self, names: Mapping[int, str]) -> "Lang":
        """A copy in memory in which these phone ids have other names. The files keep the old ones."""
        other = copy.copy(self)
        other.phones = self.phones | dict(names)
        other.phone_ids = {name: phone for phone, name in other.phones.items()}
        for cached in ("marks", "bases"):
            vars(other).pop(cached, None)
        return other

    def word_phones(self, names: Sequence[str]) -> tuple[int, ...]:
        """The ids of one word's phones, each for its position. 0 stands for one that ``phones.txt`` lacks."""
        tags = position_tags(len(names)) if self.marks.positions else [""] * len(names)
        find = self.phone_ids.get
        return tuple(
            find(name + tag) or find(without_position(name) + tag, 0) for name, tag in zip(names, tags)
        )

    @cached_property
    def grammar(self) -> Fst:
        """``G.fst``. Back-off arcs have the output label 0."""
        fix = "Give a lang dir with a grammar (data/lang_test in many recipes), or run kaldi-ec prepare-lang"
        path = require_file(self.path / "G.fst", fix)
        grammar = read_fst(path)
        self._check_labels(path, grammar.arcs["olabel"], self.words, "words.txt")
        return grammar

    @cached_property
    def lexicon_fst(self) -> Fst:
        return self._lexicon("L.fst")

    def _lexicon(self, name: str) -> Fst:
        path = self.file(name)
        fst = read_fst(path)
        self._check_labels(path, fst.arcs["olabel"], self.words, "words.txt")
        self._check_labels(path, fst.arcs["ilabel"], self.phones, "phones.txt")
        return fst

    @cached_property
    def disambiguated_lexicon_fst(self) -> Fst:
        return self._lexicon("L_disambig.fst")

    @property
    def has_lexicon(self) -> bool:
        return (self.path / "L.fst").exists() or (self.path / _ALIGN_LEXICON).exists()

    @property
    def has_grammar(self) -> bool:
        return (self.path / "G.fst").exists()

    @property
    def has_nonterminals(self) -> bool:
        return (self.path / "phones" / "nonterm_phones_offset.int").exists()

    @cached_property
    def oov(self) -> int:
        """The word that stands for those outside the lexicon; 0 if there is none."""
        path = self.path / "oov.txt"
        return next((self.word_ids.get(row[0], 0) for _, row in read_rows(path)), 0) if path.exists() else 0

    @cached_property
    def phone_loop(self) -> int | None:
        """The OOV word, if ``prepare_lang.sh --unk-fst`` made it a loop of phones."""
        arcs = self.lexicon_fst.arcs
        first = arcs["ilabel"][arcs["olabel"] == self.oov] if self.oov else []
        return self.oov if len(first) and {0, *self.disambig}.issuperset(first) else None

    @cached_property
    def pronunciations(self) -> list[Pronunciation]:
        """Every pronunciation in ``L.fst``, without optional silence, sorted by word."""
        costs: dict[tuple[int, tuple[int, ...]], float] = {}
        is_listed = not (self.path / "L.fst").exists() and self.has_lexicon
        for word, phones, cost in self._listed_lexicon() if is_listed else self._walk_lexicon():
            costs[word, phones] = min(cost, costs.get((word, phones), math.inf))
        if not costs:
            raise bad_file(self.path / "L.fst", "holds no pronunciations", _REMAKE)
        best: dict[int, float] = {}
        for (word, _), cost in costs.items():
            best[word] = min(cost, best.get(word, math.inf))
        return [Pronunciation(w, phones, cost - best[w]) for (w, phones), cost in sorted(costs.items())]

    @cached_property
    def lexicon_table(self) -> LexiconTable:
        """``pronunciations`` as arrays."""
        return LexiconTable.of(self.pronunciations)

    def _listed_lexicon(self) -> Iterator[tuple[int, tuple[int, ...], float]]:
        path = self.path / _ALIGN_LEXICON
        for line, fields in read_rows(path):
            word, *rest = (int(field) if field.isdecimal() else -1 for field in fields)
            if word not in self.words or not rest[1:] or not self.phones.keys() >= set(rest[1:]):
                raise bad_file(path, "expected a word's id twice, and the ids of its phones", _REMAKE, line)
            if word:
                yield word, tuple(rest[1:]), 0.0

    def _noise_phone(self) -> int:
        """A noise phone such as SPN_S, to serve as the pronunciation of a ``phone_loop`` word."""
        pause = self.bases.get(self.optional_silence or 0)
        return min(
            self.silence or self.bases,
            key=lambda phone: (self.bases.get(phone) == pause, not self.phones[phone].endswith("_S"), phone),
        )

    def _walk_lexicon(self) -> Iterator[tuple[int, tuple[int, ...], float]]:
        """Yield (word, phones, cost), by following each arc that has a word up to the next word's start.

        Paths that differ only in their optional silence have their probabilities summed.
        """
        fst = self.lexicon_fst
        starts = np.flatnonzero(fst.arcs["olabel"])
        between_words = np.isfinite(fst.final)
        between_words[fst.src[starts]] = True
        # Memory views are as quick to index as lists, and far smaller.
        is_end = between_words.data
        first = fst.first.data
        phone, dst, weight = (fst.arcs[name].copy().data for name in ("ilabel", "dst", "weight"))
        not_phones = {0, *self.disambig}
        for start, word in zip(starts.tolist(), fst.arcs["olabel"][starts].tolist()):
            if word == self.phone_loop:
                yield word, (self._noise_phone(),), 0.0
                continue
            mass: dict[tuple[int, ...], float] = {}
            stack: list[tuple[int, tuple[int, ...], float]] = [(start, (), 0.0)]
            for _ in range(MAX_PATHS_PER_ARC):
                arc, phones, cost = stack.pop()
                for _ in range(MAX_WORD_PHONES):
                    if phone[arc] not in not_phones:
                        phones += (phone[arc],)
                    cost += weight[arc]
                    state = dst[arc]
                    if is_end[state] or first[state + 1] - first[state] != 1:
                        break
                    arc = first[state]
                if len(phones) >= MAX_WORD_PHONES:
                    stack.append((arc, phones, cost))
                    break
                if not is_end[state]:
                    stack += [(arc, phones, cost) for arc in range(first[state], first[state + 1])]
                elif phones and cost < math.inf:
                    if len(phones) > 1 and phones[-1] == self.optional_silence:
                        phones = phones[:-1]
                    mass[phones] = mass.get(phones, 0.0) + math.exp(-min(max(cost, -50), 500))
                if not stack:
                    break
            if stack:
                raise bad_file(self.path / "L.fst", f"the word {self.words[word]} never ends", _REMAKE)
            yield from ((word, phones, -math.log(total)) for phones, total in mass.items())

    def _check_labels(self, path: Path, labels: np.ndarray, symbols: Mapping[int, str], table: str) -> None:
        if unknown := set(np.unique(labels).tolist()) - symbols.keys() - {0}:
            raise bad_file(path, f"label {min(unknown)} is not in {self.path / table}", _REMAKE)

    def check_model(self, model: TransitionModel, path: Path) -> None:
        """Refuse an acoustic model (the file ``path``) that was trained with other phones."""
        ours = self.phones.keys() - self.disambig - {0}
        fix = "Give the lang dir that the model was trained with, or make one with kaldi-ec prepare-lang --am"
        if ours != model.topology.keys():
            problem = f"its {len(ours)} phones do not fit the {len(model.topology)} phones of {path}"
            raise bad_file(self.path / "phones.txt", problem, fix)
        table = path.parent / "phones.txt"
        if table.exists():
            for name, index in read_symbols(table).items():
                if index in ours and self.phones[index] != name:
                    problem = f"phone {index} is {self.phones[index]}, which does not fit {name} in {table}"
                    raise bad_file(self.path / "phones.txt", problem, fix)
