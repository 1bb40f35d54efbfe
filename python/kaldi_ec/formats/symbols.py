"""A large symbol table as arrays, which can be mapped. A dict of it would take ten times the memory."""

from collections.abc import ItemsView, Iterator, Mapping, ValuesView

import numpy as np


class PackedSymbols(Mapping[int, str]):
    """Symbol ``i`` is the UTF-8 of ``text[first[i]:first[i + 1] - 1]``. It is empty if that id has none."""

    def __init__(self, text: np.ndarray, first: np.ndarray) -> None:
        self.text = text
        self.first = first
        self._ids = np.flatnonzero(np.diff(first) > 1)

    @staticmethod
    def of(symbols: Mapping[int, str]) -> "PackedSymbols":
        names = [symbols.get(index, "").encode() + b"\n" for index in range(max(symbols) + 1)]
        return PackedSymbols(np.frombuffer(b"".join(names), np.uint8), np.cumsum([0, *map(len, names)]))

    def __getitem__(self, index: int) -> str:
        if not 0 <= index < len(self.first) - 1 or self.first[index] + 1 == self.first[index + 1]:
            raise KeyError(index)
        return self.text[self.first[index] : self.first[index + 1] - 1].tobytes().decode()

    def __iter__(self) -> Iterator[int]:
        return iter(self._ids.tolist())

    def __len__(self) -> int:
        return len(self._ids)

    def _names(self) -> Iterator[str]:
        return filter(None, self.text.tobytes().decode().split("\n"))

    def _as_dict(self) -> dict[int, str]:
        return dict(zip(self, self._names()))

    def inverted(self) -> dict[str, int]:
        return dict(zip(self._names(), self))

    def items(self) -> ItemsView[int, str]:
        return self._as_dict().items()

    def values(self) -> ValuesView[str]:
        return self._as_dict().values()

    def followed_by(self, names: list[str]) -> "PackedSymbols":
        """With more symbols, at the next ids."""
        if not names:
            return self
        more = PackedSymbols.of(dict(enumerate(names)))
        return PackedSymbols(
            np.append(self.text, more.text), np.append(self.first, self.first[-1] + more.first[1:])
        )
