"""Reads a lexicon, and the phones' contexts, off a graph from transition-ids to words."""

import math
from collections import Counter
from collections.abc import Container, Mapping
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import MAX_WORD_PHONES, Pronunciation
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.graph.optimize import GraphError

_LATEST_LABEL = 2  # phones after the end of its word
_SAME_COST = 0.02
_STEPS_AN_ARC = 50
_NEVER = 1e4

Pdfs = tuple[int, int]  # of a phone's first frame, and of its later ones


def recover_lexicon(
    graph: Fst, model: TransitionModel, boundaries: Mapping[int, str], words: Container[int]
) -> list[Pronunciation]:
    """Every word can begin an utterance, so this follows each path from the start through one word.

    ``boundaries`` has each phone's place in a word. Labels beyond the transition-ids count as epsilons.
    Raises GraphError.
    """
    tids = np.where(graph.arcs["ilabel"] <= model.num_ids, graph.arcs["ilabel"], 0)
    useful = ((tids == 0) | ~model.is_self_loop[tids]) | (graph.src != graph.arcs["dst"])
    tids, arcs = tids[useful], graph.arcs[useful]
    first = np.searchsorted(graph.src[useful], np.arange(graph.num_states + 1))
    arcs["ilabel"] = model.phone[tids] * model.is_final[tids]
    arcs["weight"] += model.log_probs[tids] * (tids > 0)

    @cache
    def closing(state: int, depth: int = 4) -> float:
        """The least cost of ending there. A word's own cost may come in part after its last phone."""
        jumps = [arc for arc in arcs[first[state] : first[state + 1]].tolist() if depth and not any(arc[:2])]
        return min(
            float(graph.final[state]), *(cost + closing(to, depth - 1) for *_, cost, to in jumps), _NEVER
        )

    # How far along a path is: its state, phones and word, and the phones since the word ended, from 1.
    Place = tuple[int, tuple[int, ...], int, int]
    best: dict[Place, float] = {(graph.start, (), 0, 0): 0.0}
    waiting, found = list(best), dict[tuple[int, tuple[int, ...]], float]()
    for step, place in enumerate(waiting):
        if step > _STEPS_AN_ARC * len(arcs) or len(place[1]) > MAX_WORD_PHONES:
            raise GraphError("its paths do not spell words")
        (state, so_far, known, ended), paid = place, best[place]
        for phone, label, weight, target in arcs[first[state] : first[state + 1]].tolist():
            phones, word, past, cost = so_far, known or label, ended + bool(ended and phone), paid + weight
            if phone and not ended:
                kind = boundaries.get(phone)
                if kind not in (("internal", "end") if phones else ("begin", "singleton")):
                    continue
                phones, past = (*phones, phone), int(kind in ("end", "singleton"))
            if (word and word not in words) or past > _LATEST_LABEL + 1:
                continue
            if word and past:
                found[word, phones] = min(cost + closing(target), found.get((word, phones), math.inf))
            elif (onward := (target, phones, word, past)) not in best:
                best[onward] = cost
                waiting.append(onward)
            else:
                best[onward] = min(cost, best[onward])
    least = {word: cost for (word, _), cost in sorted(found.items(), key=lambda item: -item[1])}
    return [
        Pronunciation(word, phones, extra if _SAME_COST < (extra := cost - least[word]) < _NEVER / 2 else 0.0)
        for (word, phones), cost in sorted(found.items())
    ]


def _neighbours(graph: Fst, model: TransitionModel) -> np.ndarray:
    """Rows of a phone, or 0 at the start, and a transition-id that can come next."""
    tids, src, dst = graph.arcs["ilabel"], graph.src, graph.arcs["dst"]
    tids, size = np.where(tids <= model.num_ids, tids, 0), graph.num_states

    def table(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
        return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)

    moves = (tids > 0) & ~model.is_self_loop[tids]
    shape = (max(model.topology) + 1, size)
    reached = table(np.r_[0, model.phone[tids[moves]]], np.r_[graph.start, dst[moves]], shape)
    jumps, known = table(src[~moves], dst[~moves], (size, size)), 0
    while known < (known := reached.nnz):
        reached = reached + reached @ jumps
    return np.transpose((reached @ table(src[moves], tids[moves], (size, model.num_ids + 1))).nonzero())


def recover_contexts(
    graph: Fst, model: TransitionModel, names: Mapping[int, str]
) -> dict[int, dict[int, Pdfs]]:
    """Each phone's pdfs after each other phone. Raises GraphError unless that is all that they depend on.

    A pair that the graph lacks gets the pdfs of the likest pair that it has.
    """
    if model.tuples[:, 1].any() or not model.is_chain:
        raise GraphError("its model is not a chain model")
    seen: dict[int, dict[int, Pdfs]] = {phone: {} for phone in model.topology}
    for left, tid in _neighbours(graph, model).tolist():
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
        votes: dict[tuple[int, str], Counter[Pdfs]] = {}
        for other in (other for other in seen if base[other] == base[phone]):
            for left, pdfs in seen[other].items():
                for key in ((0, plain[left]), (1, base[left]), (2, "")) if pdfs in allowed else ():
                    votes.setdefault(key, Counter())[pdfs] += 10 if other == phone else 1
        found[phone] = dict(seen[phone])
        for left in {0, *seen} - seen[phone].keys():
            nearest = votes.get((0, plain[left])) or votes.get((1, base[left])) or votes.get((2, ""))
            found[phone][left] = nearest.most_common(1)[0][0] if nearest else allowed[0]
    return found
