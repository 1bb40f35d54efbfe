"""Kaldi's phonetic decision tree: from a phone in context to its pdfs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import PathLike
from kaldi_ec.formats.objects import ObjectReader
from kaldi_ec.jit import kernel

MAX_WIDTH = 9
_MOST_PHONES = 100_000  # bounds the table of a corrupt question


class _Question(NamedTuple):
    """Asks about one place of the window, or at -1 about the pdf-class."""

    key: int
    yes: frozenset[int] | None  # None: the value itself picks the child
    children: list["_Question | int"]  # a leaf is a pdf, or -1 for no answer


@kernel
def _descend(nodes: np.ndarray, children: np.ndarray, windows: np.ndarray, found: np.ndarray) -> None:
    """A node is (key, first child, children, last resort). A child below 0 is the leaf -2 - pdf."""
    for row in range(len(found)):
        for pdf_class in range(found.shape[1]):
            at = children[0]
            while at >= 0:
                value = pdf_class if nodes[at, 0] < 0 else windows[row, nodes[at, 0]]
                at = children[nodes[at, 1] + value] if value < nodes[at, 2] else nodes[at, 3]
            found[row, pdf_class] = -2 - at


@dataclass(frozen=True)
class Tree:
    width: int
    centre: int
    num_pdfs: int
    root: _Question | int

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        questions: list[_Question] = []

        def number(node: _Question | int) -> int:
            if isinstance(node, int):
                return -2 - node
            questions.append(node)
            return len(questions) - 1

        children, nodes = [number(self.root)], []
        for key, yes, below in questions:  # it grows on the way
            own, otherwise = [number(each) for each in below], -1
            if yes is not None:
                own, otherwise = (
                    [own[value not in yes] for value in range(min(max(yes, default=-1), _MOST_PHONES) + 1)],
                    own[1],
                )
            nodes.append((key, len(children), len(own), otherwise))
            children += own
        return np.array(nodes, np.int64).reshape(-1, 4), np.array(children, np.int64)

    def pdfs(self, windows: np.ndarray, classes: int) -> np.ndarray:
        """[window, pdf-class]: -1 where the tree has no answer. Phone 0 stands beyond an utterance's ends."""
        _descend(*self._tables, windows, found := np.empty((len(windows), classes), np.int64))
        return found


def read_tree(path: PathLike) -> Tree:
    reader = ObjectReader(path, "Kaldi tree")
    reader.expect("ContextDependency")
    width, centre = reader.integer(), reader.integer()
    if not 0 <= centre < width <= MAX_WIDTH:
        raise reader.error("the context window is out of range")
    reader.expect("ToPdf")
    top: list[_Question | int] = []
    # Not recursive: real trees are deep, and corrupt ones deeper.
    unfinished = [(top, 1, "EndContextDependency")]
    num_pdfs = 0
    while unfinished:
        children, wanted, closing = unfinished[-1]
        if len(children) == wanted:
            reader.expect(closing)
            unfinished.pop()
        elif (kind := reader.expect("CE", "SE", "TE", "NULL")) in ("CE", "NULL"):
            children.append(pdf := reader.integer() if kind == "CE" else -1)
            num_pdfs = max(num_pdfs, pdf + 1)
        else:
            if not -1 <= (key := reader.integer()) < width:
                raise reader.error("a question is outside the context window")
            yes, size = (frozenset(reader.integers().tolist()), 2) if kind == "SE" else (None, reader.count())
            reader.expect("{" if kind == "SE" else "(")
            children.append(question := _Question(key, yes, []))
            unfinished.append((question.children, size, "}" if kind == "SE" else ")"))
    return Tree(width, centre, num_pdfs, top[0])


def _biphone_branch(contexts: Mapping[int, tuple[int, int]]) -> str:
    """Questions about the left phone, and then the pdf-class. The commonest pdfs are the last resort."""
    lefts: dict[tuple[int, int], list[int]] = {}
    for left, pdfs in sorted(contexts.items()):
        lefts.setdefault(pdfs, []).append(left)
    *asked, last = sorted(lefts, key=lambda pdfs: len(lefts[pdfs]))
    leaves = {pdfs: f"TE -1 2 ( CE {pdfs[0]} CE {pdfs[1]} )" for pdfs in lefts}
    questions = (f"SE 0 [ {' '.join(map(str, lefts[pdfs]))} ] {{ {leaves[pdfs]}\n" for pdfs in asked)
    return "".join(questions) + leaves[last] + " }" * len(asked)


def write_biphone_tree(path: Path, pdfs: Mapping[int, Mapping[int, tuple[int, int]]], num_pdfs: int) -> None:
    """``pdfs`` has each phone's first and later pdf after each left neighbour."""
    branches = [f"CE {num_pdfs - 1}"]  # for phone 0: a tree has as many pdfs as its highest says
    branches += (
        _biphone_branch(pdfs[phone]) if phone in pdfs else "NULL" for phone in range(1, max(pdfs) + 1)
    )
    lines = [f"ContextDependency 2 1 ToPdf TE 1 {len(branches)} (", *branches, ") EndContextDependency \n"]
    path.write_text("\n".join(lines), encoding="ascii")
