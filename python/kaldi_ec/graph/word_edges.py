"""Finds where the words of a graph begin and end, for a model that has no ``word_boundary.int``."""

import math
from collections.abc import Container, Iterator

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import MAX_WORD_PHONES, Pronunciation
from kaldi_ec.formats.reach import next_labels
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.graph.recovery import neighbours

_TAGS = ("_B", "_E", "_I", "_S")  # in the order of utils/prepare_lang.sh
_END = 2**31 - 2  # a label above every word's
_SAME_COST = 0.02  # pronunciations this close to a word's best count as equally likely
_MAX_STEPS_PER_ARC = 50  # bounds the search, in a graph that is not a lexicon


def _usual_numberings(size: int) -> Iterator[list[str]]:
    """The tags of phones 1 to ``size``, for each number of silence phones, which have a plain form too."""
    for silences in range(1, size // 5 + 1):
        speech, rest = divmod(size - 5 * silences, 4)
        if not rest:
            yield ["", *_TAGS] * silences + [*_TAGS] * speech


def position_tags_in(graph: Fst, model: TransitionModel) -> dict[int, str] | None:
    """Each phone's position tag, if a usual numbering fits all the neighbours that the graph has."""
    if sorted(model.topology) != list(range(1, len(model.topology) + 1)):
        return None
    left, tids = neighbours(graph, model).T
    right = model.phone[tids]
    for numbering in _usual_numberings(len(model.topology)):
        tags = np.array(["", *numbering])
        goes_on = np.isin(tags[left], ("_B", "_I"))
        is_continued = np.isin(tags[right], ("_I", "_E"))
        if (goes_on == is_continued)[left != right].all():  # the states of one phone are neighbours too
            return dict(enumerate(numbering, 1))
    return None


def one_word_lexicon(
    graph: Fst, model: TransitionModel, silence: int, words: Container[int]
) -> list[Pronunciation]:
    """The pronunciations of ``words`` in an HCL whose phones have no position tags. Raises GraphError.

    They are the whole paths with one word and no optional ``silence``.
    """
    reach = next_labels(graph, _END)
    highest = np.r_[0, reach.intervals[:, 1]][reach.first[1:]]
    can_end = ((highest > _END) & (np.diff(reach.first) > 0)).tolist()
    tids = np.where(graph.arcs["ilabel"] <= model.num_ids, graph.arcs["ilabel"], 0)
    arcs = graph.arcs.copy()
    arcs["ilabel"] = np.where(model.is_final[tids], model.phone[tids], 0)  # each phone once, where it ends
    arcs["weight"] += np.where(tids > 0, model.log_probs[tids], 0)  # without the transitions' costs

    best: dict[tuple[int, tuple[int, ...], int], float] = {(graph.start, (), 0): 0.0}
    waiting = list(best)
    found: dict[int, dict[tuple[int, ...], float]] = {}
    for step, place in enumerate(waiting):
        state, phones, word = place
        if step > _MAX_STEPS_PER_ARC * len(arcs) or len(phones) > MAX_WORD_PHONES:
            raise GraphError("its paths do not spell words")
        if word and phones and (cost := best[place] + float(graph.final[state])) < math.inf:
            costs = found.setdefault(word, {})
            costs[phones] = min(cost, costs.get(phones, math.inf))
        for phone, label, weight, target in arcs[graph.first[state] : graph.first[state + 1]].tolist():
            has_pause = phone and phones and silence in (phone, phones[0])
            if has_pause or (label and (word or label not in words)):
                continue
            if (word or label) and not can_end[target]:
                continue
            onward = (target, (*phones, phone) if phone else phones, word or label)
            if onward not in best:
                waiting.append(onward)
            if onward != place:
                best[onward] = min(best[place] + weight, best.get(onward, math.inf))
    lexicon = []
    for word, costs in sorted(found.items()):
        for phones, cost in sorted(costs.items()):
            extra = cost - min(costs.values())
            lexicon.append(Pronunciation(word, phones, extra if extra > _SAME_COST else 0.0))
    return lexicon
