"""What a speaker's counts say of each sound: the heat map, the commonest confusions, the gaps.

A recognised symbol is right if it is the nearest to the phone in articulation, or differs only in notation.
Example words have the phone between the same neighbours as the counted errors.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import Inventory, Unit, word_units
from kaldi_ec.formats.marks import EXAMPLE_NAME
from kaldi_ec.report.phonetics import change, chart_order, heard_right, ipa, may_contain
from kaldi_ec.report.words import Pronounced, WordStats

SHOWN = 10
MAX_COLUMNS = 56
ONCE = 0.5  # counts are sums of posteriors; from here up, they round to one or more
ENOUGH = 3  # occurrences, before "never recognised" means anything
_EXAMPLES = 3
_MIN_CELL_SHARE = 0.02
_PLACES = ("inside a word", "at the start of a word", "at the end of a word", "as a whole word")


class Symbol(NamedTuple):
    name: str
    ipa: str
    as_in: list[str]  # words that have the sound, if it has no name but an example


class Row(NamedTuple):
    phone: Symbol
    manner: str
    said: int
    right: float | None  # a share; None if no heard symbol stands for this phone
    usual: Symbol | None  # its likeliest wrong outcome; None for being dropped


class Cell(NamedTuple):
    row: int
    column: int
    times: int
    share: float
    right: bool


class ShownWord(NamedTuple):
    word: str
    phones: tuple[str, ...]
    at: int  # the index of the confused phone
    recorded: bool  # in the speaker's own training transcripts


class Confusion(NamedTuple):
    phone: Symbol
    heard: Symbol | None  # None if dropped
    times: int
    said: int
    others: float | None  # the share among the pool's other speakers
    change: str  # such as "fronting"
    place: str  # in the word, if it is mostly the same
    examples: list[ShownWord]


@dataclass(frozen=True)
class Sounds:
    """A speaker's phone confusion matrix (rows, columns and cells), and the lists drawn from it."""

    rows: list[Row]
    columns: list[str]
    cells: list[Cell]
    confusions: list[Confusion]
    inserted: list[tuple[Symbol, float]]
    never_recognised: list[Row]
    too_few: list[Row]  # never recognised either, but hardly tried
    never_said: list[Symbol]
    said: int
    right: float | None


def _rounded(count: float) -> int:
    """Shares are taken of rounded counts, so that "7 of 10" never stands beside 75%."""
    return int(count + ONCE)


def _symbols(alphabet: Sequence[str], words: WordStats) -> list[Symbol]:
    return [
        Symbol(name, in_ipa, words.with_phone(name, _EXAMPLES) if EXAMPLE_NAME.fullmatch(name) else [])
        for name, in_ipa in zip(alphabet, ipa(alphabet))
    ]


