"""Kaldi's phonetic decision tree: from a phone in context to its pdfs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import PathLike
from kaldi_ec.formats.objects import ObjectReader

MAX_WIDTH = 9


class _Question(NamedTuple):
    """Asks about one place of the window, or at -1 about the pdf-class."""

    key: int
    yes: frozenset[int] | None  # None: the value itself picks the child
    children: list["_Question | int"]  # a leaf is a pdf, or -1 for no answer


@dataclass(frozen=True)
class Tree:
    width: int
    centre: int
    num_pdfs: int
    root: _Question | int

    def pdf(self, window: Sequence[int], pdf_class: int) -> int:
        """-1 if the tree has no answer. Phone 0 stands beyond the ends of an utterance."""
        values = (*window, pdf_class)
        node = self.root
        while not isinstance(node, int):
            key, yes, children = node
            branch = values[key] if yes is None else values[key] not in yes
            node = children[branch] if branch < len(children) else -1
        return node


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
