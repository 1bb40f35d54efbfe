"""Runs a network on speech that is still arriving, a block at a time. Nothing is computed twice."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.descriptors import IVECTOR
from kaldi_ec.am.nnet3.few_rows import for_few_rows
from kaldi_ec.am.nnet3.layers import Layer
from kaldi_ec.am.nnet3.network import INPUT, OUTPUT, Network, joined_input, rows_of


class _Read(NamedTuple):
    """A term of a node's input. Rows count from the end of what is held of the node ``source``."""

    source: str
    rows: slice
    first_rows: slice  # for an utterance's first block, which computes its context too
    scale: float


class _Node(NamedTuple):
    name: str
    layers: list[Layer]  # in turn
    reads: list[list[_Read]]  # the parts that are appended, each a sum of terms


def _from_end(rows: range) -> slice:
    """Negative indices as a slice."""
    return slice(rows[0], rows[-1] + 1 or None, rows.step)


class BlockPlan:
    """How to compute blocks of ``frames`` outputs, one for every ``subsampling`` inputs.

    Each block needs the same frames of each node as the one before, moved on by the block's length.
    Threads may share a plan.
    """

    def __init__(self, network: Network, frames: int, subsampling: int) -> None:
        self.network = network
        self.length = frames * subsampling
        self.times = times = network.times(range(0, self.length, subsampling))
        # For each node: the rows that are new in each block, and those that must be held.
        self.fresh = {name: min(self.length // own.step, len(own)) for name, own in times.items()}
        self.held = dict(self.fresh)
        self.nodes: list[_Node] = []
        for node in network.nodes:
            reads: list[list[_Read]] = [[] for _ in node.reads]
            for part, terms in zip(reads, node.reads):
                for term in terms:
                    every = range(-len(times[term.node]), 0)[rows_of(times, node, term)]
                    rows = every[-self.fresh[node.name] :]
                    part.append(_Read(term.node, _from_end(rows), _from_end(every), term.scale))
                    self.held[term.node] = max(self.held[term.node], -rows[0])
            self.nodes.append(_Node(node.name, [network.layers[node.layer]], reads))
        self._fuse()
        self.functions = {name: for_few_rows(layers) for name, layers, _ in self.nodes}

    def _fuse(self) -> None:
        """Joins each node to the one before it, if it alone reads that and takes its new rows as they are."""
        readers = Counter(read.source for node in self.nodes for part in node.reads for read in part)
        fused = self.nodes[:1]
        for node in self.nodes[1:]:
            last = fused[-1]
            new_rows = _from_end(range(-self.fresh[last.name], 0))
            all_rows = _from_end(range(-len(self.times[last.name]), 0))
            as_they_are = _Read(last.name, new_rows, all_rows, 1.0)
            if node.reads == [[as_they_are]] and readers[last.name] == 1:
                fused[-1] = _Node(node.name, last.layers + node.layers, last.reads)
                del self.held[last.name]
            else:
                fused.append(node)
        self.nodes = fused

    @property
    def needed(self) -> int:
        """The frames of features that a block needs, counted from its start."""
        return max(
            self.length, *(self.times[name][-1] + 1 for name in (INPUT, IVECTOR) if name in self.times)
        )


class NetworkStream:
    """The network's state in one utterance."""

    def __init__(self, plan: BlockPlan) -> None:
        self._plan = plan
        self._held: dict[str, np.ndarray] = {}

    def __call__(self, features: np.ndarray, begin: int) -> np.ndarray:
        """The next block's outputs. It begins at row ``begin``; the outer rows repeat beyond the ends."""
        plan = self._plan
        held = self._held
        is_first = not held
        for name, columns in zip((INPUT, IVECTOR), np.hsplit(features, [plan.network.dim])):
            if times := plan.times.get(name):
                rows = begin + np.array(times if is_first else times[-plan.fresh[name] :])
                self._add(name, columns[np.clip(rows, 0, len(columns) - 1)])
        for name, _, reads in plan.nodes:
            values = joined_input(
                [
                    [(held[r.source][r.first_rows if is_first else r.rows], r.scale) for r in part]
                    for part in reads
                ]
            )
            for function in plan.functions[name]:
                values = function(values)
            self._add(name, values)
        return held[OUTPUT]

    def _add(self, name: str, rows: np.ndarray) -> None:
        if (old := self._plan.held[name] - len(rows)) > 0:
            rows = np.concatenate([self._held[name][-old:], rows])
        self._held[name] = rows
