"""A network as a list of nodes, each computed at just the frames that the output needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import gcd
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.descriptors import IVECTOR, Descriptor, Term
from kaldi_ec.am.nnet3.layers import Gradients, Layer, Scaling

INPUT, OUTPUT = "input", "output"


class Node(NamedTuple):
    name: str
    layer: str  # nodes may share one
    reads: Descriptor  # with the layer's own offsets in time


class ForwardPass(NamedTuple):
    """A forward pass, kept for the backward one."""

    times: dict[str, range]
    inputs: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]

    @property
    def output(self) -> np.ndarray:
        return self.outputs[OUTPUT]


def _covering(one: range, other: range) -> range:
    step = gcd(one.step, other.step, one.start - other.start)
    return range(min(one.start, other.start), max(one[-1], other[-1]) + 1, step)


def rows_of(times: Mapping[str, range], node: Node, term: Term) -> slice:
    """Of the term's node, for each frame of ``node``."""
    wanted, held = times[node.name], times[term.node]
    first, step = (wanted.start + term.offset - held.start) // held.step, wanted.step // held.step
    return slice(first, first + (len(wanted) - 1) * step + 1, step)


def joined_input(parts: list[list[tuple[np.ndarray, float]]]) -> np.ndarray:
    """Sums of scaled terms, side by side."""
    sums = []
    for part in parts:
        total, scale = part[0]
        total = total if scale == 1 else scale * total
        for term, scale in part[1:]:
            total = total + (term if scale == 1 else scale * term)
        sums.append(total)
    return np.concatenate(sums, axis=1) if sums[1:] else sums[0]


@dataclass(frozen=True, eq=False)
class Network:
    """Features have ``dim`` columns and then the i-vector. Their outer rows repeat beyond the ends."""

    nodes: tuple[Node, ...]  # each after those that it reads; the last is the output
    layers: Mapping[str, Layer]
    dim: int
    ivector_dim: int = 0

    @cached_property
    def widths(self) -> dict[str, int]:
        sizes = {node.name: self.layers[node.layer].outputs for node in self.nodes}
        return sizes | {INPUT: self.dim, IVECTOR: self.ivector_dim}

    def with_layers(self, layers: Mapping[str, Layer]) -> "Network":
        return replace(self, layers={**self.layers, **layers})

    def times(self, frames: range) -> dict[str, range]:
        """When each node is needed, for the output at these frames."""
        times = {OUTPUT: frames}
        for name, _, reads in reversed(self.nodes):
            own = times[name]
            for node, offset in {(term.node, term.offset) for part in reads for term in part}:
                shifted = range(own.start + offset, own.stop + offset, own.step)
                times[node] = _covering(times.get(node, shifted), shifted)
        return times

    def forward(self, features: np.ndarray, frames: range, ivector: np.ndarray | None = None) -> ForwardPass:
        """``frames`` is not empty. An ``ivector`` stands for those of all frames."""
        trace = times, inputs, outputs = ForwardPass(self.times(frames), {}, {})
        for name, columns in ((INPUT, features[:, : self.dim]), (IVECTOR, features[:, self.dim :])):
            if own := times.get(name):
                source = columns if name == INPUT or ivector is None else ivector[None]
                outputs[name] = source[np.clip(np.arange(own.start, own.stop, own.step), 0, len(source) - 1)]
        for node in self.nodes:
            inputs[node.name] = joined_input(
                [[(outputs[t.node][rows_of(times, node, t)], t.scale) for t in part] for part in node.reads]
            )
            outputs[node.name] = self.layers[node.layer](inputs[node.name])
        return trace

    def backward(
        self, trace: ForwardPass, slope: np.ndarray, learned: Collection[str]
    ) -> dict[str, Gradients]:
        """From the gradient of a loss in the output to that in the parameters of the layers ``learned``."""
        needs: set[str] = set()
        for name, layer_name, reads in self.nodes:
            if layer_name in learned or any(term.node in needs for part in reads for term in part):
                needs.add(name)
        slopes, found = {OUTPUT: slope}, dict[str, Gradients]()
        for node in (node for node in reversed(self.nodes) if node.name in needs):
            layer, x, slope = self.layers[node.layer], trace.inputs[node.name], slopes.pop(node.name)
            if node.layer in learned and isinstance(layer, Scaling):
                own = layer.slopes(x, slope)
                found[node.layer] = own.plus(found[node.layer]) if node.layer in found else own
            if any(term.node in needs for part in node.reads for term in part):
                self._hand_back(trace, node, layer.back(x, trace.outputs[node.name], slope), needs, slopes)
        return found

    def _hand_back(
        self,
        trace: ForwardPass,
        node: Node,
        slope: np.ndarray,
        needs: set[str],
        slopes: dict[str, np.ndarray],
    ) -> None:
        """Arrays in ``slopes`` may be shared, so none is changed once it is there."""
        end, sums = 0, {}
        for part in node.reads:
            end += (width := self.widths[part[0].node])
            for term in (term for term in part if term.node in needs):
                piece, whole = slope[:, end - width : end], trace.outputs[term.node]
                piece = piece if term.scale == 1 else term.scale * piece
                if len(piece) == len(whole):
                    slopes[term.node] = slopes[term.node] + piece if term.node in slopes else piece
                    continue
                if term.node not in sums:
                    sums[term.node] = np.zeros(whole.shape, whole.dtype)
                sums[term.node][rows_of(trace.times, node, term)] += piece
        for name, total in sums.items():
            slopes[name] = slopes[name] + total if name in slopes else total
