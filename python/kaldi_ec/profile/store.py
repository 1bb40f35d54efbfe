"""The files of a profile, as its steps write and read them. docs/formats.md describes them."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.formats.fst import Fst, read_fst, write_fst
from kaldi_ec.profile.base import Arrays

# What steps learn for later speakers, and for the profile's own. Each has an entry and a file of arrays.
POOL, SPEAKERS = STACKS = ("pool", "speakers")


class Store:
    """Several steps may share an entry of the index, or a file of arrays."""

    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        self.path = path
        self.index = index
        self._unwritten: dict[Path, dict[str, np.ndarray]] = {}
        self.graph = cache(self._read_graph)

    @staticmethod
    def new(path: Path, speakers: Sequence[str]) -> "Store":
        for folder in ("graphs", "confusions", "arrays"):
            (path / folder).mkdir()
        entries = {name: {"number": number} for number, name in enumerate(speakers, 1)}
        return Store(path, {"speakers": entries, "stacks": {name: {} for name in STACKS}})

    def has(self, name: str) -> bool:
        return name in self.index["files"]

    @property
    def speakers(self) -> dict[str, dict[str, Any]]:
        """Each speaker's entry in the index."""
        return {str(name): entry for name, entry in self.index["speakers"].items()}

    def stack(self, name: str) -> dict[str, Any]:
        """The entry in the index of one of ``STACKS``."""
        return self.index["stacks"][name]

    def speaker_file(self, name: str) -> Path:
        return self.path / "speakers" / f"{int(self.speakers[name]['number'])}.npz"

    def stack_file(self, name: str) -> Path:
        return self.path / "arrays" / f"{name}_stack.npz"

    @property
    def pool_file(self) -> Path:
        return self.path / "arrays" / "pool.npz"

    def arrays(self, file: Path) -> Arrays:
        with np.load(file, allow_pickle=False) as stored:
            return dict(stored)

    def add_arrays(self, file: Path, **arrays: np.ndarray | None) -> None:
        """Those that are None are left out. ``flush`` writes the others."""
        found = self._unwritten.setdefault(file, {})
        found.update((name, each) for name, each in arrays.items() if each is not None)

    def flush(self) -> None:
        for file, arrays in self._unwritten.items():
            file.parent.mkdir(exist_ok=True)
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]

    def _read_graph(self, name: str) -> Fst | None:
        return read_fst(self.path / "graphs" / name) if self.has(f"graphs/{name}") else None

    def add_graph(self, name: str, graph: Fst | None) -> None:
        if graph is not None:
            write_fst(self.path / "graphs" / name, graph)
