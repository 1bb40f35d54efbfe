"""Feature weighting, against the paper's formulas computed the slow way and against Kaldi."""

import itertools
import shutil

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import logsumexp
from scipy.stats import norm

from demo_fixtures import AM, ANSWERS, DEMO, LANG, answers_data, kaldi_matrices, synthetic_speech
from kaldi_ec import KaldiEcError
from kaldi_ec.adapt.units import Units, make_units
from kaldi_ec.adapt.weights import paper
from kaldi_ec.adapt.weights.overlap import overlaps, uncertainty
from kaldi_ec.adapt.weights.reweight import reweight
from kaldi_ec.am.likelihoods import GaussianScorer
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_table, read_yaml
from kaldi_ec.models.model_dir import read_gmm_model, write_gmm_model
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.stages.align import align
from kaldi_ec.stages.make_graph import make_graph
from kaldi_ec.stages.recognize import recognize
from kaldi_ec.stages.weight_features import weight_features

MODEL = read_gmm_model(AM / "final.mdl")
UNITS = make_units(MODEL.transitions, MODEL.mixtures.num_pdfs, Lang(LANG).bases)
FRAMES = next(iter(kaldi_matrices(ANSWERS / "feats.ark").values()))[::20]


def weighted_formula(weights, background):
    """Log-likelihoods of FRAMES for weights by pdf."""
    mixtures = MODEL.mixtures
    terms = norm.logpdf(FRAMES[:, None], mixtures.means, np.sqrt(mixtures.variances))
    power = weights[mixtures.pdf]
    scores = np.log(mixtures.weights) + (power * terms).sum(axis=2)
    if background:
        mean = np.average(mixtures.means, 0, mixtures.weights)
        variance = np.average(mixtures.variances + mixtures.means**2, 0, mixtures.weights) - mean**2
        scores += norm.logpdf(FRAMES, mean, np.sqrt(variance)) @ (power == 0).T
    return np.array([logsumexp(scores[:, a:b], axis=1) for a, b in itertools.pairwise(mixtures.first)]).T


def stored_weights(folder):
    rows = read_table(folder / "feature_weights.tsv")
    assert rows.pop("unit") == [str(feature) for feature in range(39)]
    return list(rows), np.array(list(rows.values()), float)


def plain_units(count):
    names = list("abcdefgh"[:count])
    return Units(names, names, np.eye(count), np.arange(count), np.ones((1, count)))


def test_the_evolution_follows_the_transitions():
    model = MODEL.transitions
    phones = Lang(LANG).phones
    is_k = np.array([phones[phone].startswith("K_") for phone in model.phone])
    stay = [
        np.exp(model.log_probs[is_k & model.is_self_loop & (model.hmm_state == s)]).mean() for s in range(3)
    ]
    evolution = UNITS.evolution[:, UNITS.unit_of_state == UNITS.names.index("K")]
    third_frame = [stay[0] ** 2, (1 - stay[0]) * (stay[0] + stay[1]), (1 - stay[0]) * (1 - stay[1])]
    np.testing.assert_allclose(evolution[2], third_frame, rtol=1e-5)
    np.testing.assert_allclose(evolution.sum(axis=0), 1 / (1 - np.array(stay)), rtol=1e-2)


@pytest.mark.parametrize("feature", [0, 5, 38])
def test_overlaps_match_the_papers_trapezoid_rule(feature):
    mixtures = MODEL.mixtures
    x = np.linspace(-100, 100, 20001)
    ours = overlaps(mixtures, UNITS, [feature])[0]
    chosen = [UNITS.names.index(p) for p in ("AA", "AO", "S", "SIL")]
    densities = {}
    for unit in chosen:
        states = UNITS.unit_of_state == unit
        share = UNITS.state_pdfs[states][:, mixtures.pdf] * mixtures.weights
        used = share.any(axis=0)
        curves = norm.pdf(
            x, mixtures.means[used, feature, None], mixtures.variances[used, feature, None] ** 0.5
        )
        densities[unit] = UNITS.evolution[:, states] @ share[:, used] @ curves
    for i, j in itertools.product(chosen, chosen):
        assert ours[i, j] == pytest.approx(
            trapezoid(np.minimum(densities[i], densities[j]), x).sum(), abs=1e-3
        )


