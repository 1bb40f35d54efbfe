"""The online search and what feeds it, against OpenFst and against the work on whole utterances."""

from dataclasses import replace
from itertools import pairwise

import kaldifst
import numpy as np
import pytest

from demo_fixtures import ANSWERS, CHAIN, kaldi_matrices
from kaldi_ec.am.nnet3 import layers
from kaldi_ec.am.nnet3.descriptors import parse_descriptor
from kaldi_ec.am.nnet3.network import Network, Node
from kaldi_ec.am.nnet3.stream import BlockPlan, NetworkStream
from kaldi_ec.formats.fst import Fst, from_kaldifst, read_fst, to_kaldifst
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.search import online
from kaldi_ec.search.composition import Composition
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.online import OnlineSearch, SearchSpace
from kaldi_ec.search.paths import best_path, nbest
from kaldi_ec.search.viterbi import Beams, Viterbi
from test_networks import add_extractor

WORDS, TIDS = 9, 5


def random_lexicon(rng):
    """A word's label may come anywhere in it. Label ``TIDS + 1`` is a disambiguation symbol."""
    arcs, size = [], 1
    for word in [*range(1, WORDS + 1), *rng.integers(1, WORDS + 1, 3)]:
        tids, state = [*rng.integers(1, TIDS + 1, rng.integers(1, 4)), TIDS + 1], 0
        labelled = rng.integers(len(tids))
        for at, tid in enumerate(tids):
            target = size if at + 1 < len(tids) else 0
            arcs.append((state, target, tid, word * (at == labelled), rng.uniform(0, 1)))
            arcs += [(target, target, tid, 0, rng.uniform(0, 1))] * bool(target)
            state, size = target, size + 1
    return Fst.from_arcs(arcs, {0: 0.5})


def random_ngram(rng, states=7):
    """Each state backs off to an earlier one, perhaps at a gain. One word is never allowed."""
    arcs = [(state, rng.integers(state), 0, 0, rng.uniform(-0.5, 2)) for state in range(1, states)]
    for state in range(states):
        words = range(1, WORDS) if not state else rng.choice(WORDS - 1, 3, replace=False) + 1
        arcs += [(state, rng.integers(states), word, word, rng.uniform(0, 4)) for word in words]
    return replace(Fst.from_arcs(arcs, {0: 2.0, 3: 0.1}), start=states - 1)


def sentences(lattice, beams):
    lattice = determinize(lattice, 1 / beams.acwt, beams.lattice_beam)
    cost = lattice.costs(1 / beams.acwt)
    return {
        tuple(lattice.words(path)): cost[path].sum()
        for path in nbest(lattice, cost, 30, beams.lattice_beam - 0.01)
    }


def searched(space, scores, beams):
    (search := OnlineSearch(space, beams)).advance(scores)
    return search.finish()[0]


@pytest.mark.parametrize("seed", range(25))
def test_composing_on_the_fly_gives_the_sentences_of_openfsts_composition(seed, monkeypatch):
    rng, beams, column = np.random.default_rng(seed), Beams(1000, 3, 10**6, 1.0), np.arange(TIDS + 1)
    monkeypatch.setattr(online, "_PRUNE_AFTER_LINKS", 16)  # so that it prunes, and runs out of room
    lexicon, grammar = random_lexicon(rng), random_ngram(rng)
    sides = lexicon.sorted_by("olabel"), grammar.sorted_by("ilabel")
    whole = from_kaldifst(kaldifst.compose(*map(to_kaldifst, sides)))
    whole.arcs["ilabel"] %= TIDS + 1
    spaces = [
        SearchSpace(each, column) for each in (Composition.of(lexicon, grammar), Composition.whole(whole))
    ]
    for scores in rng.normal(0, 2, (2, 12, TIDS + 1)).astype(np.float32):
        wanted = sentences(Viterbi(whole, column).search(scores, beams)[0], beams)
        for space in spaces:
            assert wanted and sentences(searched(space, scores, beams), beams) == pytest.approx(
                wanted, abs=1e-3
            )


