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
# In a binary file, a list of integers begins just as one number does. These are the lists, and their widths.
_LISTS = {"<TimeOffsets>": 1, "<RequiredTimeOffsets>": 1, "<ColumnMap>": 1, "<Offsets>": 2}

Tensors = Mapping[tuple[str, str], np.ndarray]  # by the name of the component, and the tag


class NodeLine(NamedTuple):
    """Such as ``component-node name=relu component=relu input=affine``."""

    kind: str
    settings: dict[str, str]


@dataclass(frozen=True)
class Component:
    """Values are parsed when they are asked for. One that is missing has to have a default."""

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
        """A list of pairs comes flat."""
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

    def changed(self, tensors: Tensors) -> bytes:
        """The file with these vectors and matrices, and every other byte as it was."""
        data, pieces, done = self.reader.data, [], 0
        for (begin, end), name, tag in sorted((self.components[n].spans[t], n, t) for n, t in tensors):
            writer, values = ObjectWriter(self.reader.binary), tensors[name, tag]
            writer.data.clear()
            (writer.vector if values.ndim == 1 else writer.matrix)(values)
            pieces += [data[done:begin], bytes(writer.data)]
            done = end
        return b"".join([*pieces, data[done:]])


def _skip_values(reader: ObjectReader, tag: str) -> None:
    """Up to the next tag."""
    while not reader.binary and not (token := reader.peek()).startswith("<"):
        reader.bracketed() if token == "[" else reader.token()
    while reader.binary and (head := reader.data[reader.position : reader.position + 3])[:1] != b"<":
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
    if not (match := _KIND.fullmatch(reader.token())):
        raise reader.error("expected a component")
    kind, spans = match[1], {}
    closing = f"</{kind}>"
    if kind not in known:
        reader.take(reader.data.find(closing.encode(), reader.position) - reader.position)
    while (tag := reader.token()) != closing:
        begin = reader.position
        _skip_values(reader, tag)
        spans[tag] = (begin, reader.position)
    return Component(kind, spans, reader)


def _parse_nodes(reader: ObjectReader) -> list[NodeLine]:
    if not (end := _BLANK_LINE.search(reader.data, reader.position)):
        raise reader.error("the file is cut short")
    lines = reader.take(end.end() - reader.position).decode("ascii", "replace").splitlines()
    if max(map(len, lines)) > 100_000:
        raise reader.error("the list of nodes is corrupt")
    return [NodeLine(line.split()[0], dict(_SETTING.findall(line))) for line in lines if line.strip()]


def is_nnet3(path: PathLike) -> bool:
    """Also a network without a transition model, so that reading it says so."""
    reader = ObjectReader(path, "Kaldi model")
    if reader.peek() == "<TransitionModel>":
        reader.position = max(reader.data.find(b"</TransitionModel>"), 0)
        reader.token()
    return reader.peek() == "<Nnet3>"


def read_nnet_file(path: PathLike, known: Container[str]) -> NnetFile:
    """Components of other kinds than the ``known`` ones are stepped over."""
    reader = ObjectReader(path, _WHAT)
    transitions = parse_transition_model(reader)
    reader.expect("<Nnet3>")
    nodes, components = _parse_nodes(reader), {}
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
    if not (((priors := reader.vector()) > 0) & (priors < 1e18)).all():
        raise reader.error("a prior is out of range")
    return NnetFile(transitions, nodes, components, priors, reader)
