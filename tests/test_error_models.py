"""The error models against the papers' formulas and worked examples."""

import itertools
from collections import Counter

import kaldifst
import numpy as np
import pytest

from kaldi_ec.confusion import articulation, metamodels, nmf, smoothing
from kaldi_ec.confusion.context_model import ContextEstimator, normalised
from kaldi_ec.confusion.counts import Counts, Event, count_patterns
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.export import to_fst
from kaldi_ec.confusion.inventory import Inventory, full_alphabet, word_units
from kaldi_ec.confusion.settings import METHODS, SMOOTHINGS, Settings
from kaldi_ec.confusion.wfst import rule_transducer
from kaldi_ec.formats.fst import to_kaldifst
from kaldi_ec.search.edit_alignment import DELETE, INSERT, SUBSTITUTE, Alignment, Reference, align_edits
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.word_tree import UnitLexicon
from oracles import openfst_best_cost

PHONES = ["AA", "D", "G", "K", "S", "T"]
INVENTORY = Inventory(PHONES, PHONES, [*word_units(["K", "AA", "T"]), *word_units(["T", "AA", "K"])])
ID, HEARD = INVENTORY.phone_ids, INVENTORY.recognised_ids


def reference(*units):
    return Reference([1], UnitLexicon([(1, units, 0.0)], 2))


def alignment(pairs, inventory):
    kinds = [INSERT if p == "-" else DELETE if h == "-" else SUBSTITUTE for p, h in pairs]
    units = list(itertools.accumulate((inventory.phone_ids.get(p, 0) for p, _ in pairs), lambda a, b: b or a))
    heard, ones = [inventory.recognised_ids.get(h, -1) for _, h in pairs], np.ones(len(pairs))
    return Alignment(0.0, np.array(kinds), np.array(units), ones, np.array(heard), ones, ones)


def random_counts(rng, size=60):
    events = rng.choice([Event.HEARD] * 4 + [Event.INSERTED, Event.BEFORE1, Event.AFTER1], size)
    counts = Counts.of(events, rng.integers(1, len(INVENTORY.units), size), rng.integers(6, size=size), 1.0)
    return Counts(counts.rows, counts.weight, Counter({((1, 2), (0,)): 1, ((3,), (2, 4)): 2}))


def test_the_papers_table_1_gives_its_rules():
    intended = [
        "ax",
        "b",
        "aa",
        "th",
        "ih",
        "-",
        "-",
        "ax",
        "z",
        "w",
        "ey",
        "ih",
        "ng",
        "dh",
        "ax",
        "b",
        "eh",
        "t",
    ]
    heard = [
        "ax",
        "-",
        "-",
        "r",
        "ih",
        "ng",
        "dh",
        "ax",
        "ng",
        "dh",
        "ax",
        "l",
        "ih",
        "ng",
        "dh",
        "ax",
        "b",
        "-",
    ]
    inventory = Inventory(set(intended) - {"-"}, set(heard) - {"-"}, [])
    counts = count_patterns(alignment(list(zip(intended, heard, strict=True)), inventory), inventory)
    rules = {
        (" ".join(inventory.recognised[h] for h in symbols), " ".join(inventory.phones[p] for p in phones))
        for phones, symbols in counts.rules
    }
    assert rules == {("ax", "ax b aa"), ("ih ng dh", "ih"), ("b", "eh t")}
    assert (
        counts.matrix(Event.AFTER1, inventory)[inventory.phone_ids["ih"], inventory.recognised_ids["ng"]] == 1
    )
    assert (
        counts.matrix(Event.BEFORE1, inventory)[inventory.phone_ids["ax"], inventory.recognised_ids["dh"]]
        == 1
    )


def test_a_rule_takes_its_mass_from_the_single_edit():
    matrix, counts = np.full((7, 8), 1e-9), np.zeros((7, 8))
    matrix[ID["K"], HEARD["T"]], counts[ID["K"], HEARD["T"]] = 0.6, 4
    edits = rule_transducer(
        INVENTORY, matrix, counts, {((ID["K"], ID["AA"]), (HEARD["T"],)): 1}, reserve=1e-12
    )
    heard = PhoneLattice.string([HEARD["T"]])
    assert np.exp(-align_edits(heard, edits, reference(ID["K"], ID["AA"])).cost) == pytest.approx(
        0.6 / 4, rel=1e-4
    )
    assert np.exp(-align_edits(heard, edits, reference(ID["K"])).cost) == pytest.approx(0.6 * 3 / 4, rel=1e-4)


