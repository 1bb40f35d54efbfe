"""The H and C of HCLG: from an FST over phones to one over transition-ids."""

from collections.abc import Callable, Collection
from itertools import chain, compress
from typing import Any

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.fst import ARC, Fst, from_kaldifst
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.formats.openfst import kaldifst
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.formats.tree import Tree

# An HMM is a list of (source, target, transition-id, cost). It starts and ends in the states of the
# arc that it replaces; its own states count from 0.
_Hmm = list[tuple[int, int, int, float]]
_ENTRY = -1
_EXIT = -2


class Hmms:
    """The HMM of each phone in context, from a tree and a transition model.

    ``source`` names the tree in errors. ``tree`` may be None where only ready graphs are searched, or a
    function that reads it when a graph is first built.
    """

    def __init__(
        self,
        tree: Tree | Callable[[], Tree] | None,
        transitions: TransitionModel,
        source: PathLike = "tree",
        is_chain: bool = False,
    ) -> None:
        self.is_chain = is_chain or transitions.is_chain
        self.self_loop_scale = 1.0 if self.is_chain else 0.1
        self._tree = tree
        self.transitions = transitions
        self._source = source
        if isinstance(tree, Tree):
            self._checked(tree)
        self._num_pdf_classes = 1 + max(
            max(s.forward_class, s.self_loop_class, 0) for s in chain(*transitions.topology.values())
        )
        self._cache: dict[bytes, np.ndarray] = {}  # by phone and pdfs

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Hmms, (self._tree, self.transitions, self._source, self.is_chain)

    @property
    def tree(self) -> Tree:
        if self._tree is None:
            raise bad_file(self._source, "is missing", "Give the model dir as Kaldi's training left it")
        if not isinstance(self._tree, Tree):
            self._tree = self._checked(self._tree())
        return self._tree

    def _checked(self, tree: Tree) -> Tree:
        if tree.num_pdfs != self.transitions.num_pdfs:
            raise self._mismatch(f"it has {tree.num_pdfs} pdfs, and the model {self.transitions.num_pdfs}")
        return tree

    def with_transitions(self, transitions: TransitionModel) -> "Hmms":
        return Hmms(self._tree, transitions, self._source, self.is_chain)

    def _mismatch(self, detail: str) -> KaldiEcError:
        problem = f"does not fit the model beside it: {detail}"
        return bad_file(self._source, problem, "Copy tree and final.mdl from one model dir")

    def _hmms(self, windows: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The distinct HMMs of some context windows, and the index of each window's HMM among them."""
        pdfs = self.tree.pdfs(windows, self._num_pdf_classes)
        found = []
        rows = np.column_stack([windows[:, self.tree.centre], pdfs])
        keys, first, which = np.unique(rows.view(f"V{rows.strides[0]}").ravel(), True, True)
        for key, at in zip(keys.tolist(), first.tolist()):
            if key not in self._cache:
                self._cache[key] = np.array(
                    self._make_hmm(windows[at].tolist(), pdfs[at].tolist()), np.float64
                )
            found.append(self._cache[key])
        return found, which

    def _make_hmm(self, window: list[int], of_class: list[int]) -> _Hmm:
        """The HMM of one window, whose pdf-classes have the pdfs ``of_class``.

        It has no self-loops, and the other transitions' probabilities are made to sum to 1.
        """
        model = self.transitions
        phone = window[self.tree.centre]
        pdfs = dict(enumerate(of_class))
        states = model.topology[phone]
        arcs = []
        for index, state in enumerate(states):
            row = (phone, index, pdfs.get(state.forward_class, -1), pdfs.get(state.self_loop_class, -1))
            if state.forward_class >= 0 and row not in model.first_id:
                raise self._mismatch(f"the model has no state for the phones {window}")
            for offset, (target, probability) in enumerate(state.transitions):
                tid = model.first_id[row] + offset if state.forward_class >= 0 else 0
                cost = (
                    model.non_self_loop_log_probs[tid] - model.log_probs[tid]
                    if tid
                    else -np.log(max(probability, 1e-30))
                )
                if target != index:
                    arcs.append((index, _EXIT if target == len(states) - 1 else target, tid, float(cost)))
        # State 0 is only needed apart from the entry if some transition returns to it.
        used = sorted({target for _, target, _, _ in arcs} - {_EXIT})
        number = {_EXIT: _EXIT} | {state: rank for rank, state in enumerate(used)}
        hmm = [(_ENTRY, number[b], tid, cost) for a, b, tid, cost in arcs if a == 0]
        hmm += [(number[a], number[b], tid, cost) for a, b, tid, cost in arcs if a in number]
        return hmm

    def first_id(self, window: tuple[int, ...]) -> int:
        """The transition-id that leaves the first state of a phone in context."""
        return int(self._hmms(np.array([window], np.int64))[0][0][0, 2])

    def in_context(self, phones: Any, disambig: Collection[int]) -> tuple[Fst, list[list[int]]]:
        """C composed with a ``kaldifst`` FST, and the window of phones that each input label is."""
        clg, windows = kaldifst.compose_context(sorted(disambig), self.tree.width, self.tree.centre, phones)
        return from_kaldifst(clg), windows

    def expand(self, clg: Fst, windows: list[list[int]]) -> Fst:
        """Replace each arc by its HMM. Disambiguation symbols become labels above the transition-ids."""
        width = self.tree.width
        centre = self.tree.centre
        is_phone = np.array([len(window) == width and window[centre] > 0 for window in windows])
        phones = np.fromiter(chain.from_iterable(compress(windows, is_phone.tolist())), np.int64)
        hmm_of_label = np.empty(len(windows), np.int64)
        others = np.flatnonzero(~is_phone)
        hmms, hmm_of_label[is_phone] = self._hmms(phones.reshape(-1, width))
        hmm_of_label[others] = len(hmms) + np.arange(len(others))
        labels = (self.transitions.num_ids + at if windows[at] else 0 for at in others.tolist())
        hmms += [np.array([(_ENTRY, _EXIT, label, 0.0)]) for label in labels]
        # Copy each arc's HMM, with new states for those inside it.
        rows = np.concatenate(hmms)
        first = np.cumsum([0, *map(len, hmms)])
        source, target, tid = rows[:, :3].astype(np.int32).T
        cost = rows[:, 3].astype(np.float32)
        hmm_of_arc = hmm_of_label[clg.arcs["ilabel"]]
        num_inner = np.maximum(np.maximum.reduceat(target, first[:-1]) + 1, 0)[hmm_of_arc]
        bounds, row = gather_strings(first, np.arange(len(rows)), hmm_of_arc)
        parent = np.repeat(np.arange(len(hmm_of_arc)), np.diff(bounds))
        base = (clg.num_states + np.cumsum(num_inner) - num_inner)[parent]
        old = clg.arcs.take(parent)
        enters = source[row] == _ENTRY
        arcs = np.empty(len(row), ARC)
        arcs["ilabel"] = tid[row]
        arcs["olabel"] = np.where(enters, old["olabel"], 0)
        arcs["weight"] = cost[row] + np.where(enters, old["weight"], 0)
        arcs["dst"] = np.where(target[row] == _EXIT, old["dst"], base + target[row])
        src = np.where(enters, clg.src[parent], base + source[row])
        return Fst.from_arrays(clg.start, src, arcs, np.r_[clg.final, np.full(num_inner.sum(), np.inf)])


def add_self_loops(fst: Fst, model: TransitionModel, scale: float) -> Fst:
    """As ``add-self-loops --reorder``: each self-loop comes after the transition that leaves its state."""
    src = fst.src
    arcs = fst.arcs.copy()
    size = fst.num_states
    loop_in = model.self_loop[arcs["ilabel"]]
    dst = arcs["dst"].astype(np.int64)
    loop = np.zeros(size, np.int32)
    loop[dst] = loop_in
    loop[fst.start] = 0
    mixed = np.bincount(dst[loop[dst] != loop_in], minlength=size) > 0
    loop[mixed] = 0
    # A state that needs several self-loops gets a new state before it for each.
    moved = np.flatnonzero(mixed[dst] & (loop_in > 0))
    pairs, which = np.unique(dst[moved] * (model.num_ids + 1) + loop_in[moved], return_inverse=True)
    arcs["dst"][moved] = size + which
    links = np.zeros(len(pairs), ARC)
    links["dst"], new_loops = np.divmod(pairs, model.num_ids + 1)
    src = np.r_[src, size + np.arange(len(pairs))]
    arcs = np.concatenate([arcs, links])
    loop = np.r_[loop, new_loops]
    final = np.r_[fst.final, np.full(len(pairs), np.inf)]
    leaving = -scale * model.non_self_loop_log_probs[loop]
    arcs["weight"] += leaving[src]
    looping = np.flatnonzero(loop)
    loops = np.zeros(len(looping), ARC)
    loops["ilabel"] = loop[looping]
    loops["dst"] = looping
    loops["weight"] = -scale * model.log_probs[loop[looping]]
    return Fst.from_arrays(fst.start, np.r_[src, looping], np.concatenate([arcs, loops]), final + leaving)
