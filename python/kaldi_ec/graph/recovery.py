"""Reads a lexicon, and the phones' contexts, off a graph from transition-ids to words."""

import math
from collections import Counter
from collections.abc import Container, Mapping
from functools import cache

import numpy as np
import scipy

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import MAX_WORD_PHONES, Pronunciation
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.graph.optimize import GraphError

_LATEST_LABEL = 2  # a word's label may come this many phones after its last
_SAME_COST = 0.02  # pronunciations this close to a word's best count as equally likely
_MAX_STEPS_PER_ARC = 50  # bounds the search, in a graph that is not a lexicon
_NEVER = 1e4  # the cost of ending where no path ends

Pdfs = tuple[int, int]  # a chain phone's forward pdf and self-loop pdf


def recover_lexicon(
    graph: Fst, model: TransitionModel, boundaries: Mapping[int, str], words: Container[int]
) -> list[Pronunciation]:
    """The pronunciations of ``words`` in an HCL. Raises GraphError.

    Every word can begin an utterance, so this follows each path from the start through one word.
    ``boundaries`` is word_boundary.int. Labels beyond the transition-ids count as epsilons.
    """
    tids = np.where(graph.arcs["ilabel"] <= model.num_ids, graph.arcs["ilabel"], 0)
    useful = ((tids == 0) | ~model.is_self_loop[tids]) | (graph.src != graph.arcs["dst"])
    tids = tids[useful]
    arcs = graph.arcs[useful]
    first = np.searchsorted(graph.src[useful], np.arange(graph.num_states + 1))
    arcs["ilabel"] = np.where(model.is_final[tids], model.phone[tids], 0)  # each phone once, where it ends
    arcs["weight"] += np.where(tids > 0, model.log_probs[tids], 0)  # without the transitions' costs

    @cache
    def final_cost(state: int, depth: int = 4) -> float:
        """The least cost of ending there. A word's own cost may come in part after its last phone."""
        epsilons = [
            arc for arc in arcs[first[state] : first[state + 1]].tolist() if depth and not any(arc[:2])
        ]
        return min(
            float(graph.final[state]),
            *(cost + final_cost(to, depth - 1) for *_, cost, to in epsilons),
            _NEVER,
        )

    # How far along a path is: its state, phones and word, and the phones since the word ended, from 1.
    Place = tuple[int, tuple[int, ...], int, int]
    best: dict[Place, float] = {(graph.start, (), 0, 0): 0.0}
    waiting = list(best)
    found = dict[tuple[int, tuple[int, ...]], float]()
    for step, place in enumerate(waiting):
        if step > _MAX_STEPS_PER_ARC * len(arcs) or len(place[1]) > MAX_WORD_PHONES:
            raise GraphError("its paths do not spell words")
        state, phones_so_far, word_so_far, past_end = place
        cost_so_far = best[place]
        for phone, label, weight, target in arcs[first[state] : first[state + 1]].tolist():
            phones = phones_so_far
            word = word_so_far or label
            cost = cost_so_far + weight
            since_end = past_end + 1 if past_end and phone else past_end
            if phone and not past_end:
                kind = boundaries.get(phone)
                if kind not in (("internal", "end") if phones else ("begin", "singleton")):
                    continue
                phones = (*phones, phone)
                since_end = int(kind in ("end", "singleton"))
            if (word and word not in words) or since_end > _LATEST_LABEL + 1:
                continue
            if word and since_end:
                found[word, phones] = min(cost + final_cost(target), found.get((word, phones), math.inf))
                continue
            onward = (target, phones, word, since_end)
            if onward not in best:
                waiting.append(onward)
            best[onward] = min(cost, best.get(onward, math.inf))
    least = {word: cost for (word, _), cost in sorted(found.items(), key=lambda item: -item[1])}
    pronunciations = []
    for (word, phones), cost in sorted(found.items()):
        extra = cost - least[word]
        pronunciations.append(Pronunciation(word, phones, extra if _SAME_COST < extra < _NEVER / 2 else 0.0))
    return pronunciations


def neighbours(graph: Fst, model: TransitionModel) -> np.ndarray:
    """Rows of a phone, or 0 at the start, and a transition-id that can come next."""
    tids = graph.arcs["ilabel"]
    src = graph.src
    dst = graph.arcs["dst"]
    tids = np.where(tids <= model.num_ids, tids, 0)
    size = graph.num_states

    def table(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
        return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)

    moves = (tids > 0) & ~model.is_self_loop[tids]
    shape = (max(model.topology) + 1, size)
    reached = table(np.r_[0, model.phone[tids[moves]]], np.r_[graph.start, dst[moves]], shape)
    epsilons = table(src[~moves], dst[~moves], (size, size))
    known = 0
    while known < reached.nnz:  # the closure over epsilons and self-loops
        known = reached.nnz
        reached = reached + reached @ epsilons
    return np.transpose((reached @ table(src[moves], tids[moves], (size, model.num_ids + 1))).nonzero())


def recover_contexts(
    graph: Fst, model: TransitionModel, names: Mapping[int, str]
) -> dict[int, dict[int, Pdfs]]:
    """Each phone's pdfs after each other phone. Raises GraphError unless that is all that they depend on.

    A pair that the graph lacks gets the pdfs of the most similar pair that it has.
    """
    if model.tuples[:, 1].any() or not model.is_chain:
        raise GraphError("its model is not a chain model")
    seen: dict[int, dict[int, Pdfs]] = {phone: {} for phone in model.topology}
    for left, tid in neighbours(graph, model).tolist():
        phone, _, first, later = model.tuples[model.transition_state[tid] - 1].tolist()
        if seen[phone].setdefault(left, (first, later)) != (first, later):
            raise GraphError("its phones depend on more than their left neighbours")
    possible: dict[int, list[Pdfs]] = {}
    for phone, _, first, later in model.tuples.tolist():
        possible.setdefault(phone, []).append((first, later))
    marks = PhoneMarks.of(names.values())
    plain, base = ({phone: form(name) for phone, name in names.items()} for form in (marks.plain, marks.base))
    found = {}
    for phone, allowed in possible.items():
        # Variants of this phone vote, by the left phone's plain name, by its base phone, and for any.
        votes: dict[tuple[int, str], Counter[Pdfs]] = {}
        for other in (other for other in seen if base[other] == base[phone]):
            for left, pdfs in seen[other].items():
                if pdfs in allowed:
                    for key in ((0, plain[left]), (1, base[left]), (2, "")):
                        votes.setdefault(key, Counter())[pdfs] += 10 if other == phone else 1
        found[phone] = dict(seen[phone])
        for left in {0, *seen} - seen[phone].keys():
            nearest = votes.get((0, plain[left])) or votes.get((1, base[left])) or votes.get((2, ""))
            found[phone][left] = nearest.most_common(1)[0][0] if nearest else allowed[0]
    return found
