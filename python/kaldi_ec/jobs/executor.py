"""Runs the work of learning that divides by speaker or by fold."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from kaldi_ec.progress import progress

Base = TypeVar("Base")
Shared = TypeVar("Shared")
Item = TypeVar("Item")
Done = TypeVar("Done")


class Executor(Generic[Base]):
    """Works in this process. A subclass may share the items out, and keep the results.

    All work is given ``base``, which is the recogniser.
    """

    def __init__(self, base: Base) -> None:
        self.base = base

    def run(
        self, title: str, work: Callable[[Base, Shared, Item], Done], shared: Shared, items: Sequence[Item]
    ) -> list[Done]:
        """The result for each item. ``work`` is a function of a module, and no two runs share a ``title``."""
        return [work(self.base, shared, item) for item in progress(items, title)]
