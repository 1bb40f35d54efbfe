"""Kaldi's phonetic decision tree: from a phone in context to its pdfs."""

from collections.abc import Sequence
from dataclasses import dataclass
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
