"""A network as a list of nodes, each computed at just the frames that the output needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import gcd
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.descriptors import IVECTOR, Descriptor, Term
from kaldi_ec.am.nnet3.layers import Gradients, Layer, Scaling

INPUT = "input"
OUTPUT = "output"


class Node(NamedTuple):
    name: str
    layer: str  # a key of ``Network.layers``; nodes may share one
    reads: Descriptor  # its input, with the layer's own offsets in time spliced in


class ForwardPass(NamedTuple):
    """Each node's frames, input and output, kept for the backward pass."""

    times: dict[str, range]
    inputs: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]

    @property
    def output(self) -> np.ndarray:
        return self.outputs[OUTPUT]


def _covering(one: range, other: range) -> range:
    """The smallest range that holds both."""
    step = gcd(one.step, other.step, one.start - other.start)
    return range(min(one.start, other.start), max(one[-1], other[-1]) + 1, step)


def rows_of(times: Mapping[str, range], node: Node, term: Term) -> slice:
    """The row of the term's node that each frame of ``node`` reads."""
    wanted = times[node.name]
    computed = times[term.node]
    first = (wanted.start + term.offset - computed.start) // computed.step
    step = wanted.step // computed.step
    return slice(first, first + (len(wanted) - 1) * step + 1, step)


def joined_input(parts: list[list[tuple[np.ndarray, float]]]) -> np.ndarray:
    """Evaluates a descriptor: appends the sums of the parts' (values, scale) terms."""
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
    """A feed-forward network. Its features have ``dim`` columns and then the i-vector.

    Their first and last rows repeat beyond the ends.
    """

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
        """The frames at which each node is needed, for the output at ``frames``."""
        times = {OUTPUT: frames}
        for name, _, reads in reversed(self.nodes):
            needed = times[name]
            for node, offset in {(term.node, term.offset) for part in reads for term in part}:
                shifted = range(needed.start + offset, needed.stop + offset, needed.step)
                times[node] = _covering(times.get(node, shifted), shifted)
        return times

    def forward(self, features: np.ndarray, frames: range, ivector: np.ndarray | None = None) -> ForwardPass:
        """Computes the output at ``frames``, which is not empty. An ``ivector`` replaces every frame's."""
        trace = ForwardPass(self.times(frames), {}, {})
        times, inputs, outputs = trace
        for name, columns in ((INPUT, features[:, : self.dim]), (IVECTOR, features[:, self.dim :])):
            if needed := times.get(name):
                source = columns if name == INPUT or ivector is None else ivector[None]
                outputs[name] = source[
                    np.clip(np.arange(needed.start, needed.stop, needed.step), 0, len(source) - 1)
                ]
        for node in self.nodes:
            inputs[node.name] = joined_input(
                [[(outputs[t.node][rows_of(times, node, t)], t.scale) for t in part] for part in node.reads]
            )
            outputs[node.name] = self.layers[node.layer](inputs[node.name])
        return trace

    def backward(
        self, trace: ForwardPass, grad: np.ndarray, learned: Collection[str]
    ) -> dict[str, Gradients]:
        """The gradients of the layers named in ``learned``, given ``grad`` at the output."""
        needs_grad: set[str] = set()
        for name, layer_name, reads in self.nodes:
            if layer_name in learned or any(term.node in needs_grad for part in reads for term in part):
                needs_grad.add(name)
        grads = {OUTPUT: grad}
        found = dict[str, Gradients]()
        for node in reversed(self.nodes):
            if node.name not in needs_grad:
                continue
            layer = self.layers[node.layer]
            x = trace.inputs[node.name]
            grad = grads.pop(node.name)
            if node.layer in learned and isinstance(layer, Scaling):
                gradients = layer.gradients(x, grad)
                found[node.layer] = gradients.plus(found[node.layer]) if node.layer in found else gradients
            if any(term.node in needs_grad for part in node.reads for term in part):
                self._propagate(trace, node, layer.back(x, trace.outputs[node.name], grad), needs_grad, grads)
        return found

    def _propagate(
        self,
        trace: ForwardPass,
        node: Node,
        grad: np.ndarray,
        needs_grad: set[str],
        grads: dict[str, np.ndarray],
    ) -> None:
        """Adds the gradient at a node's input to those of the nodes that it reads.

        Arrays in ``grads`` may be shared, so none is changed once it is there.
        """
        end = 0
        sums = {}
        for part in node.reads:
            width = self.widths[part[0].node]
            end += width
            for term in (term for term in part if term.node in needs_grad):
                piece = grad[:, end - width : end]
                whole = trace.outputs[term.node]
                piece = piece if term.scale == 1 else term.scale * piece
                if len(piece) == len(whole):
                    grads[term.node] = grads[term.node] + piece if term.node in grads else piece
                    continue
                if term.node not in sums:
                    sums[term.node] = np.zeros(whole.shape, whole.dtype)
                sums[term.node][rows_of(trace.times, node, term)] += piece
        for name, total in sums.items():
            grads[name] = grads[name] + total if name in grads else total
