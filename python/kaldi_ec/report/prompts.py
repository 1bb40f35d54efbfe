"""Which prompts to record next: those with the sounds that are used most and known least.

A rate estimated from n examples has a variance in proportion to 1 / (n + a). A prompt is worth the
fall in that, over every phone and context in it, each weighted by its use in the grammar.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import EDGE, Inventory, Unit

SHOWN = 10
MAX_PROMPTS = 20_000
_PRIOR_COUNT = 3.0  # a, above
_EFFORT = 4  # of starting a recording, in phones
_REASONS = 3  # listed for each prompt


class Prompt(NamedTuple):
    text: str
    words: Sequence[str]


class CommonWords(Protocol):
    """The words whose sounds matter, each with its share of running text."""

    common: list[str]
    share: np.ndarray

    def units(self, word: str) -> list[Unit]:
        """The phones of a common word, or of a word of a prompt, each with its neighbours."""


class Suggestion(NamedTuple):
    text: str
    teaches: list[tuple[str, int]]  # a phone or context, and how often it has been recorded


class Advice(NamedTuple):
    choices: list[Suggestion]
    covered_before: float  # the share of neighbouring phones in running text that has been recorded
    covered_after: float


def _tally(rows: Sequence[Sequence[int]], width: int) -> sparse.csr_array:
    """How often each row holds each number."""
    owner = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    numbers = np.array([number for row in rows for number in row], int)
    return sparse.csr_array((np.ones(len(owner)), (owner, numbers)), shape=(len(rows), width))


class PromptChooser:
    """Chooses among ``prompts``, or else common words, by the phones and biphones (features) in them."""

    def __init__(
        self, inventory: Inventory, words: CommonWords, prompts: Sequence[Prompt] | None, covers: bool = False
    ) -> None:
        """If it ``covers``, a phone that was never recorded counts like the commonest, however rare it is."""
        self._covers = covers
        self._inventory = inventory
        self._prompts = prompts or [Prompt(word, [word]) for word in words.common]
        # A unit counts for its phone, and for that phone with each of its neighbours.
        ids: dict[tuple[str, str, str], int] = {}
        features = [
            [
                ids.setdefault(key, len(ids))
                for key in (("", phone, ""), (left, phone, ""), ("", phone, right))
            ]
            for left, phone, right in inventory.units
        ]
        self._keys = list(ids)
        self._features = _tally(features, len(ids))  # units by features
        self._is_context = np.array([bool(left or right) for left, _, right in ids])

        def units(texts: Sequence[Sequence[str]]) -> sparse.csr_array:
            rows = [[inventory.unit_ids[u] for word in text for u in words.units(word)] for text in texts]
            return _tally(rows, len(inventory.units))

        self._use = words.share @ units([[word] for word in words.common]) @ self._features
        prompt_units = units([prompt.words for prompt in self._prompts])
        self._prompt_features = prompt_units @ self._features
        self._effort = prompt_units.sum(axis=1) + _EFFORT

    def advise(self, counts: Counts, count: int = SHOWN) -> Advice:
        """The best prompts for a speaker with these counts. Each choice counts as recorded for the next."""
        heard = counts.only(Event.HEARD)
        recorded = np.bincount(heard.rows[:, 1], heard.weight, len(self._inventory.units)) @ self._features
        planned = recorded.copy()
        table = self._prompt_features
        is_chosen = np.zeros(len(self._prompts), bool)
        choices = []
        for _ in range(min(count, len(self._prompts))):
            before = planned[table.indices] + _PRIOR_COUNT
            gains = self._use[table.indices] * (1 / before - 1 / (before + table.data))
            if self._covers:
                is_unheard = ~self._is_context & (planned == 0) & (self._use > 0)
                gains = gains + is_unheard[table.indices] * self._use.max() / _PRIOR_COUNT**2
            worth = np.add.reduceat(gains, table.indptr[:-1]) / self._effort
            worth[is_chosen] = 0.0
            best = int(worth.argmax())
            if worth[best] <= 0:
                break
            span = slice(*table.indptr[best : best + 2])
            reasons: dict[str, tuple[str, int]] = {}  # the best feature of each phone
            for feature in table.indices[span][np.argsort(-gains[span], kind="stable")]:
                reasons.setdefault(self._keys[feature][1], (self._name(feature), round(recorded[feature])))
            choices.append(Suggestion(self._prompts[best].text, list(reasons.values())[:_REASONS]))
            planned[table.indices[span]] += table.data[span]
            is_chosen[best] = True
        return Advice(choices, self._covered(recorded), self._covered(planned))

    def _covered(self, feature_counts: np.ndarray) -> float:
        use = np.where(self._is_context, self._use, 0.0)
        return float(use[feature_counts >= 0.5].sum() / max(use.sum(), 1e-30))

    def _name(self, feature: int) -> str:
        left, phone, right = self._keys[feature]
        if EDGE in (left, right):
            return f"{'initial' if left else 'final'} {phone}"
        return f"{phone} after {left}" if left else f"{phone} before {right}" if right else phone
