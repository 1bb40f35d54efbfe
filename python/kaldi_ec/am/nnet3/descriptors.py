"""Kaldi's descriptors, which say what a node reads: ``Append(Offset(a, -1), Sum(Scale(0.66, a), b))``."""

import re
from typing import NamedTuple

from kaldi_ec.am.nnet3.components import MAX_OFFSET, UnsupportedError, require

IVECTOR = "ivector"
_DEEPEST = 50


class Term(NamedTuple):
    node: str
    scale: float = 1.0
    offset: int = 0  # in time


Descriptor = list[list[Term]]  # sums, side by side


def _arguments(text: str) -> list[str]:
    found, depth = [""], 0
    for char in text:
        depth += (char == "(") - (char == ")")
        require(0 <= depth < _DEEPEST, "its brackets do not match")
        if char == "," and not depth:
            found.append("")
        else:
            found[-1] += char
    return found


def parse_descriptor(text: str) -> Descriptor:
    """Raises ValueError or UnsupportedError."""
    if not (call := re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)):
        return [[Term(text.strip())]]
    name, (first, *others) = call[1], _arguments(call[2])
    if name == "Append":
        return [part for each in (first, *others) for part in parse_descriptor(each)]
    if name == "Sum":
        summed = [parse_descriptor(each) for each in (first, *others)]
        return [[term for part in parts for term in part] for parts in zip(*summed, strict=True)]
    if name == "Scale" and len(others) == 1:
        require(abs(scale := float(first)) < 1e9, "a scale is out of range")
        return [[t._replace(scale=t.scale * scale) for t in part] for part in parse_descriptor(others[0])]
    if name == "Offset" and others and not any(map(int, others[1:])):
        require(abs(offset := int(others[0])) <= MAX_OFFSET, "an offset is out of range")
        return [[t._replace(offset=t.offset + offset) for t in part] for part in parse_descriptor(first)]
    if name in ("ReplaceIndex", "Round") and first.strip() == IVECTOR:  # every frame has an i-vector here
        return [[Term(IVECTOR)]]
    raise UnsupportedError("recurrent connection" if name == "IfDefined" else f"{name[:30]} descriptor")
