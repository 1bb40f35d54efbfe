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
_MAX_PHONES = 100_000  # keeps a corrupt question from making a huge table


class _Question(NamedTuple):
    """An inner node of the tree: Kaldi's SplitEventMap, or its TableEventMap if ``yes`` is None."""

    key: int  # the position in the context window that is asked about, or -1 for the pdf-class
    yes: frozenset[int] | None  # the values that lead to the first child; in a table, the value is the index
    children: list["_Question | int"]  # a leaf is a pdf, or -1 for no answer


@kernel
def _descend(nodes: np.ndarray, children: np.ndarray, windows: np.ndarray, found: np.ndarray) -> None:
    """Looks up ``found[window, pdf_class]`` in the tree that ``Tree._tables`` has flattened."""
    for row in range(len(found)):
        for pdf_class in range(found.shape[1]):
            at = children[0]
            while at >= 0:
                value = pdf_class if nodes[at, 0] < 0 else windows[row, nodes[at, 0]]
                at = children[nodes[at, 1] + value] if value < nodes[at, 2] else nodes[at, 3]
            found[row, pdf_class] = -2 - at


@dataclass(frozen=True)
class Tree:
    """Kaldi's ContextDependency. ``width`` and ``centre`` are its context width and central position."""

    width: int
    centre: int
    num_pdfs: int
    root: _Question | int

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The tree as the arrays ``nodes`` and ``children``, with every question turned into a table.

        A node is (key, offset of its table in ``children``, table size, child for values beyond the table).
        A child is the index of a node, or ``-2 - pdf`` for a leaf. ``children[0]`` is the root.
        """
        questions: list[_Question] = []

        def number(node: _Question | int) -> int:
            if isinstance(node, int):
                return -2 - node
            questions.append(node)
            return len(questions) - 1

        children = [number(self.root)]
        nodes = []
        for key, yes, subtrees in questions:  # ``number`` appends to it, so this is a breadth-first walk
            table = [number(subtree) for subtree in subtrees]
            default = -1
            if yes is not None:
                if_yes, default = table
                size = min(max(yes, default=-1), _MAX_PHONES) + 1
                table = [if_yes if value in yes else default for value in range(size)]
            nodes.append((key, len(children), len(table), default))
            children += table
        return np.array(nodes, np.int64).reshape(-1, 4), np.array(children, np.int64)

    def pdfs(self, windows: np.ndarray, classes: int) -> np.ndarray:
        """The pdf for each row of phones in ``windows`` and each pdf-class below ``classes``, or -1.

        As in Kaldi, phone 0 stands for the context beyond the ends of an utterance.
        """
        found = np.empty((len(windows), classes), np.int64)
        _descend(*self._tables, windows, found)
        return found


def read_tree(path: PathLike, data: bytes | None = None) -> Tree:
    """``data`` is the file's content, if it has been read."""
    reader = ObjectReader(path, "Kaldi tree", data)
    reader.expect("ContextDependency")
    width = reader.integer()
    centre = reader.integer()
    if not 0 <= centre < width <= MAX_WIDTH:
        raise reader.error("the context window is out of range")
    reader.expect("ToPdf")
    top: list[_Question | int] = []
    # A stack of (children so far, children wanted, closing token), as trees are too deep for recursion.
    unfinished = [(top, 1, "EndContextDependency")]
    num_pdfs = 0
    while unfinished:
        children, wanted, closing = unfinished[-1]
        if len(children) == wanted:
            reader.expect(closing)
            unfinished.pop()
            continue
        kind = reader.expect("CE", "SE", "TE", "NULL")
        if kind in ("CE", "NULL"):
            pdf = reader.integer() if kind == "CE" else -1
            children.append(pdf)
            num_pdfs = max(num_pdfs, pdf + 1)
            continue
        key = reader.integer()
        if not -1 <= key < width:
            raise reader.error("a question is outside the context window")
        if kind == "SE":
            question = _Question(key, frozenset(reader.integers().tolist()), [])
            unfinished.append((question.children, 2, "}"))
            reader.expect("{")
        else:
            question = _Question(key, None, [])
            unfinished.append((question.children, reader.count(), ")"))
            reader.expect("(")
        children.append(question)
    return Tree(width, centre, num_pdfs, top[0])


def _biphone_branch(contexts: Mapping[int, tuple[int, int]]) -> str:
    """One phone's subtree, as text: questions about the left phone, and then about the pdf-class.

    The pair of pdfs that most left phones share needs no question, and so also serves unseen ones.
    """
    lefts: dict[tuple[int, int], list[int]] = {}
    for left, pdfs in sorted(contexts.items()):
        lefts.setdefault(pdfs, []).append(left)
    *asked, last = sorted(lefts, key=lambda pdfs: len(lefts[pdfs]))
    leaves = {pdfs: f"TE -1 2 ( CE {pdfs[0]} CE {pdfs[1]} )" for pdfs in lefts}
    questions = (f"SE 0 [ {' '.join(map(str, lefts[pdfs]))} ] {{ {leaves[pdfs]}\n" for pdfs in asked)
    return "".join(questions) + leaves[last] + " }" * len(asked)


def write_biphone_tree(path: Path, pdfs: Mapping[int, Mapping[int, tuple[int, int]]], num_pdfs: int) -> None:
    """Writes a left-biphone tree. ``pdfs[phone][left_phone]`` is (forward pdf, self-loop pdf)."""
    # Kaldi counts a tree's pdfs by its highest leaf, so the unused phone 0 is given the last pdf.
    branches = [f"CE {num_pdfs - 1}"]
    branches += (
        _biphone_branch(pdfs[phone]) if phone in pdfs else "NULL" for phone in range(1, max(pdfs) + 1)
    )
    lines = [f"ContextDependency 2 1 ToPdf TE 1 {len(branches)} (", *branches, ") EndContextDependency \n"]
    path.write_text("\n".join(lines), encoding="ascii")
