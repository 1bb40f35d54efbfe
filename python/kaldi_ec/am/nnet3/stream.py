"""Runs a network on speech that is still arriving, a block at a time. Nothing is computed twice."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.descriptors import IVECTOR
from kaldi_ec.am.nnet3.layers import Layer
from kaldi_ec.am.nnet3.network import INPUT, OUTPUT, Network, joined_input, rows_of


class _Step(NamedTuple):
    name: str
    layer: Layer
    reads: list[list[tuple[str, slice, float]]]  # slices count from the end of what a node holds


class BlockPlan:
    """For blocks of ``frames`` outputs, one for every ``subsampling`` inputs. Threads may share it.

    Each block needs the same frames of each node as the one before, moved on by the block's length.
    """

    def __init__(self, network: Network, frames: int, subsampling: int) -> None:
        self.network, self.length = network, frames * subsampling
        self.first = range(0, self.length, subsampling)
        times = network.times(self.first)
        self.inputs = times[INPUT]
        self.fresh = {name: min(self.length // own.step, len(own)) for name, own in times.items()}
        self.held, self.steps = dict(self.fresh), []
        for node in network.nodes:
            reads: list[list[tuple[str, slice, float]]] = [[] for _ in node.reads]
            for part, terms in zip(reads, node.reads):
                for term in terms:
                    rows = range(-len(times[term.node]), 0)[rows_of(times, node, term)][
                        -self.fresh[node.name] :
                    ]
                    part.append((term.node, slice(rows[0], rows[-1] + 1 or None, rows.step), term.scale))
                    self.held[term.node] = max(self.held[term.node], -rows[0])
            self.steps.append(_Step(node.name, network.layers[node.layer], reads))


class NetworkStream:
    def __init__(self, plan: BlockPlan) -> None:
        self._plan, self._held = plan, dict[str, np.ndarray]()

    def __call__(self, features: np.ndarray, begin: int, ivector: np.ndarray) -> np.ndarray:
        """The next block's outputs. It begins at row ``begin``; the outer rows repeat beyond the ends."""
        plan, held = self._plan, self._held
        if not held:
            frames = range(begin, begin + plan.length, plan.first.step)
            outputs = plan.network.forward(features, frames, ivector).outputs
            held |= {name: outputs[name][-rows:] for name, rows in plan.held.items()}
            return held[OUTPUT]
        self._add(INPUT, features.take(begin + np.array(plan.inputs[-plan.fresh[INPUT] :]), 0, mode="clip"))
        if IVECTOR in held:
            self._add(IVECTOR, np.tile(ivector, (plan.fresh[IVECTOR], 1)))
        for name, layer, reads in plan.steps:
            self._add(
                name, layer(joined_input([[(held[n][rows], x) for n, rows, x in part] for part in reads]))
            )
        return held[OUTPUT]

    def _add(self, name: str, rows: np.ndarray) -> None:
        old = self._held[name]
        self._held[name] = rows if len(rows) == len(old) else np.concatenate([old[len(rows) :], rows])
