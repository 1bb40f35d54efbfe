"""Grafting pronunciations into HCL, and preparing it for a large grammar. OpenFst is the judge."""

import itertools
import math
import shutil

import kaldifst
import numpy as np
import pytest

from demo_fixtures import AM, CHAIN, LANG, VOSK
from kaldi_ec.formats.fst import Fst, from_kaldifst, to_kaldifst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.graph.hclg import compile_hcl, word_graph
from kaldi_ec.graph.lexicon_fst import LexiconSkeleton, WordPath, with_pronunciations
from kaldi_ec.graph.lookahead import lookahead_labels, sentence_cost
from kaldi_ec.models.lang_files import write_lang
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.graphs import ComposedGraphs
from oracles import openfst_best_cost
from test_online import WORDS, random_ngram

# A word, its phones, and its cost beyond that of the word's own pronunciation.
VARIANTS = {
    "a new ending": [("CAT", "K_B AE_I D_E", 1.5)],
    "a new beginning": [("CAT", "G_B IY_I T_E", 0.5)],
    "a first phone that begins no word": [("CAT", "NG_B AE_I T_E", 0.5)],
    "another word's phones": [("CAT", "B_B AE_I T_E", 0.0)],
    "a longer form": [("TAKING", "T_B EY_I K_I IH_I NG_I K_E", 2.0)],
    "a shorter form": [("BAKING", "B_B EY_I K_E", 1.0)],
    "a last phone that ends no word": [("CAT", "K_B AE_E", 1.0)],
    "one phone": [("THE", "AH_S", 0.25)],
    "several that share new states": [
        ("CAT", "G_B IY_I T_E", 0.5),
        ("CAP", "G_B IY_I P_E", 3.0),
        ("CAN", "G_B IY_I T_E", 1.0),
    ],
}
NEIGHBOURS = ("KEY", "EIGHT")


def sentence_paths(graph, model, labels):
    """The least cost of each way to say a sentence, as transition-ids with at most one self-loop in all."""
    part = from_kaldifst(kaldifst.compose(graph, kaldifst.make_linear_acceptor(list(labels))))
    found = {}
    waiting = [(part.start, (), 0.0, False)]
    while waiting:
        state, tids, cost, has_looped = waiting.pop()
        if part.final[state] < math.inf:
            found[tids] = min(cost + float(part.final[state]), found.get(tids, math.inf))
        for tid, _, weight, target in part.arcs[part.first[state] : part.first[state + 1]].tolist():
            if not 0 < tid <= model.num_ids:  # an epsilon, or a disambiguation symbol
                waiting.append((target, tids, cost + weight, has_looped))
            elif not model.is_self_loop[tid]:
                waiting.append((target, (*tids, tid), cost + weight, has_looped))
            elif not has_looped:
                waiting.append((target, (*tids, tid), cost + weight, True))
    return found


def searchable(graph):
    return to_kaldifst(graph.sorted_by("olabel"))


def pronunciations(graphs, entries):
    lang = graphs.lang
    usual = {path.word: path.cost for path in graphs.lexicon[1]}
    found = []
    for name, phones, extra in entries:
        word = lang.word_ids[name]
        found.append(
            Pronunciation(word, tuple(lang.phone_ids[p] for p in phones.split()), usual[word] + extra)
        )
    return found


def demo_lang(out):
    """The demo's lang dir, but pauses are rarer, and KEY may also sound like SEA."""
    lang = Lang(LANG)
    skeleton, junctions = LexiconSkeleton.usual(
        lang.optional_silence, 0.2, max(lang.disambig), (lang.phone_ids["#0"], lang.word_ids["#0"])
    )
    paths = [WordPath(each.word, each.phones, 0.0, junctions) for each in lang.pronunciations]
    homophone = WordPath(
        lang.word_ids["KEY"], (lang.phone_ids["S_B"], lang.phone_ids["IY_E"]), 0.0, junctions
    )
    write_lang(out, lang, skeleton, [*paths, homophone])
    return Lang(out)


@pytest.fixture(scope="module", params=["Kaldi dir", "Vosk folder"])
def graphs(request, tmp_path_factory):
    """The Vosk folder's HCL was made by Kaldi, and has disambiguation symbols and a loop for back-off."""
    home = tmp_path_factory.mktemp("graphs")
    if request.param == "Kaldi dir":
        return ComposedGraphs.of_lang(demo_lang(home / "lang"), ModelDir(CHAIN).hmms)
    folder = shutil.copytree(VOSK, home / "vosk")
    shutil.copy(LANG / "phones.txt", folder / "graph")
    return BaseDirs.given(folder, None, None, home).large_graphs()