def test_base_and_si_smoothing_by_hand():
    counts = np.array([[3.0, 1, 0, 0], [0, 0, 0, 0], [2, 0, 0, 0]])
    base = smoothing.base_smoothing(counts, np.eye(3, 4, dtype=bool), accuracy=0.5)
    expected = [[0.6, 0.25, 0.075, 0.075], [0.2, 0.4, 0.2, 0.2], [2 / 3, 1 / 30, 4 / 15, 1 / 30]]
    assert base == pytest.approx(np.array(expected))
    assert smoothing.si_smoothing(base, np.full((3, 4), 0.25), 0.25)[0, 0] == pytest.approx(
        0.75 * 0.6 + 0.0625
    )


def test_the_two_directions_normalise_opposite_axes():
    estimator, joint = (
        Estimator(INVENTORY),
        smoothing.joint_counts(random_counts(np.random.default_rng(0)), INVENTORY),
    )
    assert estimator.matrix(joint, Settings(smoothing="si")).sum(axis=1) == pytest.approx(1)
    assert estimator.matrix(joint, Settings(smoothing="si"), transposed=True).sum(axis=0) == pytest.approx(1)


def test_the_prior_yields_as_counts_grow_and_shares_between_like_phones():
    estimator = ContextEstimator(INVENTORY)

    def adapted(count):
        return estimator.adapt(
            estimator.default, Counts.of(Event.HEARD, ID["K"], HEARD["T"], count)
        ).recognised

    chances = [adapted(count)[ID["K"], HEARD["T"]] for count in (0, 1, 10, 1000)]
    assert chances == sorted(chances) and chances[0] < 0.1 and chances[-1] > 0.95
    gain = adapted(20) / estimator.default.recognised
    assert gain[ID["G"], HEARD["D"]] > 1.2 * gain[ID["G"], HEARD["K"]]


def test_confusions_depend_on_position():
    estimator = ContextEstimator(INVENTORY)
    last, first = INVENTORY.unit_ids["AA", "T", "#"], INVENTORY.unit_ids["#", "T", "AA"]
    counts = Counts.of(Event.HEARD, [last, first], [INVENTORY.nothing, HEARD["T"]], 20.0)
    deleted = estimator.adapt(estimator.default, counts).recognised[:, -1]
    assert deleted[last] > 0.7 > 0.3 > deleted[first]


def test_alphabets_are_matched_by_articulation():
    inventory = Inventory(["CH", "AY", "R", "TH", "Y"], ["tʃ", "aɪ", "ɹ", "θ", "j", "y", "th", "iː"], [])
    right = {
        p: inventory.recognised[row.argmax()] for p, row in zip(inventory.phones[1:], inventory.correct[1:])
    }
    assert right == {"CH": "tʃ", "AY": "aɪ", "R": "ɹ", "TH": "θ", "Y": "j"}
    assert inventory.recognised[inventory.nearest_recognised_id("i5")] == "iː"
    assert inventory.recognised[inventory.nearest_recognised_id("☃")] == "<unk>"
    assert "ʒ" in full_alphabet(["AA", "ZH"], {"ɑ", "t"})
    assert articulation.describe(["th", "aa", "y"]) == articulation.describe(["TH", "AA", "Y"])


@pytest.mark.parametrize("method, kind", list(itertools.product(METHODS, SMOOTHINGS)))
@pytest.mark.parametrize("size", [0, 1, 60])
def test_every_method_explains_any_string_from_any_amount_of_data(method, kind, size):
    rng = np.random.default_rng(size)
    estimator = Estimator(INVENTORY, [random_counts(rng)])
    edits = estimator.transducer(Speaker(random_counts(rng, size)), Settings(method, smoothing=kind))
    assert not any(np.isnan(table).any() for table in edits.tables)
    for length in (0, 1, 9):
        assert np.isfinite(
            align_edits(PhoneLattice.string(rng.integers(7, size=length)), edits, reference(4, 1)).cost
        )


