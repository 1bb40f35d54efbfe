"""Searching an acoustic model's own parameters."""

import shutil

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import AM, ANSWERS, DEMO, LANG, answers_data, kaldi_matrices, synthetic_speech
from kaldi_ec import KaldiEcError
from kaldi_ec.adapt.hmm_chromosome import state_genes, with_genes
from kaldi_ec.adapt.weights.reweight import reweight, with_same_weights
from kaldi_ec.am.likelihoods import GaussianScorer
from kaldi_ec.formats.alignments import read_alignments
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_table, read_yaml
from kaldi_ec.models.model_dir import read_gmm_model, write_gmm_model
from kaldi_ec.stages.tune_am import tune_am

MODEL = read_gmm_model(AM / "final.mdl")
TIDS = np.concatenate([tids for _, tids in read_alignments(ANSWERS)])
FEATURES = np.concatenate(list(kaldi_matrices(ANSWERS / "feats.ark").values()))


def log_likelihood(model, likes=None):
    likes = GaussianScorer(model.mixtures)(FEATURES) if likes is None else likes
    emitted = likes[np.arange(len(TIDS)), model.transitions.pdf[TIDS]]
    return emitted.sum(dtype=float) + model.transitions.log_probs[TIDS].sum(dtype=float)


def random_change():
    """A changed model, and the log-likelihood that its states' fitness says it has gained."""
    rng = np.random.default_rng(0)
    found = []
    gain = 0.0
    for state in state_genes(MODEL, Lang(LANG).bases):
        if fitness := state.fitness(FEATURES, TIDS, prior_frames=0):
            found.append((state, rng.normal(0, 0.3, state.size)))
            gain += fitness(found[-1][1]) - fitness(np.zeros(state.size))
    return with_genes(MODEL, found), gain


def test_fitness_is_the_likelihood_of_the_model_that_the_genes_make():
    model, gain = random_change()
    assert gain < -100
    assert log_likelihood(model) - log_likelihood(MODEL) == pytest.approx(gain, rel=1e-4)
    transitions = model.transitions
    assert not np.allclose(transitions.log_probs, MODEL.transitions.log_probs, atol=0.1)
    np.testing.assert_allclose(
        np.bincount(transitions.transition_state, np.exp(transitions.log_probs)), 1, atol=0.02
    )
    np.testing.assert_allclose(np.bincount(model.mixtures.pdf, model.mixtures.weights), 1, atol=1e-4)


def test_kaldi_reads_a_changed_model(kaldi, tmp_path):
    model, _ = random_change()
    write_gmm_model(tmp_path / "final.mdl", model)
    kaldi(f"gmm-compute-likes final.mdl 'ark:{ANSWERS}/feats.ark' ark:likes")
    likes = np.concatenate(list(kaldi_matrices(tmp_path / "likes").values()))
    assert log_likelihood(model, likes) == pytest.approx(log_likelihood(model), rel=1e-5)


@pytest.mark.parametrize(("search", "steps"), [("ga", 5), ("tabu", 10)])
def test_a_search_adapts_to_a_synthetic_speaker(tmp_path_factory, tmp_path, search, steps):
    data = tmp_path / "data"
    shutil.copytree(synthetic_speech(tmp_path_factory) / "test", data, ignore=shutil.ignore_patterns("wav"))
    (data / "utt2spk").write_text("".join((data / "utt2spk").read_text().splitlines(True)[:25]))
    tune_am(data=data, lang=LANG, am=AM, out_am=tmp_path / "out", search=search, generations=steps)
    summary = read_yaml(tmp_path / "out" / "tune_am.yaml")
    assert summary["accepted"] and summary["wer_after"] < summary["wer_before"]
    assert log_likelihood(read_gmm_model(tmp_path / "out" / "final.mdl")) > log_likelihood(MODEL) + 100
    best = [
        float(row[0]) for row in list(read_table(tmp_path / "out" / "tune_am_convergence.tsv").values())[1:]
    ]
    assert best == sorted(best) and best[-1] > best[0]


def test_the_guard_keeps_the_model_when_nothing_can_be_held_out(kaldi, tmp_path):
    (answers_data(tmp_path / "data") / "utt2spk").write_text("synth01-test-000 synth01\n")
    output = kaldi(f"'{DEMO.parents[2]}/steps_ec/tune_am.sh' --search tabu data '{LANG}' '{AM}' out 2>&1")
    assert "the model is unchanged" in output
    assert (tmp_path / "out" / "final.mdl").read_bytes() == (AM / "final.mdl").read_bytes()


def test_transcripts_of_another_language_are_refused(tmp_path):
    data = answers_data(tmp_path / "data")
    (data / "text").write_text("synth01-test-000 LE CHAT\n")
    with pytest.raises(KaldiEcError, match="text: every line has words"):
        tune_am(data=data, lang=LANG, am=AM, out_am=tmp_path / "out")


@pytest.mark.parametrize(("remove", "background"), [(0, True), (5, True), (5, False)])
def test_feature_weights_carry_over_to_a_changed_model(remove, background):
    changed = random_change()[0].mixtures
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.3, 2, (MODEL.num_pdfs, MODEL.dim))
    weights[:, :remove] = 0
    carried = with_same_weights(changed, MODEL.mixtures, reweight(MODEL.mixtures, weights, background)[0])
    ours, direct = (
        GaussianScorer(each)(FEATURES) for each in (carried, reweight(changed, weights, background)[0])
    )
    # Removed features score one density for all pdfs, so its fit to either model only shifts each frame.
    np.testing.assert_allclose(ours - ours[:, :1], direct - direct[:, :1], atol=0.02, rtol=1e-3)


def test_a_weighted_model_is_tuned_under_its_weights(tmp_path_factory, tmp_path):
    data = shutil.copytree(
        synthetic_speech(tmp_path_factory) / "test", tmp_path / "data", ignore=shutil.ignore_patterns("wav")
    )
    (data / "utt2spk").write_text("".join((data / "utt2spk").read_text().splitlines(True)[:25]))
    kaldi_ec.weight_features(LANG, AM, tmp_path / "weighted", algorithm=1, weighting="exponential")
    tune_am(data, LANG, tmp_path / "weighted", tmp_path / "out", generations=10)
    assert read_yaml(tmp_path / "out/tune_am.yaml")["accepted"]
    (old, plain), (new, fresh) = (
        [read_gmm_model(tmp_path / folder / name) for name in ("final.mdl", "unweighted.mdl")]
        for folder in ("weighted", "out")
    )
    assert log_likelihood(fresh) > log_likelihood(plain) + 100
    np.testing.assert_allclose(new.mixtures.means, fresh.mixtures.means, atol=1e-3)
    ratios = [a.mixtures.inv_vars / b.mixtures.inv_vars for a, b in ((old, plain), (new, fresh))]
    np.testing.assert_allclose(*ratios, rtol=1e-4)