@pytest.mark.parametrize("case", VARIANTS)
def test_a_grafted_hcl_has_the_paths_and_costs_of_one_compiled_with_the_variants(graphs, case):
    lang = graphs.lang
    model = graphs.hmms.transitions
    variants = pronunciations(graphs, VARIANTS[case])
    variation = graphs.variation(variants)
    assert variation.compiled is None
    composition = graphs.graph(variation)
    label_of = {word: label for label, word, *_ in composition.grammar[1].tolist()}
    ours = searchable(composition.hcl)
    compiled = searchable(compile_hcl(*with_pronunciations(*graphs.lexicon, variants), lang, graphs.hmms))
    words = sorted({*(each.word for each in variants), *(lang.word_ids[name] for name in NEIGHBOURS)})
    for sentence in itertools.product(words, repeat=2):
        found = sentence_paths(ours, model, map(label_of.get, sentence))
        wanted = sentence_paths(compiled, model, sentence)
        names = [lang.words[word] for word in sentence]
        assert found.keys() == wanted.keys(), names
        assert max(abs(found[tids] - cost) for tids, cost in wanted.items()) < 0.01, names


def test_a_triphone_model_takes_no_grafts():
    graphs = ComposedGraphs.of_lang(Lang(LANG), ModelDir(AM).hmms)
    variants = pronunciations(graphs, VARIANTS["a new ending"])
    assert len(graphs.variation(variants).compiled.arcs) > len(graphs.compiled.arcs)


@pytest.mark.parametrize("seed", range(10))
def test_a_sentence_costs_what_its_best_path_through_the_grammar_does(seed):
    rng = np.random.default_rng(seed)
    grammar = random_ngram(rng)
    for length in range(6):
        words = rng.integers(1, WORDS, length).tolist()
        paths = kaldifst.compose(searchable(grammar), kaldifst.make_linear_acceptor(words))
        assert sentence_cost(grammar, words) == pytest.approx(openfst_best_cost(paths), abs=1e-4)
    assert sentence_cost(grammar, [1, WORDS, 2]) == math.inf


def test_the_graph_of_a_transcript_has_the_costs_that_it_has_in_hclg():
    lang = Lang(LANG)
    hmms = ModelDir(CHAIN).hmms
    hclg = searchable(word_graph(lang, hmms))
    graphs = ComposedGraphs.of_lang(lang, hmms)
    for sentence in ("THE CAT", "CAT THE", "NINE"):
        words = [lang.word_ids[name] for name in sentence.split()]
        found = sentence_paths(searchable(graphs.transcript_graph(words)), hmms.transitions, words)
        assert found == pytest.approx(sentence_paths(hclg, hmms.transitions, words), abs=0.02)
    assert graphs.transcript_graph([lang.word_ids["THE"], -1]) is None


def test_lookahead_labels_make_neighbours_of_the_words_that_begin_alike():
    """A tree of spellings, whose word ids are shuffled. The words below a state must make one interval."""
    spellings = list(itertools.product([1, 2, 3], repeat=3))
    unspelled = 3
    num_words = 1 + len(spellings) + unspelled
    word_of = dict(zip(spellings, (1 + np.random.default_rng(0).permutation(num_words - 1)).tolist()))
    beginnings = sorted({spelling[:size] for spelling in spellings for size in range(3)})
    state = {beginning: number for number, beginning in enumerate(beginnings)}
    arcs = [(state[each[:-1]], state[each], each[-1], 0, 0.0) for each in beginnings[1:]]
    arcs += [(state[spelling[:-1]], 0, spelling[-1], word, 0.0) for spelling, word in word_of.items()]
    labels = lookahead_labels(Fst.from_arcs(arcs, {0: 0.0}), num_words)
    assert labels[0] == 0
    assert sorted(labels) == list(range(num_words))
    for beginning in beginnings:
        below = [
            labels[word] for spelling, word in word_of.items() if spelling[: len(beginning)] == beginning
        ]
        assert max(below) - min(below) + 1 == len(below), beginning
