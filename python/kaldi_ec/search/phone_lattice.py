"""The phones that a recogniser found, laid out for the search for words and for alignment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kaldi_ec.formats.lattice import Lattice, linear_lattice
from kaldi_ec.search.paths import best_path, distances


@dataclass(frozen=True)
class PhoneLattice:
    """A lattice whose label ``k + 1`` is recognised symbol ``k``, with two costs on each arc.

    ``graph`` is the phone recogniser's cost, which ranks the paths. A search through the lattice pays
    ``graph + acoustic``.
    """

    lattice: Lattice

    @staticmethod
    def string(symbols: Any) -> "PhoneLattice":
        """The lattice whose only path is ``symbols``."""
        return PhoneLattice(linear_lattice(np.asarray(symbols, np.int32) + 1))

    @cached_property
    def best(self) -> np.ndarray:
        """The symbols of the best path."""
        return np.array(self.lattice.words(best_path(self.lattice, self.lattice.graph)), np.int32) - 1

    @cached_property
    def tables(self) -> tuple[np.ndarray, ...]:
        """For kernels: arcs grouped by the state they enter, and how far each state is off the best path."""
        lattice = self.lattice
        order = np.argsort(lattice.dst, kind="stable")
        in_first = np.searchsorted(lattice.dst[order], np.arange(lattice.num_states + 1))
        forward, backward = distances(lattice, lattice.graph)
        slack = np.maximum(forward + backward - backward[0], 0.0)
        return in_first, lattice.src[order], lattice.label[order] - 1, lattice.costs(1.0)[order], slack
