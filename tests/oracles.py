"""Slow, plain answers to test the fast code against."""

import numpy as np

from kaldi_ec.formats.lattice import make_lattice


def random_lattice(rng, states=7, labels=3, most_tids=3):
    """Costs are multiples of 1/1024, so that sums are exact and ties are rare."""
    src = np.repeat(np.arange(states - 1), rng.integers(1, 4, states - 1))
    dst = np.minimum(src + rng.integers(1, 3, len(src)), states - 1)
    first = np.append(0, np.cumsum(rng.integers(0, most_tids + 1, len(src))))
    graph, acoustic = rng.integers(-1024, 4096, (2, len(src))) / 1024
    strings = (first, rng.integers(1, 4, first[-1]))
    return make_lattice(src, dst, rng.integers(0, labels + 1, len(src)), graph, acoustic, states - 1, strings)


def all_paths(lattice, state=0):
    if state == lattice.num_states - 1:
        return [np.zeros(0, int)]
    arcs = np.flatnonzero(lattice.src == state)
    return [np.append(arc, rest) for arc in arcs for rest in all_paths(lattice, lattice.dst[arc])]


def best_by_words(lattice, lm_weight):
    """Word sequence -> (graph cost, acoustic cost, alignment) of its best path."""
    cost = lattice.costs(lm_weight)
    return {
        tuple(lattice.words(path)): (
            round(lattice.graph[path].sum() * 1024) / 1024,
            round(lattice.acoustic[path].sum() * 1024) / 1024,
            lattice.alignment(path).tolist(),
        )
        for path in sorted(all_paths(lattice), key=lambda path: -cost[path].sum())
    }


def random_cascade(rng, phones=4, symbols=3, words=5, states=4):
    """A heard lattice, an edit transducer with states, a lexicon, and a grammar with negative back-off."""
    from kaldi_ec.formats.fst import Fst
    from kaldi_ec.search.edit_transducer import EditTransducer
    from kaldi_ec.search.phone_lattice import PhoneLattice

    units = np.arange(phones + 1)
    costs = (rng.uniform(0.1, 4, size) for size in ((symbols, phones + 1), phones + 1, (symbols, phones + 1)))
    edits = EditTransducer(units, units, *costs)
    arcs = []
    for state in range(1, rng.integers(1, 4)):
        for src, dst in ((0, state), (state, 0), (state, state)):
            phone, emission = rng.integers(1, phones + 1), rng.integers(2)
            kind = rng.integers(3)
            arcs.append(
                (src, dst, -1 if kind == 0 else phone, -1 if kind == 1 else emission, rng.uniform(0.1, 1))
            )
    edits = edits.with_arcs(arcs, rng.uniform(0, 1, (symbols, 2)))
    lexicon = [
        (word, tuple(rng.integers(1, phones + 1, rng.integers(1, 4)).tolist()), rng.uniform(0, 1))
        for word in range(1, words + 1)
        for _ in range(rng.integers(1, 3))
    ]
    grammar = [(state, 0, 0, 0, rng.uniform(-0.5, 1)) for state in range(1, states)]
    for state in range(states):
        for word in range(1, words + 1):
            if not state or rng.random() < 0.4:
                grammar.append((state, rng.integers(states), word, word, rng.uniform(0.6, 3)))
    lattice = random_lattice(rng, states=int(rng.integers(2, 8)), labels=symbols)
    heard = PhoneLattice(lattice.with_costs(np.abs(lattice.graph), -np.abs(lattice.acoustic) / 4))
    return heard, edits, lexicon, Fst.from_arcs(grammar, {0: 0.5, states - 1: 0.2})


def openfst_cascade(heard, edits, lexicon, grammar):
    """The same machines composed by OpenFst. A state of C is (its own state, the last unit)."""
    import kaldifst

    from kaldi_ec.formats.fst import Fst, to_kaldifst

    units, symbols = len(edits.phone), len(edits.substitute)
    c = []
    for last in range(units):
        c += [(last, last, h + 1, 0, edits.insert[h, last]) for h in range(symbols)]
        for unit in range(1, units):
            c += [(last, unit, h + 1, unit, edits.substitute[h, unit]) for h in range(symbols)]
            c.append((last, unit, 0, unit, edits.delete[unit]))
        for src, dst, phone, emission, cost in edits.arcs.tolist():
            ends = (src * units + last, dst * units + (phone if phone > 0 else last))
            taken = (
                [(h + 1, edits.emissions[h, emission]) for h in range(symbols)] if emission >= 0 else [(0, 0)]
            )
            c += [(*ends, label, max(phone, 0), cost + extra) for label, extra in taken]
    lexicon_arcs, size = [], 1
    for word, spelling, cost in lexicon:
        path = [0, *range(size, size + len(spelling) - 1), 0]
        size += len(spelling) - 1
        lexicon_arcs += [
            (path[i], path[i + 1], u, word * (i == 0), cost * (i == 0)) for i, u in enumerate(spelling)
        ]
    x = heard.lattice
    result = to_kaldifst(
        Fst.from_arcs(zip(x.src, x.dst, x.label, x.label, x.costs(1)), {x.num_states - 1: 0})
    )
    for fst in (
        Fst.from_arcs(c, dict.fromkeys(range(units), 0)),
        Fst.from_arcs(lexicon_arcs, {0: 0}),
        grammar,
    ):
        kaldifst.arcsort(result, "olabel")
        result = kaldifst.compose(result, to_kaldifst(fst.sorted_by("ilabel")))
    return result


def openfst_best_cost(fst):
    import kaldifst

    return kaldifst.get_linear_symbol_sequence(kaldifst.shortest_path(fst))[3].value