def test_extended_transitions_follow_the_chapter():
    moves = metamodels.extended_transitions(np.array([10.0]), np.array([[4.0, 1]]), np.array([[5.0, 2]]))[0]
    entry, b2, b1, centre, a1, a2, leave = range(7)
    assert moves[entry, [centre, b1, b2]] == pytest.approx([0.6, 0.3, 0.1])
    assert moves[b2, b1] == moves[b1, centre] == moves[a2, leave] == 1
    assert moves[[centre, centre, a1, a1], [a1, leave, a2, leave]] == pytest.approx([0.5, 0.5, 0.4, 0.6])


def hmm_paths(models, phone, state=0, budget=4):
    """(emitted symbols, states that emitted, probability) of every short path through one metamodel."""
    if state == 4:
        yield (), (), 1.0
        return
    for target in np.flatnonzero(models.transitions[phone, state]):
        outcomes = [None] if target == 4 else range(8 if target == 2 else 7)
        for outcome in outcomes:
            spent = outcome not in (None, 7)
            if outcome in (None, 0, 1, 7) and budget >= spent:
                chance = 1.0 if outcome is None else models.emissions[phone, target - 1, outcome]
                for symbols, states, rest in hmm_paths(models, phone, target, budget - spent):
                    step = () if outcome is None else ((phone, target, outcome),)
                    yield (
                        (outcome,) * spent + symbols,
                        step + states,
                        models.transitions[phone, state, target] * chance * rest,
                    )


def test_baum_welch_counts_are_those_of_every_path_listed():
    counts = random_counts(np.random.default_rng(1))
    models = Estimator(INVENTORY).metamodels(counts, Settings("metamodel"))
    symbols, expected, total = (0, 1, 1), Counter(), 0.0
    for (s1, e1, p1), (s2, e2, p2) in itertools.product(
        *(list(hmm_paths(models, p, budget=3)) for p in (1, 2))
    ):
        if s1 + s2 == symbols:
            total += p1 * p2
            for emission in e1 + e2:
                expected[emission] += p1 * p2
    edits, moves = models.compile(INVENTORY)
    found = align_edits(PhoneLattice.string(symbols), edits, reference(1, 2), posteriors=True)
    assert found.cost == pytest.approx(-np.log(total), abs=1e-3)
    states = metamodels.expected_state_counts([found], edits, moves, INVENTORY)
    events = {1: (Event.BEFORE, Event.BEFORE_AGAIN), 2: (Event.CENTRAL,), 3: (Event.AFTER, Event.AFTER_AGAIN)}
    for (phone, state, outcome), mass in expected.items():
        count = sum(states.matrix(event, INVENTORY)[phone, outcome] for event in events[state])
        assert count == pytest.approx(mass / total, abs=0.01)


@pytest.mark.parametrize("method", ["wfst", "metamodel", "extended"])
def test_the_openfst_file_scores_as_the_model_does(method):
    rng = np.random.default_rng(2)
    edits = Estimator(INVENTORY).transducer(Speaker(random_counts(rng)), Settings(method))
    fst = to_fst(edits)
    labels = list(
        zip(fst.src.tolist(), *(fst.arcs[name].tolist() for name in ("ilabel", "olabel", "weight")))
    )
    assert len(set(labels)) == len(labels)
    for heard, intended in [
        ([0], [1, 2]),
        ([2, 4], [3]),
        *((rng.integers(6, size=4), [1, 5, 2]) for _ in range(5)),
    ]:
        left, right = (
            kaldifst.make_linear_acceptor([int(k) for k in s]) for s in (np.add(heard, 1), intended)
        )
        left = kaldifst.compose(left, to_kaldifst(fst))
        kaldifst.arcsort(left, "olabel")
        expected = align_edits(PhoneLattice.string(heard), edits, reference(*intended)).cost
        assert openfst_best_cost(kaldifst.compose(left, right)) == pytest.approx(expected, abs=1e-3)


def test_nmf_completes_a_matrix_from_speakers_of_the_same_kind():
    rng = np.random.default_rng(0)
    kinds = [0.7 * np.roll(np.eye(12), shift, axis=1) + 0.025 for shift in (0, 1)]

    def sample(kind, size):
        return np.array([rng.multinomial(size, row) for row in kinds[kind]], float)

    pool = [sample(index % 2, 200) for index in range(12)]
    independent, partial, full = normalised(sum(pool)), sample(1, 5), sample(1, 1000)
    partial[::3] = 0
    distance = nmf.weighted_distance(nmf.NmfCompleter(pool, independent).complete(partial), full)
    assert (
        distance < min(nmf.weighted_distance(other, full) for other in (normalised(partial), independent)) / 2
    )