def test_features_beyond_the_papers_range_are_not_cut_off():
    means = np.float32([[1000], [1100]])
    precisions = np.float32([[1 / 2500], [1 / 2500]])
    mixtures = Mixtures(np.arange(3), np.ones(2, np.float32), means * precisions, precisions)
    assert uncertainty(mixtures, plain_units(2))[0, 0, 1] == pytest.approx(2 * norm.cdf(-1), abs=1e-3)


# [feature, unit, unit]. Unit 0 is nearest to 1, then 2, then 3.
TABLE = np.ones((3, 4, 4))
TABLE[:, 0, 1:] = [[0.9, 0.1, 0.2], [0.5, 0.8, 0.1], [0.4, 0.9, 0.1]]


def test_algorithm_1_by_hand():
    inverse = 1 / np.array([0.5, 0.65, 0.65])
    mean = paper.mean_uncertainty(TABLE, plain_units(4), 2)
    np.testing.assert_allclose(paper.weights_from(mean)[0], 3 * inverse / inverse.sum())
    # Two competitors hold 0.252 of 0.254 of the overall uncertainty, and one alone is not enough.
    np.testing.assert_allclose(paper.mean_uncertainty(TABLE, plain_units(4), 0)[0], mean[0])
    for weighting in paper.WEIGHTINGS:
        weights = paper.weights_from(paper.mean_uncertainty(TABLE, plain_units(4), 1), weighting)
        assert paper.without_weakest(weights, 2)[0].tolist() == [0, 0, 1]


def test_algorithm_2_turns_to_the_rival_that_a_removal_brings_nearest():
    assert [paper.greedy_removal(TABLE, plain_units(4), k)[0].tolist() for k in (1, 2)] == [
        [0, 1, 1],
        [0, 1, 0],
    ]


def test_algorithm_3_by_hand():
    errors = paper.error_rates([("ab", "db"), ("ab", "ab"), ("aab", "adb"), ("b", "b")], plain_units(4))
    assert errors[0].tolist() == [0, 0, 0, 0.5] and not errors[1:].any()
    mean = paper.mean_uncertainty(TABLE, plain_units(4), 1, errors)
    np.testing.assert_allclose(mean[0], np.sqrt(0.5 * np.array([0.2, 0.1, 0.1])))


def test_the_dtw_path_is_the_cheapest_at_the_papers_costs():
    def paths(i, j):
        steps = [(i - a, j - b) for a, b in ((1, 1), (1, 0), (0, 1)) if a <= i and b <= j]
        return [[*path, (i, j)] for step in steps for path in paths(*step)] or [[(0, 0)]]

    rng = np.random.default_rng(0)
    for _ in range(60):
        ref, hyp = (rng.choice(list("abc"), rng.integers(1, 6)).tolist() for _ in range(2))
        every = paths(len(ref) - 1, len(hyp) - 1)
        costs = [
            sum(4 * (ref[i] != hyp[j]) for i, j in path)
            + sum(2 * (a[1] == b[1]) + (a[0] == b[0]) for a, b in itertools.pairwise(path))
            for path in every
        ]
        assert costs[every.index(paper.warp(ref, hyp))] == min(costs)


def test_a_shared_pdf_takes_the_mean_and_its_sharers_are_no_rivals():
    shares = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 2], [0, 0, 0, 2]]) / 2
    units = Units(list("abcd"), list("abcd"), shares, np.arange(4), np.ones((1, 4)))
    assert units.separable[0].tolist() == [False, True, True, True] and not units.separable[2, 3]
    weights = np.array([[2, 1, 0.5], [1, 3, 0.5], [1, 1, 1], [1, 1, 1]])
    assert units.of_pdfs(weights)[:3].tolist() == [[2, 1, 0.5], [1.5, 2, 0.5], [1, 3, 0.5]]
    masks = np.array([[0.0, 0, 1, 1], [1, 0, 0, 1], [1, 1, 0, 0], [1, 1, 0, 0]])
    assert units.of_pdfs(masks)[1].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("remove", "background"), [(0, True), (5, True), (38, True), (5, False), (30, False)]
)
def test_the_rewrite_is_exact_and_removed_features_are_not_scored(remove, background):
    rng = np.random.default_rng(remove)
    weights = rng.uniform(0.3, 2, (len(UNITS), 39))
    weights = UNITS.of_pdfs(weights * paper.without_weakest(weights, remove))
    mixtures, offset = reweight(MODEL.mixtures, weights, background)
    assert (offset > 0) == (remove == 30)
    scorer = GaussianScorer(mixtures)
    np.testing.assert_allclose(scorer(FRAMES) + offset, weighted_formula(weights, background), rtol=1e-3)
    assert scorer.multiplications <= len(mixtures.weights) * (79 if remove < 30 else 50)


