"""Who does the recipe's work that divides by speaker or by fold."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from kaldi_ec.progress import progress

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Done = TypeVar("Done")


class Executor:
    """Works in this process. A subclass may share the items out, and keep the results under ``title``."""

    def __init__(self, base: Any) -> None:
        self.base = base

    def run(
        self, title: str, work: Callable[[Any, Shared, Item], Done], shared: Shared, items: Sequence[Item]
    ) -> list[Done]:
        """``work`` is a function of a module, and no two runs have the same ``title``."""
        return [work(self.base, shared, item) for item in progress(items, title)]
