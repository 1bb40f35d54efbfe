"""From a recogniser's phone lattice to what the error models take as heard."""

from dataclasses import replace

import numpy as np

from kaldi_ec.formats.lattice import Lattice, make_lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.paths import distances, prune
from kaldi_ec.search.phone_lattice import PhoneLattice

PHONE_LM_WEIGHT, _BEAM = 10.0, 4.0  # which paths of a phone lattice are kept
SCALE = 0.6  # of their costs: the recogniser is too sure of itself
# A path's posterior holds the recogniser's prior for its phones, and C supplies another. Handing back
# the cost of an average phone keeps short paths from winning by being short.
PHONE_REFUND = 2.5
_MAX_STATES = 2000


def likely_paths(lattice: Lattice, best_only: bool = False, beam: float = _BEAM) -> Lattice:
    return prune(lattice, lattice.costs(PHONE_LM_WEIGHT), 0.0 if best_only else beam)


def phones_of_alignments(lattice: Lattice, model: TransitionModel) -> Lattice:
    """For a phone decode whose output labels are not the phone ids."""
    leaving = np.flatnonzero(model.is_final[lattice.tids])
    owner = np.searchsorted(lattice.tid_first, leaving, side="right") - 1
    # Each arc becomes its costs on an epsilon, and then a chain of its phones.
    arc = np.concatenate([np.arange(len(lattice)), owner])
    order = np.argsort(arc, kind="stable")
    arc, blank = arc[order], np.zeros(len(owner))
    label = np.append(np.zeros(len(lattice)), model.phone[lattice.tids[leaving]])[order]
    inner = lattice.num_states + np.arange(len(arc))
    src = np.where(np.diff(arc, prepend=-1) > 0, lattice.src[arc], inner - 1)
    dst = np.where(np.diff(arc, append=len(lattice)) > 0, lattice.dst[arc], inner)
    graph, acoustic = (np.append(cost, blank)[order] for cost in (lattice.graph, lattice.acoustic))
    return make_lattice(src, dst, label, graph, acoustic, lattice.num_states - 1)


def to_phone_lattice(
    lattice: Lattice, labels: np.ndarray, beam: float = _BEAM, max_states: int = _MAX_STATES
) -> PhoneLattice:
    """``lattice`` holds the ``likely_paths``. ``labels`` maps its phones to 1 + a heard symbol, or to 0."""
    cost, zeros = SCALE * lattice.costs(PHONE_LM_WEIGHT), np.zeros(len(lattice) + 1, np.int64)
    lattice = replace(
        lattice,
        label=labels[lattice.label],
        graph=cost,
        acoustic=0 * cost,
        tid_first=zeros,
        tids=lattice.tids[:0],
    )
    lattice = determinize(lattice, 1.0, SCALE * beam, max_states)
    ahead = distances(lattice, lattice.graph)[1]
    pushed = lattice.graph + ahead[lattice.dst] - ahead[lattice.src]
    return PhoneLattice(lattice.with_costs(pushed, -PHONE_REFUND * (lattice.label > 0)))
