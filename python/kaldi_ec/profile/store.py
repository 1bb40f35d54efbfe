"""The files of a profile, as its steps write and read them. docs/formats.md describes them."""

import zipfile
import zlib
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst, read_fst, write_fst
from kaldi_ec.profile.base import Arrays

# What steps learn for later speakers, and for the profile's own. Each has an entry and a file of arrays.
POOL, SPEAKERS = STACKS = ("pool", "speakers")
AGAIN = "Copy the whole profile again, or run personalize again"


class _StoredArrays(dict[str, np.ndarray]):
    """The arrays of a file, which is named in the error if one is missing."""

    def __init__(self, file: Path) -> None:
        self._file = file
        try:
            with open(file, "rb") as stream:
                stored = np.lib.npyio.NpzFile(stream, allow_pickle=False)
                super().__init__((name, np.asarray(array)) for name, array in stored.items())
        except FileNotFoundError:
            raise bad_file(file, "is missing, so the profile is cut short", AGAIN) from None
        except (ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
            raise bad_file(file, "is not a file of arrays", AGAIN) from None

    def __missing__(self, name: str) -> np.ndarray:
        raise bad_file(self._file, f"does not fit the profile: '{name}' is missing", AGAIN)


class Store:
    """Several steps may share an entry of the index, or a file of arrays.

    What it reads is refused if ``arrays_fault`` or ``graph_fault`` says what is wrong with it.
    """

    def __init__(self, path: Path, index: dict[str, Any]) -> None:
        self.path = path
        self.index = index
        self._unwritten: dict[Path, dict[str, np.ndarray]] = {}
        self.arrays_fault: Callable[[Arrays], str | None] = lambda _: None
        self.graph_fault: Callable[[str, Fst], str | None] = lambda *_: None
        self.graph = cache(self._read_graph)
        self._last_read: tuple[Path, Arrays] | None = None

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

    def speech_file(self, name: str) -> Path:
        return self.path / "speech" / self.speaker_file(name).name

    def stack_file(self, name: str) -> Path:
        return self.path / "arrays" / f"{name}_stack.npz"

    @property
    def pool_file(self) -> Path:
        return self.path / "arrays" / "pool.npz"

    def arrays(self, file: Path) -> Arrays:
        """Several steps read a speaker's file in turn, so the last one is kept."""
        if (last := self._last_read) and last[0] == file:
            return last[1]
        arrays = _StoredArrays(file)
        if fault := self.arrays_fault(arrays):
            raise bad_file(file, f"does not fit the profile: {fault}", AGAIN)
        self._last_read = (file, arrays)
        return arrays

    def add_arrays(self, file: Path, **arrays: np.ndarray | None) -> None:
        """Those that are None are left out. ``flush`` writes the others."""
        found = self._unwritten.setdefault(file, {})
        found.update((name, each) for name, each in arrays.items() if each is not None)

    def flush(self) -> None:
        for file, arrays in self._unwritten.items():
            file.parent.mkdir(exist_ok=True)
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]

    def _read_graph(self, name: str) -> Fst | None:
        if not self.has(f"graphs/{name}"):
            return None
        graph = read_fst(path := self.path / "graphs" / name)
        if fault := self.graph_fault(name, graph):
            raise bad_file(path, f"does not fit the profile: {fault}", AGAIN)
        return graph

    def add_graph(self, name: str, graph: Fst | None) -> None:
        if graph is not None:
            write_fst(self.path / "graphs" / name, graph)