@pytest.mark.parametrize("seed", range(5))
def test_a_word_penalty_in_the_search_is_the_same_as_one_in_the_graph(seed):
    rng, beams, column = np.random.default_rng(seed), Beams(1000, 3, 10**6, 1.0), np.arange(TIDS + 1)
    sides = random_lexicon(rng).sorted_by("olabel"), random_ngram(rng).sorted_by("ilabel")
    graph = from_kaldifst(kaldifst.compose(*map(to_kaldifst, sides)))
    graph.arcs["ilabel"] %= TIDS + 1
    costly = replace(graph, arcs=graph.arcs.copy())
    costly.arcs["weight"][costly.arcs["olabel"] > 0] += 2.5
    scores = rng.normal(0, 2, (12, TIDS + 1)).astype(np.float32)
    wanted = sentences(Viterbi(costly, column).search(scores, beams)[0], beams)
    beams = beams._replace(word_penalty=2.5)
    space = SearchSpace(Composition.whole(graph), column)
    for found in (Viterbi(graph, column).search(scores, beams)[0], searched(space, scores, beams)):
        assert wanted and sentences(found, beams) == pytest.approx(wanted, abs=1e-3)


def test_a_grammar_that_does_not_back_off_is_refused():
    lexicon = random_lexicon(np.random.default_rng(0))
    for arcs in ([(0, 1, 0, 0, 0), (0, 2, 0, 0, 0)], [(0, 1, 0, 0, 1), (1, 0, 0, 0, 1)]):
        with pytest.raises(ValueError, match="backs off"):
            Composition.of(lexicon, Fst.from_arcs(arcs, {1: 0.0}))


def test_the_best_path_so_far_ends_as_the_batch_search_does():
    ((_, scores),), graph = kaldi_matrices(ANSWERS / "loglikes.ark").items(), read_fst(ANSWERS / "HCLG.fst")
    column, beams = np.maximum(ModelDir(ANSWERS.with_name("am")).model.transitions.pdf, 0), Beams()
    search, scores = OnlineSearch(SearchSpace(Composition.whole(graph), column), beams), np.array(scores)
    search.advance(scores[:50])
    assert len(search.best().tids) == 50
    search.advance(scores[50:])
    best, (theirs, _) = search.best(), Viterbi(graph, column).search(scores, beams)
    assert best.words == theirs.words(best_path(theirs, theirs.costs(12))) and best.final_relative_cost < 10
    assert sentences(search.finish()[0], beams) == pytest.approx(sentences(theirs, beams), abs=0.01)


def random_network(rng):
    def affine(name, reads, inputs):
        weights, bias = (rng.normal(0, 0.5, size).astype(np.float32) for size in ((4, inputs), 4))
        return Node(name, name, parse_descriptor(reads)), layers.Affine(inputs, weights, bias)

    a, b, c = rng.integers(-7, 8, 3)
    made = [
        affine("one", f"Append(Offset(input, {a}), input, ReplaceIndex(ivector, t, 0))", 8),
        affine("two", f"Append(Offset(one, {b}), Offset(one, 3))", 8),
        affine("output", f"Sum(Scale(0.5, one), Offset(two, {c}))", 4),
    ]
    return Network(tuple(node for node, _ in made), {node.name: layer for node, layer in made}, 3, 2)


@pytest.mark.parametrize("seed", range(12))
def test_a_network_gives_the_same_in_blocks(seed):
    rng, subsampling = np.random.default_rng(seed), 1 + seed % 3
    network = random_network(rng) if seed else ModelDir(CHAIN).network.network
    features = rng.normal(size=(50, network.dim + network.ivector_dim)).astype(np.float32)
    plan = BlockPlan(network, int(rng.integers(2, 9)), subsampling)
    stream = NetworkStream(plan)
    ours = np.concatenate([stream(features[: at + plan.needed], at) for at in range(0, 50, plan.length)])
    whole = network.forward(features, range(0, 50, subsampling)).output
    np.testing.assert_allclose(ours[: len(whole)], whole, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_features_do_not_depend_on_how_an_utterance_is_cut_up(tmp_path, seed):
    from kaldi_ec.models.nnet_dir import _extractor

    add_extractor(tmp_path / "ivector", rng := np.random.default_rng(seed))
    model = ModelDir(CHAIN).network
    extractor = _extractor(tmp_path, replace(model, network=replace(model.network, ivector_dim=4)))
    front_end = replace(ModelDir(CHAIN).neural_front_end, ivectors=extractor)
    raw = rng.normal(0, 20, (1500, 20)).astype(np.float32)
    state = None
    pieces = []
    for begin, end in pairwise(sorted({0, 1, 2, 30, *rng.integers(0, 1500, 40).tolist(), 1500})):
        features, state = front_end.span(raw[: end + front_end.lookahead], range(begin, end), None, state)
        pieces.append(features)
    np.testing.assert_allclose(np.concatenate(pieces), front_end(raw)[0], atol=2e-3)
