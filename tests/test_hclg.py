"""Graph building, against Kaldi's graphs and OpenFst's shortest paths."""

import shutil

import kaldifst
import numpy as np
import pytest

from demo_fixtures import AM, ANSWERS, LANG
from kaldi_ec import KaldiEcError
from kaldi_ec.data.bigram_source import read_phone_bigram
from kaldi_ec.formats.fst import Fst, from_kaldifst, read_fst, to_kaldifst, write_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.graph.optimize import GraphError, determinize_fst, push, remove_local_epsilons
from kaldi_ec.stages.make_graph import make_graph


def random_inputs(fst, rng):
    state, labels = fst.start, []
    while np.isinf(fst.final[state]) or (rng.random() < 0.5 and fst.first[state] < fst.first[state + 1]):
        arc = fst.arcs[rng.integers(fst.first[state], fst.first[state + 1])]
        state, labels = arc["dst"], labels + [int(arc["ilabel"])] * bool(arc["ilabel"])
    return labels


def best(fst, labels):
    """OpenFst's best output and cost for a string of input labels."""
    found = kaldifst.compose(kaldifst.make_linear_acceptor(labels), fst, match_side="right")
    assert found.num_states, labels
    path = from_kaldifst(kaldifst.shortest_path(found))
    return sorted(path.arcs["olabel"][path.arcs["olabel"] > 0]), path.arcs["weight"].sum() + path.final.min()


def assert_equivalent(one, other, tolerance, paths=25):
    rng = np.random.default_rng(0)
    pair = [to_kaldifst(fst.sorted_by("ilabel")) for fst in (one, other)]
    for source in (one, other) * paths:
        labels = random_inputs(source, rng)
        (words, cost), (other_words, other_cost) = (best(fst, labels) for fst in pair)
        assert words == other_words
        assert cost == pytest.approx(other_cost, abs=tolerance, rel=tolerance / 50)


def test_our_graph_is_kaldis(cli, tmp_path):
    done = cli("make-graph", LANG, AM, tmp_path / "a graph")
    ours, theirs = read_fst(tmp_path / "a graph" / "HCLG.fst"), read_fst(ANSWERS / "HCLG.fst")
    assert_equivalent(ours, theirs, 0.05)
    assert len(ours.arcs) <= 1.05 * len(theirs.arcs)
    assert f"HCLG: {ours.num_states} states" in done.stderr
    assert (tmp_path / "a graph" / "phones" / "word_boundary.int").exists()


CHAIN = """<Topology> <TopologyEntry> <ForPhones> {} </ForPhones>
<State> 0 <ForwardPdfClass> 0 <SelfLoopPdfClass> 1 <Transition> 0 0.6 <Transition> 1 0.4 </State>
<State> 1 </State> </TopologyEntry> </Topology>"""
RETURNING = """<Topology> <TopologyEntry> <ForPhones> {} </ForPhones>
<State> 0 <PdfClass> 0 <Transition> 1 0.7 <Transition> 2 0.3 </State>
<State> 1 <PdfClass> 1 <Transition> 0 0.2 <Transition> 1 0.5 <Transition> 2 0.3 </State>
<State> 2 </State> </TopologyEntry> </Topology>"""


@pytest.mark.parametrize(("topology", "scale"), [(CHAIN, 1.0), (RETURNING, 0.1)], ids=["chain", "returning"])
def test_other_topologies_match_mkgraph(kaldi, tmp_path, topology, scale):
    shutil.copytree(LANG, tmp_path / "lang")
    (tmp_path / "topo").write_text(
        topology.format(" ".join(map(str, read_transition_model(AM / "final.mdl").topology)))
    )
    kaldi("mkdir am; gmm-init-mono topo 3 am/final.mdl am/tree")
    kaldi(f"utils/mkgraph.sh --self-loop-scale {scale} lang am theirs")
    make_graph(lang=LANG, am=tmp_path / "am", graph=tmp_path / "ours")
    assert_equivalent(*(read_fst(tmp_path / name / "HCLG.fst") for name in ("ours", "theirs")), 0.05)