def test_a_feature_that_all_phones_lack_costs_nothing():
    weights = np.ones((MODEL.mixtures.num_pdfs, 39))
    weights[:, [3, 20]] = 0
    scorer = GaussianScorer(reweight(MODEL.mixtures, weights)[0])
    assert scorer.multiplications == len(MODEL.mixtures.weights) * (2 * 37 + 1)
    np.testing.assert_allclose(scorer(FRAMES), weighted_formula(weights, True), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        "--algorithm 1 --rivals 0 --per-state true --weighting exponential",
        "--algorithm 2 --remove 5 --background false",
        "--algorithm 3 --remove 3 --data data",
    ],
)
def test_kaldi_scores_the_written_models_by_the_formula(kaldi, tmp_path, options):
    answers_data(tmp_path / "data")
    kaldi(f"'{DEMO.parents[2]}/steps_ec/weight_features.sh' {options} '{LANG}' '{AM}' out")
    kaldi(f"gmm-compute-likes out/final.mdl 'ark:{ANSWERS}/feats.ark' ark:likes")
    units = make_units(MODEL.transitions, MODEL.mixtures.num_pdfs, Lang(LANG).bases, "per-state" in options)
    names, weights = stored_weights(tmp_path / "out")
    assert names == units.names and (weights != 1).any(axis=1).all()
    expected = weighted_formula(units.of_pdfs(weights), "false" not in options)
    np.testing.assert_allclose(
        next(iter(kaldi_matrices(tmp_path / "likes").values()))[::20], expected, rtol=1e-3
    )


def test_a_text_model_and_its_alimdl_stay_in_step(cli, tmp_path):
    am = shutil.copytree(AM, tmp_path / "am")
    for name in ("final.mdl", "final.alimdl"):
        write_gmm_model(am / name, MODEL, binary=False)
    before = (am / "final.mdl").read_bytes()
    assert "unchecked" in cli("weight-features", LANG, am, tmp_path / "out").stderr
    after = (tmp_path / "out" / "final.mdl").read_bytes()
    assert (
        after == (tmp_path / "out" / "final.alimdl").read_bytes() != before == (am / "final.mdl").read_bytes()
    )
    assert after.startswith(b"<TransitionModel>")
    np.testing.assert_allclose(stored_weights(tmp_path / "out")[1].mean(axis=1), 1, atol=1e-5)


def test_algorithm_3_changes_only_the_phones_that_were_misheard(tmp_path):
    data = answers_data(tmp_path / "data")
    (data / "text").write_text("synth01-test-000 the cat.\n")
    (tmp_path / "phones").write_text("synth01-test-000 SIL DH AH0 T AE T\n")
    weight_features(lang=LANG, am=AM, out_am=tmp_path / "1", algorithm=1)
    weight_features(
        lang=LANG, am=AM, out_am=tmp_path / "3", algorithm=3, data=data, phones=tmp_path / "phones"
    )
    (names, one), (_, three) = (stored_weights(tmp_path / name) for name in "13")
    assert [name for name, a, b in zip(names, one, three) if (a != b).any()] == ["K"]


