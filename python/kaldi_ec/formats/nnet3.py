"""A ``final.mdl`` of Kaldi's nnet3, binary or text. Writing replaces tensors in the file as it was read."""

import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.errors import PathLike
from kaldi_ec.formats.objects import ObjectReader, ObjectWriter
from kaldi_ec.formats.transitions import TransitionModel, parse_transition_model

_WHAT = "nnet3 model"
_BLANK_LINE = re.compile(rb"\n\r?\n")
_KIND = re.compile(r"<([A-Za-z]{1,60})>")
_SETTING = re.compile(r"([a-z-]+)=(.*?)(?=\s+[a-z-]+=|\s*$)")
# In a binary file, a vector of integers begins just as a single number does, so the tags that are followed
# by one must be known. The value is 2 for a vector of pairs.
_LISTS = {"<TimeOffsets>": 1, "<RequiredTimeOffsets>": 1, "<ColumnMap>": 1, "<Offsets>": 2}

Tensors = Mapping[tuple[str, str], np.ndarray]  # by the name of the component, and the tag


class NodeLine(NamedTuple):
    """A line of the network's config, such as ``component-node name=relu component=relu input=affine``."""

    kind: str
    settings: dict[str, str]


@dataclass(frozen=True)
class Component:
    """One nnet3 component, whose values are parsed on request, by their tag (such as ``<LinearParams>``).

    A missing tag is an error, unless the caller gives a default.
    """

    kind: str
    spans: Mapping[str, tuple[int, int]]  # where the values after each tag are in the file
    reader: ObjectReader

    def _value(self, tag: str, parse: Callable[[], Any], default: Any = None) -> Any:
        if tag not in self.spans:
            if default is None:
                raise self.reader.error(f"a {self.kind} has no {tag}")
            return default
        self.reader.position = self.spans[tag][0]
        value = parse()
        if np.size(value) and not np.abs(value).max() < 1e18:
            raise self.reader.error(f"{tag} holds values that are not numbers")
        return value

    def integer(self, tag: str, default: int | None = None) -> int:
        return int(self._value(tag, self.reader.integer, default))

    def real(self, tag: str, default: float | None = None) -> float:
        return float(self._value(tag, self.reader.real, default))

    def flag(self, tag: str) -> bool:
        return tag in self.spans and self.reader.data[slice(*self.spans[tag])].strip() == b"T"

    def integers(self, tag: str) -> np.ndarray:
        """A vector of integers. One of pairs is flattened."""
        return np.array(self._value(tag, lambda: self.reader.integers(_LISTS[tag])))

    def vector(self, tag: str) -> np.ndarray:
        return np.array(self._value(tag, self.reader.vector), np.float32)

    def matrix(self, tag: str) -> np.ndarray:
        return np.array(self._value(tag, self.reader.matrix), np.float32)


@dataclass(frozen=True)
class NnetFile:
    transitions: TransitionModel
    nodes: list[NodeLine]
    components: dict[str, Component]
    priors: np.ndarray  # empty for a chain model
    reader: ObjectReader

    def bytes_with(self, tensors: Tensors) -> bytes:
        """The file's content with these vectors and matrices replaced, and every other byte as it was."""
        data = self.reader.data
        spans = sorted((self.components[name].spans[tag], name, tag) for name, tag in tensors)
        pieces = []
        copied = 0
        for (begin, end), name, tag in spans:
            writer = ObjectWriter(self.reader.binary)
            writer.data.clear()  # the binary mark belongs only at the start of a file
            values = tensors[name, tag]
            if values.ndim == 1:
                writer.vector(values)
            else:
                writer.matrix(values)
            pieces += [data[copied:begin], bytes(writer.data)]
            copied = end
        return b"".join([*pieces, data[copied:]])


def _skip_values(reader: ObjectReader, tag: str) -> None:
    """Moves the reader past the values that follow ``tag``, up to the next tag."""
    if not reader.binary:
        while not reader.peek().startswith("<"):
            if reader.peek() == "[":
                reader.bracketed()
            else:
                reader.token()
        return
    while (head := reader.data[reader.position : reader.position + 3])[:1] != b"<":
        if head in (b"FV ", b"DV "):
            reader.vector()
        elif head in (b"FM ", b"DM ") or head.startswith(b"CM"):
            reader.matrix()
        elif head[:1] in (b"T", b"F"):
            reader.take(1)
        elif tag in _LISTS:
            reader.integers(_LISTS[tag])
        else:
            reader.real()


def _parse_component(reader: ObjectReader, known: Container[str]) -> Component:
    match = _KIND.fullmatch(reader.token())
    if not match:
        raise reader.error("expected a component")
    kind = match[1]
    spans = {}
    closing = f"</{kind}>"
    if kind not in known:
        reader.take(reader.data.find(closing.encode(), reader.position) - reader.position)
    while (tag := reader.token()) != closing:
        begin = reader.position
        _skip_values(reader, tag)
        spans[tag] = (begin, reader.position)
    return Component(kind, spans, reader)


def _parse_nodes(reader: ObjectReader) -> list[NodeLine]:
    end = _BLANK_LINE.search(reader.data, reader.position)
    if not end:
        raise reader.error("the file is cut short")
    lines = reader.take(end.end() - reader.position).decode("ascii", "replace").splitlines()
    if max(map(len, lines)) > 100_000:
        raise reader.error("the list of nodes is corrupt")
    return [NodeLine(line.split()[0], dict(_SETTING.findall(line))) for line in lines if line.strip()]


def is_nnet3(path: PathLike) -> bool:
    """Whether a model is nnet3. A raw network counts, so that the user hears it lacks a transition model."""
    reader = ObjectReader(path, "Kaldi model")
    if reader.peek() == "<TransitionModel>":
        reader.position = max(reader.data.find(b"</TransitionModel>"), 0)
        reader.token()
    return reader.peek() == "<Nnet3>"


def read_nnet_file(path: PathLike, known: Container[str]) -> NnetFile:
    """``known`` has the component types to parse. Components of other types are kept without their values."""
    reader = ObjectReader(path, _WHAT)
    transitions = parse_transition_model(reader)
    reader.expect("<Nnet3>")
    nodes = _parse_nodes(reader)
    components = {}
    reader.expect("<NumComponents>")
    for _ in range(reader.count()):
        reader.expect("<ComponentName>")
        name = reader.token()
        components[name] = _parse_component(reader, known)
    reader.expect("</Nnet3>")
    for side in ("<LeftContext>", "<RightContext>"):
        reader.expect(side)
        reader.integer()
    reader.expect("<Priors>")
    priors = reader.vector()
    if not ((priors > 0) & (priors < 1e18)).all():
        raise reader.error("a prior is out of range")
    return NnetFile(transitions, nodes, components, priors, reader)
