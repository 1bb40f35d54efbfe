"""The verifier's parts, against formulas, brute force and Kaldi."""

import kaldi_native_fbank as knf
import numpy as np
import pytest
from scipy.fft import dct
from scipy.special import expit, logsumexp, softmax
from scipy.stats import binom

from demo_fixtures import AM, ANSWERS, LANG
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.search.paths import nbest
from kaldi_ec.verify import fitting
from kaldi_ec.verify.calibration import LEVELS, Calibration, weigh
from kaldi_ec.verify.commands import Gate, dtw_distance
from kaldi_ec.verify.features import DIMENSIONS, PatternFrontEnd, filter_bank, frame_features
from kaldi_ec.verify.limits import ASSURANCE, limits_for, threshold
from kaldi_ec.verify.sausage import nbest_lattice, sausage
from kaldi_ec.verify.segments import WordSplitter, find_nbest
from kaldi_ec.verify.subspace import PRIOR_PATTERNS, Subspaces, paper_score
from oracles import random_lattice


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
def test_filter_bank_is_kaldis(rate):
    samples = np.random.default_rng(0).normal(0, 1000, rate // 3).astype(np.float32)
    options = knf.FbankOptions()
    options.frame_opts.samp_freq, options.frame_opts.dither = rate, 0
    options.frame_opts.window_type, options.mel_opts.num_bins = "hamming", 24
    theirs = knf.OnlineFbank(options)
    theirs.accept_waveform(rate, samples.tolist())
    expected = np.array([theirs.get_frame(frame) for frame in range(theirs.num_frames_ready)])
    assert np.log(filter_bank(samples, rate)) == pytest.approx(expected, abs=1e-3)


def test_local_features_are_the_cepstra_of_fitted_slopes():
    plane = np.random.default_rng(0).normal(12, 2, (7, 24))
    padded = np.pad(plane, 1, "edge")
    design = np.array([(time, band, 1) for time in (-1, 0, 1) for band in (-1, 0, 1)])
    patches = np.array([padded[3:6, band : band + 3].ravel() for band in range(24)])
    by_time, by_band, _ = dct(np.linalg.lstsq(design, patches.T, rcond=None)[0], norm="ortho")
    power = logsumexp(plane, axis=1)
    found = {kind: frame_features(np.exp(plane) - 1, kind)[3, :-1] for kind in DIMENSIONS}
    expected = [*by_time[1:13], by_band[0] * 2**0.5, *by_band[1:12], (power[4] - power[2]) / 2]
    assert found["local"] == pytest.approx(expected, abs=1e-4)
    assert found["mfcc"][:12] == pytest.approx(dct(plane[3], norm="ortho")[1:13], abs=1e-4)
    assert {kind: len(values) for kind, values in found.items()} == {
        "local": 25,
        "compressed": 12,
        "mfcc": 13,
    }


@pytest.mark.parametrize("frames", [1, 2, 3, 10, 37])
def test_a_segment_of_any_length_is_resampled_to_ten_frames(frames):
    values = np.random.default_rng(0).normal(size=(40, 13)).astype(np.float32)
    times = np.linspace(2, 1 + frames, 10)
    expected = np.array([np.interp(times, np.arange(40), column) for column in values.T[:12]]).T.ravel()
    front_end, segment = PatternFrontEnd("compressed", 8000, 0, None), np.array([[1, 2, frames]])
    assert front_end.patterns(values, segment)[0] == pytest.approx(
        expected / np.linalg.norm(expected), abs=1e-6
    )
    assert not front_end.patterns(0 * values, segment).any()


def unit_rows(rng, count, size=12):
    rows = rng.normal(size=(count, size))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def test_similarity_is_the_projection_on_the_leading_singular_vectors():
    rng = np.random.default_rng(0)
    classes, probes = [unit_rows(rng, 30), unit_rows(rng, 2)], unit_rows(rng, 5)
    subspaces = Subspaces.fit(np.array([rows.T @ rows / len(rows) for rows in classes]), 3)
    for phone, rows in enumerate(classes):  # the second spans fewer directions than asked for
        _, values, vectors = np.linalg.svd(rows, full_matrices=False)
        squares = (probes @ vectors[:3].T) ** 2
        weighted = squares @ (values[:3] / values[0])
        assert subspaces.similarities(probes)[:, phone] == pytest.approx(squares.sum(axis=1), abs=1e-5)
        assert subspaces.weighted_similarities(probes)[:, phone] == pytest.approx(weighted, abs=1e-5)
        assert subspaces.weighted_similarity(probes, np.full(5, phone)) == pytest.approx(weighted, abs=1e-5)


@pytest.mark.parametrize("count", [2, 40])
def test_adapting_is_fitting_the_prior_and_the_patterns_together(count):
    rng = np.random.default_rng(1)
    old, new = unit_rows(rng, 3), unit_rows(rng, count)
    prior = Subspaces.fit(np.array([old.T @ old / 3] * 2), 3)
    adapted = prior.adapted(new, np.zeros(count, int))
    both = (PRIOR_PATTERNS * old.T @ old / 3 + new.T @ new) / (PRIOR_PATTERNS + count)
    expected = Subspaces.fit(np.array([both, old.T @ old / 3]), 3)
    assert adapted.values == pytest.approx(expected.values) and adapted.vectors == pytest.approx(
        expected.vectors
    )


def test_the_papers_equations():
    similarities, phones = np.array([[0.5, 0.7, 0.2], [0.9, 0.3, 0.3]]), np.array([0, 0])
    assert paper_score("cm", similarities, phones, 0.8) == pytest.approx([-0.3, 0])
    assert paper_score("ncm", similarities, phones, 0.8) == pytest.approx([-0.2, 0])
    mean = np.log(np.exp([[-0.3, -0.1, -0.6], [0, -0.5, -0.5]]).mean(axis=1))
    assert paper_score("ncm-mean", similarities, phones, 0.8) == pytest.approx([-0.3, 0] - mean)


def test_word_posteriors_of_a_list_are_sums_of_its_paths():
    costs = np.array([0.0, 1.0, 1.5, 2.0])
    chance, lattice = softmax(-costs), nbest_lattice([[1, 2, 3], [1, 4, 3], [1, 3], [1, 2, 3, 5]], costs)
    (found,) = sausage(lattice, [lattice.graph], [1, 2, 3])
    assert found.words == pytest.approx([1, chance[0] + chance[3], 1])
    assert found.no_word == pytest.approx([0, chance[2], 0])
    assert found.gaps == pytest.approx([1, 1, 1, 1 - chance[3]])


@pytest.mark.parametrize("seed", range(20))
def test_word_posteriors_are_probabilities(seed):
    lattice = random_lattice(np.random.default_rng(seed))
    (found,) = sausage(lattice, [lattice.costs(10)], lattice.words(nbest(lattice, lattice.costs(10), 1)[0]))
    assert (found.words > 0).all() and (found.words + found.no_word < 1 + 1e-9).all()


def test_word_posteriors_are_kaldis(packs):
    ctm, differences = dict(list(read_ctm(packs / "golden/dev_conf_lmwt20.ctm").items())[:40]), []
    for utt, lattice in Lattices(packs / "ocean/exp/tri3/decode_dev", ctm).items():
        cost = lattice.costs(20)
        (found,) = sausage(lattice, [cost], lattice.words(nbest(lattice, cost, 1)[0]))
        differences += list(found.words - [entry.confidence for entry in ctm[utt]])
    assert len(differences) > 200 and np.abs(differences).max() < 0.011


def test_word_times_are_kaldis(kaldi, tmp_path):
    kaldi(
        f"gunzip -c '{ANSWERS}/lat.1.gz' | lattice-1best --acoustic-scale=0.1 ark:- ark:- | "
        f"lattice-align-words '{LANG}/phones/word_boundary.int' '{AM}/final.mdl' ark:- ark:- | "
        "nbest-to-ctm ark:- ctm"
    )
    model, splitter = read_transition_model(AM / "final.mdl"), WordSplitter(Lang(LANG))
    ctm = read_ctm(tmp_path / "ctm")
    for utt, lattice in Lattices(ANSWERS).items():
        best = find_nbest(lattice, lattice.costs(10), 1, model)
        segments = best.segments[best.path(0)]
        bounds = np.append(0, np.cumsum(segments[:, 2]))[
            splitter.split(best.words[0], segments[:, 0].tolist())
        ]
        assert bounds / 100 == pytest.approx(np.array([(e.start, e.start + e.duration) for e in ctm[utt]]))


def test_the_segments_of_all_paths_are_those_of_each_alone():
    model = read_transition_model(AM / "final.mdl")
    for lattice in Lattices(ANSWERS).values():
        found = find_nbest(lattice, lattice.costs(10), 20, model)
        for index, path in enumerate(nbest(lattice, lattice.costs(10), 20)):
            assert found.words[index] == lattice.words(path)
            assert np.array_equal(found.segments[found.path(index)], model.segments(lattice.alignment(path)))


@pytest.mark.parametrize(
    ("phones", "spans"),
    [
        ("SIL T_B UW_E SIL EY_B T_E", [[1, 3], [4, 6]]),
        ("T_B UW_E EY_B", [[0, 2], [2, 3]]),  # a partial path
        ("SIL T_B UW_I S_I EY_I T_E SIL", [[1, 4], [4, 6]]),  # an insertion, and no tags to go by
        ("T_B UW_E", [[0, 2], [2, 2]]),
    ],
)
def test_phones_are_given_to_words(phones, spans):
    lang = Lang(LANG)
    words, ids = [lang.word_ids["TWO"], lang.word_ids["EIGHT"]], [lang.phone_ids[p] for p in phones.split()]
    assert WordSplitter(lang).split(words, ids).tolist() == spans


def test_untagged_phones_are_split_by_the_lexicon(tmp_path, cli):
    (tmp_path / "lexicon").write_text("A X\nA X Y\nB Y Z\nB Z Z\n")
    (tmp_path / "arpa").write_text(
        "\\data\\\nngram 1=4\n\n\\1-grams:\n-1 </s>\n-99 <s>\n-1 A\n-1 B\n\n\\end\\\n"
    )
    cli(
        "prepare-lang",
        "--position-dependent",
        "false",
        tmp_path / "lexicon",
        tmp_path / "arpa",
        tmp_path / "lang",
    )
    lang = Lang(tmp_path / "lang")
    words, phones = (
        [lang.word_ids[w] for w in "ABA"],
        [lang.phone_ids[p] for p in ["X", "Y", "Z", "Z", "SIL", "X"]],
    )
    assert WordSplitter(lang).split(words, phones).tolist() == [[0, 2], [2, 4], [5, 6]]


def test_logistic_regression_finds_the_weights_that_made_the_data():
    rng = np.random.default_rng(0)
    evidence = {"bias": np.ones(20000), "x": rng.normal(50, 10, 20000), "ncm": rng.normal(size=20000)}
    words = rng.choice(["a", "b"], 20000)
    right = rng.random(20000) < expit(0.1 * evidence["x"] - 5 - 0.2 * evidence["ncm"] + (words == "a"))
    weights, offsets = fitting.fit_confidence([evidence], right, dict.fromkeys(evidence, 0.0), list(words))
    assert weights["x"] == pytest.approx(0.1, abs=0.01) and offsets["a"] - offsets["b"] == pytest.approx(
        1, abs=0.1
    )
    assert weights["bias"] + offsets["b"] == pytest.approx(-5, abs=0.3)
    assert weights["ncm"] == 0  # it may only speak for a word


@pytest.mark.parametrize("fit", [fitting.fit_alpha, fitting.fit_reranking])
def test_reranking_learns_to_follow_evidence_that_tells(fit):
    rng = np.random.default_rng(0)
    errors = [rng.permutation(4) for _ in range(100)]
    evidence = [{"graph": np.arange(4.0), "subspace": rng.normal(-wrong / 10, 0.02)} for wrong in errors]
    weights = fit(evidence, errors, {"graph": -1.0} | ({} if fit is fitting.fit_alpha else {"subspace": 0.0}))
    assert sum(wrong[weigh(weights, each).argmax()] for wrong, each in zip(errors, evidence)) < 5


@pytest.mark.parametrize(("size", "rate"), [(10, 0.05), (60, 0.05), (300, 0.01), (5000, 0.2)])
def test_threshold_is_the_lowest_that_is_sure_enough(size, rate):
    value, sure = threshold(np.arange(size), rate)
    rank = size - value
    assert sure == (binom.cdf(rank - 1, size, rate) <= 1 - ASSURANCE) and (sure or rank == 1)
    assert binom.cdf(rank, size, rate) > 1 - ASSURANCE


@pytest.mark.parametrize("seed", range(10))
def test_warping_finds_the_cheapest_of_all_paths(seed):
    rng = np.random.default_rng(seed)
    local = rng.random(rng.integers(1, 6, 2))

    def paths(i, j):
        if i < 0 or j < 0:
            return []
        if not i and not j:
            return [2 * local[0, 0]]
        straight = [cost + local[i, j] for cost in paths(i - 1, j) + paths(i, j - 1)]
        return straight + [cost + 2 * local[i, j] for cost in paths(i - 1, j - 1)]

    assert dtw_distance(local) == pytest.approx(
        min(paths(len(local) - 1, local.shape[1] - 1)) / sum(local.shape)
    )


def test_the_limit_on_distance_keeps_a_margin_and_gives_way_to_commands_that_are_alike():
    own, far = np.linspace(0.2, 0.4, 101), np.linspace(0.6, 0.8, 101)
    assert Gate(own, [far, far + 0.2]).limit(0.05) == (pytest.approx((0.61 + 0.38) / 2), True)
    assert Gate(own, [far, own]).limit(0.05) == (pytest.approx(0.36), False)
    assert "too alike" in limits_for(Calibration({}, {}), Gate(own, [far, own]), 0.05).warning


def test_confident_impostors_raise_the_threshold_only_if_distance_cannot_keep_the_rate():
    own, far = np.linspace(0.2, 0.4, 101), np.linspace(0.6, 0.8, 101)
    confident = Calibration({}, {}, {}, dict.fromkeys(LEVELS, np.r_[np.zeros(80), np.full(10, 0.99)]))
    assert limits_for(confident, Gate(own, [far, far]), 0.05).utterances < 0.8
    assert limits_for(confident, Gate(own, [far, own]), 0.05).utterances == 0.99


def test_many_repetitions_of_few_impostors_promise_nothing():
    confident, others = np.linspace(0.5, 0.9, 21), np.linspace(0, 0.1, 2000)
    wrong = dict.fromkeys(LEVELS, np.r_[confident, others])
    repeated = limits_for(
        Calibration({}, {}, {}, wrong, {level: [confident, others] for level in LEVELS}, 2), None, 0.05
    )
    assert repeated.utterances == pytest.approx(0.88, abs=0.021) and "only 2 different" in repeated.warning
    varied = limits_for(Calibration({}, {}, {}, wrong, {}, 2000), None, 0.05)
    assert varied.utterances < 0.1 and varied.warning is None