def test_auto_learns_to_distrust_a_spoilt_feature(tmp_path_factory, tmp_path):
    """The model's means of one feature are shuffled; the speech is synthetic and unimpaired."""
    speech = synthetic_speech(tmp_path_factory)
    am = shutil.copytree(AM, tmp_path / "am")
    old = MODEL.mixtures
    means = old.means.copy()
    precisions = old.inv_vars.copy()
    means[:, 7] = np.random.default_rng(0).normal(0, 2 * means[:, 7].std(), old.num_pdfs)[old.pdf]
    precisions[:, 7] *= 6
    spoilt = Mixtures(old.first, old.weights, (means * precisions).astype(np.float32), precisions)
    write_gmm_model(am / "final.mdl", type(MODEL)(MODEL.transitions, spoilt))
    weight_features(lang=LANG, am=am, out_am=tmp_path / "out", data=speech / "train")
    assert stored_weights(tmp_path / "out")[1].mean(axis=0).argmin() == 7
    make_graph(lang=LANG, am=am, graph=tmp_path / "graph")
    truth = read_table(speech / "commands_test" / "text")
    errors = []
    for model in (am, tmp_path / "out"):
        recognize(graph=tmp_path / "graph", am=model, data=speech / "commands_test", out=model / "decode")
        errors.append(
            sum(count_errors(truth[u], w).total for u, w in read_table(model / "decode" / "text").items())
        )
    assert errors[1] < errors[0] / 2
    curve = (tmp_path / "out" / "feature_weights_curve.tsv").read_text().splitlines()
    assert curve[1].startswith("unit\tinf\t") and sum(line.endswith("\t1") for line in curve) == 1


@pytest.mark.parametrize("utterances", [1, 3])
def test_auto_keeps_the_model_when_the_evidence_is_thin(tmp_path, utterances):
    data = answers_data(tmp_path / "data")
    am = shutil.copytree(AM, tmp_path / "am")
    shutil.copy(am / "final.mdl", am / "final.alimdl")
    (data / "utt2spk").write_text("".join((data / "utt2spk").read_text().splitlines(True)[:utterances]))
    weight_features(lang=LANG, am=am, out_am=tmp_path / "out", data=data, speaker="synth01")
    assert (tmp_path / "out" / "final.mdl").read_bytes() == (AM / "final.mdl").read_bytes()
    assert read_yaml(tmp_path / "out" / "feature_weights.yaml")["chosen"] == "unit weights"


def test_auto_removes_as_many_features_as_asked(tmp_path):
    data = answers_data(tmp_path / "data")
    (data / "text").write_text("synth01-test-000\nsynth01-test-001 THE GNU\nsynth01-test-002 THE CAT\n")
    weight_features(lang=LANG, am=AM, out_am=tmp_path / "out", data=data, remove=4)
    assert set((stored_weights(tmp_path / "out")[1] == 0).sum(axis=1)) == {4}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"remove": 39}, "final.mdl: has 39 features.*below 39"),
        ({"algorithm": 2}, "--remove"),
        ({"algorithm": 3}, "--data"),
        ({"algorithm": 4}, "auto, 1, 2 or 3"),
        ({"weighting": "square"}, "--weighting"),
        ({"data": ANSWERS / "data", "speaker": "nobody"}, "utt2spk: has no speaker nobody.*synth01"),
        ({"out_am": None}, "would replace the input"),
    ],
)
def test_refusals(tmp_path, options, message):
    am = shutil.copytree(AM, tmp_path / "am")
    with pytest.raises(KaldiEcError, match=message):
        weight_features(
            lang=LANG, am=am, **options | {"out_am": am if "out_am" in options else tmp_path / "out"}
        )
    assert [entry.name for entry in tmp_path.iterdir()] == ["am"]
    assert (am / "final.mdl").read_bytes() == (AM / "final.mdl").read_bytes()


def test_fmllr_does_not_stretch_the_features_that_weigh_little(tmp_path):
    data = answers_data(tmp_path / "data")
    out = tmp_path / "out"
    weight_features(lang=LANG, am=AM, out_am=out, algorithm=1)
    weights = np.ones((MODEL.mixtures.num_pdfs, 39))
    weights[:, 3] = 0.05
    write_gmm_model(out / "final.mdl", type(MODEL)(MODEL.transitions, reweight(MODEL.mixtures, weights)[0]))
    spreads = []
    for model in (AM, out):
        align(data=data, lang=LANG, am=model, out_ali=tmp_path / "ali", fmllr=True)
        spreads.append((FRAMES @ kaldi_matrices(tmp_path / "ali" / "trans.1")["synth01"][3, :39]).std())
    assert spreads[1] == pytest.approx(spreads[0], rel=0.15)