def test_the_golden_chain_model_matches_mkgraph(kaldi, packs, tmp_path):
    (tmp_path / "am").mkdir()
    shutil.copyfile(packs / "golden" / "chain_topology.mdl", tmp_path / "am" / "final.mdl")
    shutil.copyfile(packs / "golden" / "chain_topology.tree", tmp_path / "am" / "tree")
    kaldi(f"cp -r '{packs}/ocean/data/lang' lang; chmod -R u+w lang")
    kaldi("utils/mkgraph.sh --self-loop-scale 1.0 lang am theirs")
    make_graph(lang=tmp_path / "lang", am=tmp_path / "am", graph=tmp_path / "ours")
    assert_equivalent(*(read_fst(tmp_path / name / "HCLG.fst") for name in ("ours", "theirs")), 0.05, 10)


@pytest.mark.parametrize("step", [push, remove_local_epsilons])
def test_optimizing_keeps_every_cost(step):
    rng = np.random.default_rng(2)
    for _ in range(30):
        arcs = [
            (s, s + 1 if not k else rng.integers(9), *rng.integers(0, 3, 2), rng.uniform(0.1, 3))
            for s in range(8)
            for k in range(rng.integers(1, 3))
        ]
        fst = Fst.from_arcs(arcs, {8: 0.5, int(rng.integers(8)): 1.0})
        assert_equivalent(fst, step(fst), 1e-3, 4)


def test_pushing_evens_out_the_mass():
    fst = push(Fst.from_arcs([(0, 1, 1, 1, 0), (0, 2, 2, 2, 3), (1, 2, 1, 1, 5), (1, 0, 3, 3, -1)], {2: 2}))
    mass = np.bincount(fst.src, np.exp(-fst.arcs["weight"]), 3) + np.exp(-fst.final)
    assert np.ptp(np.log(mass)) < 2e-3


@pytest.mark.parametrize("second_loop", [(2, 2, 2, 2, 2.0), (2, 2, 2, 3, 1.0)], ids=["weights", "strings"])
def test_a_runaway_determinization_stops(second_loop):
    arcs = [(0, 1, 1, 1, 0), (0, 2, 1, 1, 1), (1, 1, 2, 2, 1), second_loop, (1, 3, 3, 3, 0), (2, 3, 4, 4, 0)]
    with pytest.raises(GraphError, match=r"limit of 2004 states, \d+ MB or \d+ s"):
        determinize_fst(Fst.from_arcs(arcs, {3: 0}), max_growth=1)


def test_bad_inputs_are_named(tmp_path):
    lang, am = shutil.copytree(LANG, tmp_path / "lang"), shutil.copytree(AM, tmp_path / "am")
    words, phones = Lang(LANG).word_ids, Lang(LANG).phone_ids
    homophones = [(0, 0, phones["AH_S"], words[word], 0) for word in ("THE", "CAT", "HAT")]
    write_fst(lang / "L_disambig.fst", Fst.from_arcs(homophones, {0: 0}))
    with pytest.raises(KaldiEcError, match=r"lang: .*same phones.*disambiguation"):
        make_graph(lang=lang, am=am, graph=tmp_path / "graph")
    (am / "tree").write_text("ContextDependency 1 0 ToPdf CE 3 EndContextDependency")
    with pytest.raises(KaldiEcError, match="tree: does not fit"):
        make_graph(lang=LANG, am=am, graph=tmp_path / "graph")
    assert not (tmp_path / "graph").exists()


@pytest.mark.parametrize("source", [ANSWERS, ANSWERS / "data"], ids=["alignments", "transcripts"])
def test_the_phone_bigram_is_normalised_smoothed_and_keeps_word_positions(source):
    lang = Lang(LANG)
    fst = read_phone_bigram(source, lang, read_transition_model(AM / "final.mdl"))
    mass = np.bincount(fst.src, np.exp(-fst.arcs["weight"]), fst.num_states) + np.exp(-fst.final)
    np.testing.assert_allclose(mass[np.unique(fst.arcs["dst"])], 1, atol=1e-5)
    cost = {(lang.phones[a], lang.phones[arc["olabel"]]): arc["weight"] for a, arc in zip(fst.src, fst.arcs)}
    assert cost["DH_B", "AH_E"] < 0.5 < 3 < cost["DH_B", "OY_E"]
    assert ("DH_B", "K_B") not in cost