class SoundTables:
    """Makes ``Sounds`` from any speaker's counts. ``pool`` holds the counts to compare them with."""

    def __init__(self, inventory: Inventory, words: WordStats, pool: Counts) -> None:
        self._inventory = inventory
        self._words = words
        self._pool = pool.matrix(Event.HEARD, inventory)
        self._phones = _symbols(inventory.phones, words)
        self._heard = _symbols(inventory.recognised, words)
        speech = [p for p, name in enumerate(inventory.phones) if p and name not in words.silence]
        self._order = sorted(speech, key=lambda p: chart_order(inventory.phone_sounds[p]))
        self._correct = np.pad(heard_right(inventory), ((0, 0), (0, 1)))
        self._in_use = {phone for _, phone, _ in words.example}
        # Each heard symbol stands under its nearest phone, which puts what is right on a diagonal.
        apart = (inventory.distance - self._correct[:, :-1])[self._order]
        self._column_key = list(zip(apart.argmin(axis=0).tolist(), apart.min(axis=0).tolist()))

    def of(self, counts: Counts, recorded: Iterable[str] = (), in_pool: bool = False) -> Sounds | None:
        """None if nothing was counted.

        Args:
            recorded: The words that the counts were made from, which are preferred as examples.
            in_pool: The counts are part of the pool's, and are taken out of it for the comparison.
        """
        inventory = self._inventory
        matrix = counts.matrix(Event.HEARD, inventory)
        said = matrix.sum(axis=1)
        phones = [p for p in self._order if said[p] >= ONCE]
        if not phones:
            return None
        rows = [self._row(p, matrix[p]) for p in phones]
        missed = [row for row in rows if row.right == 0]
        judged = [(row.right, row.said) for row in rows if row.right is not None]
        inserted = counts.matrix(Event.INSERTED, inventory).sum(axis=0)[:-1]
        often = [
            h
            for h in np.argsort(-inserted, kind="stable")
            if inventory.recognised[h] not in self._words.silence
        ]
        others = self._pool - matrix if in_pool else self._pool
        return Sounds(
            rows,
            *self._heat_map(matrix[phones], self._correct[phones]),
            self._confusions(counts, matrix, others, phones, self._words.by_unit(recorded)),
            [(self._heard[h], inserted[h]) for h in often[:5] if round(inserted[h]) >= 2],
            sorted((row for row in missed if row.said >= ENOUGH), key=lambda row: -row.said),
            [row for row in missed if row.said < ENOUGH],
            [self._phones[p] for p in self._order if said[p] < ONCE and inventory.phones[p] in self._in_use],
            sum(row.said for row in rows),
            sum(share * n for share, n in judged) / sum(n for _, n in judged) if judged else None,
        )

    def _outcome(self, outcome: int) -> Symbol | None:
        return None if outcome == self._inventory.nothing else self._heard[outcome]

    def _row(self, phone: int, counts: np.ndarray) -> Row:
        correct = self._correct[phone]
        return Row(
            self._phones[phone],
            self._inventory.phone_sounds[phone].manner,
            _rounded(counts.sum()),
            _rounded(counts[correct].sum()) / _rounded(counts.sum()) if correct.any() else None,
            self._outcome(int(np.where(correct, -1.0, counts).argmax())),
        )

    def _heat_map(self, matrix: np.ndarray, correct: np.ndarray) -> tuple[list[str], list[Cell]]:
        """The last two columns are the rare symbols together, and deletions."""
        totals = matrix[:, :-1].sum(axis=0)
        hits = np.where(correct, matrix, 0.0)[:, :-1].sum(axis=0)
        ranked = np.lexsort((-totals, hits < ONCE))
        kept = sorted(ranked[totals[ranked] >= ONCE][:MAX_COLUMNS].tolist(), key=self._column_key.__getitem__)
        rest = np.delete(matrix[:, :-1], kept, axis=1).sum(axis=1)
        table = np.column_stack([matrix[:, kept], rest, matrix[:, -1]])
        right = np.pad(correct[:, kept], ((0, 0), (0, 2)))
        share = table / table.sum(axis=1, keepdims=True)
        cells = [
            Cell(row, column, _rounded(table[row, column]), share[row, column], right[row, column])
            for row, column in np.argwhere((table >= ONCE) & (share >= _MIN_CELL_SHARE)).tolist()
        ]
        return [*(self._inventory.recognised[h] for h in kept), "other", "dropped"], cells

    def _confusions(
        self,
        counts: Counts,
        matrix: np.ndarray,
        others: np.ndarray,
        phones: list[int],
        own: dict[Unit, Pronounced],
    ) -> list[Confusion]:
        """The largest wrong cells among the rows ``phones``. ``own`` has the speaker's words, by unit."""
        inventory = self._inventory
        heard = counts.only(Event.HEARD).merged()
        wrong = np.where(self._correct, 0.0, matrix)[phones]
        found = []
        for cell in np.argsort(-wrong, axis=None, kind="stable")[:SHOWN].tolist():
            row, outcome = divmod(cell, wrong.shape[1])
            count = wrong[row, outcome]
            if count < ONCE:
                break
            phone = phones[row]
            chosen = (inventory.phone[heard.rows[:, 1]] == phone) & (heard.rows[:, 2] == outcome)
            units = heard.rows[chosen, 1]
            weight = heard.weight[chosen]
            is_initial = inventory.left[units] == 0
            is_final = inventory.right[units] == 0
            places = np.bincount(is_initial + 2 * is_final, weight)  # indexed as _PLACES
            mostly = _rounded(count) >= ENOUGH and places.max() >= 0.7 * count
            likely = [inventory.units[units[k]] for k in np.argsort(-weight) if weight[k] >= ONCE / 2]
            found.append(
                Confusion(
                    self._phones[phone],
                    self._outcome(outcome),
                    _rounded(count),
                    _rounded(matrix[phone].sum()),
                    others[phone, outcome] / others[phone].sum() if others[phone].sum() >= ENOUGH else None,
                    self._change(phone, outcome, matrix.sum(axis=0)),
                    _PLACES[places.argmax()] if mostly else "",
                    self._examples(likely, own),
                )
            )
        return found

    def _change(self, phone: int, outcome: int, totals: np.ndarray) -> str:
        inventory = self._inventory
        meant = inventory.phone_sounds[phone]
        if outcome != inventory.nothing:
            return change(meant, inventory.recognised_sounds[outcome])
        hosts = np.where(
            [may_contain(meant, sound) for sound in inventory.recognised_sounds], totals[:-1], 0.0
        )
        return (
            f"may be inside symbols like {inventory.recognised[hosts.argmax()]}"
            if hosts.max() >= ONCE
            else ""
        )

    def _examples(self, units: list[Unit], own: dict[Unit, Pronounced]) -> list[ShownWord]:
        found: dict[str, ShownWord] = {}
        for unit in units:
            if len(found) < _EXAMPLES and (example := own.get(unit) or self._words.example.get(unit)):
                word, phones = example
                found.setdefault(word, ShownWord(word, phones, word_units(phones).index(unit), unit in own))
        return list(found.values())
