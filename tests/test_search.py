import itertools

import numpy as np
import pytest

from kaldi_ec import KaldiEcError
from kaldi_ec.formats.fst import Fst
from kaldi_ec.search.cascade import Search
from kaldi_ec.search.edit_alignment import DELETE, INSERT, SUBSTITUTE, Reference, align_edits
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.paths import best_path, nbest
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.word_tree import UnitLexicon, grammar_tree
from oracles import openfst_best_cost, openfst_cascade, random_cascade

EXACT = Search(beam=np.inf)


def sentence(words):
    return Fst.from_arcs([(i, i + 1, w, w, 0.0) for i, w in enumerate(words)], {len(words): 0.0})


@pytest.mark.parametrize("seed", range(150))
def test_with_no_beam_the_search_finds_openfsts_best_cost(seed):
    heard, edits, lexicon, grammar = random_cascade(np.random.default_rng(seed))
    tree = grammar_tree(UnitLexicon(lexicon, 6), grammar)
    expected = openfst_best_cost(openfst_cascade(heard, edits, lexicon, grammar))
    words, cost = EXACT.best(heard, edits, tree)
    assert cost == pytest.approx(expected, abs=1e-3)
    lattice = EXACT.lattice(heard, edits, tree, 4.0)
    path = best_path(lattice, lattice.costs(1))
    assert lattice.costs(1)[path].sum() == pytest.approx(expected, abs=1e-3)
    assert lattice.words(path) == words


@pytest.mark.parametrize("seed", range(30))
def test_alignment_finds_openfsts_cost_and_no_alternative_is_too_cheap(seed):
    heard, edits, lexicon, grammar = random_cascade(np.random.default_rng(seed))
    spellings = UnitLexicon(lexicon, 6)
    lattice = EXACT.lattice(heard, edits, grammar_tree(spellings, grammar), 6.0)
    paths = nbest(lattice, lattice.costs(1), 4)
    assert len({tuple(lattice.words(path)) for path in paths}) == len(paths) > 1
    for path in paths:
        words = lattice.words(path)
        expected = openfst_best_cost(openfst_cascade(heard, edits, lexicon, sentence(words)))
        assert align_edits(heard, edits, Reference(words, spellings)).cost == pytest.approx(
            expected, abs=1e-3
        )
        grammar_cost = grammar.arcs["weight"][lattice.alignment(path)].sum()
        assert lattice.costs(1)[path].sum() >= expected + grammar_cost - 1e-3


def test_posteriors_are_those_of_every_alignment_listed():
    rng = np.random.default_rng(0)
    units = np.arange(4)
    edits = EditTransducer(units, units, *(rng.uniform(0.5, 2, size) for size in ((2, 4), 4, (2, 4))))
    intended, symbols = (1, 3, 2), (0, 1, 1)
    mass, total = {}, 0.0
    for size in range(3, 7):
        for kinds in itertools.product((SUBSTITUTE, DELETE, INSERT), repeat=size):
            if size - kinds.count(INSERT) != 3 or size - kinds.count(DELETE) != 3:
                continue
            phones, sounds, unit, steps, cost = iter(intended), iter(symbols), 0, [], 0.0
            for kind in kinds:
                unit = unit if kind == INSERT else next(phones)
                h = -1 if kind == DELETE else next(sounds)
                table = {SUBSTITUTE: edits.substitute[h], DELETE: edits.delete, INSERT: edits.insert[h]}
                cost += table[kind][unit]
                steps.append((kind, unit, h))
            total += np.exp(-cost)
            for step in steps:
                mass[step] = mass.get(step, 0.0) + np.exp(-cost)
    found = align_edits(
        PhoneLattice.string(symbols), edits, Reference([1], UnitLexicon([(1, intended, 0.0)], 2)), True
    )
    assert found.cost == pytest.approx(-np.log(total), abs=1e-5)
    for (kind, unit, h), expected in mass.items():
        chosen = (found.kind == kind) & (found.unit == unit) & (found.recognised == h)
        assert found.weight[chosen].sum() == pytest.approx(expected / total, abs=5e-3)


def test_a_tiny_beam_is_widened_until_the_grammar_ends():
    units = np.arange(2)
    edits = EditTransducer(units, units, np.zeros((1, 2)), np.full(2, 2.0), np.full((1, 2), 9.0))
    tree = grammar_tree(UnitLexicon([(1, (1, 1, 1), 0.0)], 2), sentence([1]))
    assert Search(beam=1.0).best(PhoneLattice.string([0]), edits, tree) == ([1], 4.0)


def test_a_negative_cycle_is_reported():
    heard, edits, lexicon, _ = random_cascade(np.random.default_rng(0))
    grammar = Fst.from_arcs([(0, 1, 0, 0, -1.0), (1, 0, 0, 0, 0.5)], {0: 0.0})
    with pytest.raises(KaldiEcError, match="negative"):
        Search().best(heard, edits, grammar_tree(UnitLexicon(lexicon, 6), grammar))
