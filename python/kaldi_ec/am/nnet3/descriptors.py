"""Kaldi's descriptors, which say what a node reads: ``Append(Offset(a, -1), Sum(Scale(0.66, a), b))``."""

import re
from typing import NamedTuple

from kaldi_ec.am.nnet3.components import MAX_OFFSET, UnsupportedError, require

IVECTOR = "ivector"
_MAX_DEPTH = 50  # nested brackets


class Term(NamedTuple):
    """One node's output, scaled and shifted in time."""

    node: str
    scale: float = 1.0
    offset: int = 0


Descriptor = list[list[Term]]  # an Append of Sums of terms


def _arguments(text: str) -> list[str]:
    found = [""]
    depth = 0
    for char in text:
        depth += {"(": 1, ")": -1}.get(char, 0)
        require(0 <= depth < _MAX_DEPTH, "its brackets do not match")
        if char == "," and not depth:
            found.append("")
        else:
            found[-1] += char
    return found


def parse_descriptor(text: str) -> Descriptor:
    """Flattens a descriptor into an Append of Sums. Raises ValueError or UnsupportedError."""
    if not (call := re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)):
        return [[Term(text.strip())]]
    name = call[1]
    first, *others = _arguments(call[2])
    if name == "Append":
        return [part for each in (first, *others) for part in parse_descriptor(each)]
    if name == "Sum":
        summed = [parse_descriptor(each) for each in (first, *others)]
        return [[term for part in parts for term in part] for parts in zip(*summed, strict=True)]
    if name == "Scale" and len(others) == 1:
        scale = float(first)
        require(abs(scale) < 1e9, "a scale is out of range")
        return [[t._replace(scale=t.scale * scale) for t in part] for part in parse_descriptor(others[0])]
    if name == "Offset" and others and not any(map(int, others[1:])):
        offset = int(others[0])
        require(abs(offset) <= MAX_OFFSET, "an offset is out of range")
        return [[t._replace(offset=t.offset + offset) for t in part] for part in parse_descriptor(first)]
    if name in ("ReplaceIndex", "Round"):  # every frame has an i-vector here
        inner = parse_descriptor(first)  # Kaldi stores a Scale innermost
        if all(term.node == IVECTOR for part in inner for term in part):
            return inner
    raise UnsupportedError("recurrent connection" if name == "IfDefined" else f"{name[:30]} descriptor")
