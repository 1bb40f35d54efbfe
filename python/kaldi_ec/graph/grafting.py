"""Adds pronunciations to a compiled HCL, and leaves its other paths and their costs as they are."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_matrix  # the csgraph of scipy 1.11 misreads a csr_array
from scipy.sparse.csgraph import breadth_first_order

from kaldi_ec.formats.fst import Fst
from kaldi_ec.graph.hmm import Hmms

_PAUSE_OR_NOT = math.log(2)  # what a lexicon's words pay as they end
_MOST_JUMPS = 10


def takes_grafts(hmms: Hmms) -> bool:
    """If a phone is one state, and depends on its left neighbour alone, as in most chain models."""
    is_plain = all(len(states) == 2 for states in hmms.transitions.topology.values())
    return is_plain and (hmms.tree.width, hmms.tree.centre) == (2, 1)


def _between_words(graph: Fst) -> np.ndarray:
    """Whether each state can end an utterance with no word still to come out."""
    silent, ends, size = graph.arcs["olabel"] == 0, np.flatnonzero(np.isfinite(graph.final)), graph.num_states
    rows, columns = np.r_[graph.arcs["dst"][silent], np.full(len(ends), size)], np.r_[graph.src[silent], ends]
    backwards = csr_matrix((np.ones(len(rows), bool), (rows, columns)), (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(backwards, size, return_predecessors=False)] = True
    return found[:-1]


def _last_phones(graph: Fst, phone: np.ndarray) -> np.ndarray:
    """Before each state. ``phone`` is each arc's, or 0."""
    last, dst, src = np.zeros(graph.num_states, int), graph.arcs["dst"], graph.src[phone == 0]
    last[dst[phone > 0]], dst = phone[phone > 0], dst[phone == 0]
    for _ in range(_MOST_JUMPS):
        is_new = (last[dst] == 0) & (last[src] > 0)
        last[dst[is_new]] = last[src[is_new]]
    return last


def grafted(
    graph: Fst, hmms: Hmms, boundaries: Mapping[int, str], words: Sequence[tuple[int, Sequence[int]]]
) -> Fst:
    """``words`` are labels with their phones. Each begins where other words do, and ends as one like it."""
    model, arcs, src, is_free = hmms.transitions, graph.arcs, graph.src, _between_words(graph)
    tids = np.where(arcs["ilabel"] <= model.num_ids, arcs["ilabel"], 0)
    is_loop = (tids > 0) & model.is_self_loop[tids]
    phone = np.where((tids > 0) & ~is_loop, model.phone[tids], 0)
    opens, closes = (
        np.flatnonzero(
            np.isin(phone, [p for p, kind in boundaries.items() if kind in (edge, "singleton")]) & is_free[at]
        )
        for edge, at in (("begin", src), ("end", arcs["dst"]))
    )
    (starts, bounds), last = np.unique(src[opens], return_index=True), _last_phones(graph, phone)
    entries = [np.median(each) + _PAUSE_OR_NOT for each in np.split(arcs["weight"][opens], bounds[1:])]
    rows: list[tuple[int, int, int, int, float]] = []
    finals: list[float] = []
    for label, phones in words:
        ways = [(state, last[state], label, cost) for state, cost in zip(starts.tolist(), entries)]
        for own in phones:
            states: dict[int, int] = {}  # by the transition that leads there
            for state, left, output, cost in ways:
                if (tid := hmms.first_id((int(left), own))) not in states:
                    states[tid], loop = graph.num_states + len(finals), model.self_loop[tid]
                    finals.append(math.inf)
                    rows += [(states[tid], states[tid], loop, 0, -model.log_probs[loop])] * bool(loop)
                rows.append((state, states[tid], tid, output, cost))
            ways = [(state, own, 0, -model.log_leave[model.self_loop[tid]]) for tid, state in states.items()]
        alike = closes[phone[closes] == phones[-1]]
        ending = int(np.bincount(arcs["dst"][alike if len(alike) else closes]).argmax())
        onward = slice(graph.first[ending], graph.first[ending + 1])
        for state, *_ in ways:
            finals[state - graph.num_states] = graph.final[ending]
            rows += [
                (state, to, tid, word, cost)
                for tid, word, cost, to in arcs[onward][~is_loop[onward]].tolist()
            ]
    more = Fst.from_arcs(rows, {})
    return Fst.from_arrays(
        graph.start, np.r_[src, more.src], np.concatenate([arcs, more.arcs]), np.r_[graph.final, finals]
    )
