"""The confusion transducer of Caballero Morales and Cox: single edits and multi-phone rules."""

from collections.abc import Mapping

import numpy as np

from kaldi_ec.confusion.counts import Rule
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.search.edit_transducer import NONE, EditTransducer


def rule_transducer(
    inventory: Inventory, matrix: np.ndarray, counts: np.ndarray, rules: Mapping[Rule, float], reserve: float
) -> EditTransducer:
    """The single edits of ``matrix``, and a path for each rule.

    ``matrix`` holds probabilities and ``counts`` their counts, both laid out as ``joint_counts``. A rule
    takes probability from the single edit that begins it, in the ratio of their counts. ``reserve`` is added
    to the edit's count, so that a rule seen once cannot take all of it.
    """
    rule_counts = np.zeros(matrix.shape)
    for (intended, heard), count in rules.items():
        rule_counts[intended[0], heard[0]] += count
    totals = np.maximum(counts, rule_counts) + reserve
    arcs = []
    states: dict[tuple[tuple[int, int], ...], int] = {(): 0}  # a prefix tree of (phone, symbol) steps
    for (intended, heard), count in sorted(rules.items()):
        first = (intended[0], heard[0])
        # Insertions come before deletions, so that they are made inside the word of the first phone.
        steps = (first, *((NONE, symbol) for symbol in heard[1:]), *((phone, NONE) for phone in intended[1:]))
        for size in range(1, len(steps)):
            if steps[:size] not in states:
                states[steps[:size]] = len(states)
                cost = -np.log(matrix[first]) if size == 1 else 0.0
                arcs.append((states[steps[: size - 1]], len(states) - 1, *steps[size - 1], cost))
        if count > 0 and len(steps) > 1:
            arcs.append((states[steps[:-1]], 0, *steps[-1], -np.log(count / totals[first])))
    cost = -np.log(matrix * (1 - rule_counts / totals))
    insert = np.repeat(cost[0, :-1, None], len(cost), axis=1)
    edits = EditTransducer(inventory.phone, inventory.phone, cost[:, :-1].T, cost[:, -1], insert)
    return edits.with_arcs(arcs, np.where(np.eye(inventory.nothing, dtype=bool), 0.0, np.inf))
