"""Converts a recogniser's phone lattice to the ``PhoneLattice`` that error models take as input."""

from dataclasses import replace

import numpy as np

from kaldi_ec.formats.lattice import Lattice, make_lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.paths import distances, prune
from kaldi_ec.search.phone_lattice import PhoneLattice

PHONE_LM_WEIGHT = 10.0
_BEAM = 4.0  # for pruning a phone lattice, at that LM weight
SCALE = 0.6  # flattens the costs of the paths, since the recogniser is overconfident
# A path's posterior holds the recogniser's prior for its phones, and the error model supplies another.
# Handing back the cost of an average phone keeps short paths from winning by being short.
PHONE_REFUND = 2.5
_MAX_STATES = 2000


def likely_paths(lattice: Lattice, best_only: bool = False, beam: float = _BEAM) -> Lattice:
    return prune(lattice, lattice.costs(PHONE_LM_WEIGHT), 0.0 if best_only else beam)


def phones_of_alignments(lattice: Lattice, model: TransitionModel) -> Lattice:
    """Relabel a lattice with the phones of its transition-ids, as ``lattice-to-phone-lattice`` does."""
    phone_ends = np.flatnonzero(model.is_final[lattice.tids])
    arc_of_phone = np.searchsorted(lattice.tid_first, phone_ends, side="right") - 1
    # Each arc becomes its costs on an epsilon, and then a chain of its phones.
    arc = np.concatenate([np.arange(len(lattice)), arc_of_phone])
    order = np.argsort(arc, kind="stable")
    arc = arc[order]
    no_cost = np.zeros(len(arc_of_phone))
    label = np.append(np.zeros(len(lattice)), model.phone[lattice.tids[phone_ends]])[order]
    new_state = lattice.num_states + np.arange(len(arc))
    src = np.where(np.diff(arc, prepend=-1) > 0, lattice.src[arc], new_state - 1)
    dst = np.where(np.diff(arc, append=len(lattice)) > 0, lattice.dst[arc], new_state)
    graph, acoustic = (np.append(cost, no_cost)[order] for cost in (lattice.graph, lattice.acoustic))
    return make_lattice(src, dst, label, graph, acoustic, lattice.num_states - 1)


def to_phone_lattice(
    lattice: Lattice, labels: np.ndarray, beam: float = _BEAM, max_states: int = _MAX_STATES
) -> PhoneLattice:
    """Relabel and determinize the ``likely_paths`` of a lattice, and push its weights to the start.

    ``labels`` maps each phone id to 1 + the index of a recognised symbol, or to 0 to drop the phone.
    """
    cost = SCALE * lattice.costs(PHONE_LM_WEIGHT)
    zeros = np.zeros(len(lattice) + 1, np.int64)
    lattice = replace(
        lattice,
        label=labels[lattice.label],
        graph=cost,
        acoustic=np.zeros_like(cost),
        tid_first=zeros,
        tids=lattice.tids[:0],
    )
    lattice = determinize(lattice, 1.0, SCALE * beam, max_states)
    backward = distances(lattice, lattice.graph)[1]
    pushed = lattice.graph + backward[lattice.dst] - backward[lattice.src]
    return PhoneLattice(lattice.with_costs(pushed, -PHONE_REFUND * (lattice.label > 0)))
