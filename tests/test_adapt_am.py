"""Supervised adaptation of Gaussian models, on synthetic speech."""

import shutil

import numpy as np
import pytest
import soundfile

import kaldi_ec
from demo_fixtures import (
    AM,
    ANSWERS,
    LANG,
    answers_data,
    answers_graph,
    as_folder,
    kaldi_matrices,
    part_of,
    synthetic_speech,
)
from kaldi_ec import KaldiEcError, adapt_am
from kaldi_ec.adapt.gmm.estimates import MapPrior, map_estimate, plain_map
from kaldi_ec.adapt.gmm.pdf_kernel import PdfKernel, PriorVariances, Residuals
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.formats.alignments import read_alignments
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_table, read_yaml, write_rows
from kaldi_ec.frontend.pipeline import FrontEnd, transform
from kaldi_ec.models.model_dir import read_gmm_model

MODEL = read_gmm_model(AM / "final.mdl")
MIXTURES, KERNEL = MODEL.mixtures, PdfKernel(MODEL, Lang(LANG))
PDFS = MODEL.transitions.pdf[np.concatenate([tids for _, tids in read_alignments(ANSWERS)])]
STATS = GaussianStats.gather(
    MIXTURES, np.concatenate(list(kaldi_matrices(ANSWERS / "feats.ark").values())), PDFS
)
SPREADS = PriorVariances(0.02, 0.03, 0.05, 0.1)


def test_without_kinship_the_means_are_those_of_kaldis_map(kaldi, tmp_path):
    kaldi(
        f"gmm-acc-stats-ali '{AM}/final.mdl' 'ark:{ANSWERS}/feats.ark' "
        f"'ark:gunzip -c {ANSWERS}/ali.1.gz |' - |"
        f"gmm-est-map --update-flags=m --mean-tau=10 '{AM}/final.mdl' - map.mdl"
    )
    ours = map_estimate(MIXTURES, STATS, KERNEL, MapPrior(PriorVariances(0, 0, 0, 0.1)))
    for each in (ours, plain_map(MIXTURES, STATS)):
        np.testing.assert_allclose(each.means, read_gmm_model(tmp_path / "map.mdl").mixtures.means, atol=2e-3)


def test_the_shifts_are_the_posterior_mean_over_all_gaussians():
    prior = KERNEL.covariance(np.arange(MODEL.num_pdfs), SPREADS)[np.ix_(MIXTURES.pdf, MIXTURES.pdf)]
    prior = prior + SPREADS.gaussian * np.eye(len(prior))
    sums = STATS.first - STATS.frames[:, None] * MIXTURES.means
    expected = np.linalg.solve(np.eye(len(prior)) + prior * STATS.frames, prior @ sums)
    np.testing.assert_allclose(Residuals(MIXTURES, STATS, KERNEL, SPREADS).shifts(), expected, atol=2e-3)


def sampled(shift, frames, scale=1.0):
    """The exact statistics of so many frames from each Gaussian, moved and widened."""
    means, frames = MIXTURES.means + shift, frames * np.ones(len(MIXTURES.weights))
    return GaussianStats(
        frames, frames[:, None] * means, frames[:, None] * (means**2 + scale * MIXTURES.variances)
    )


def test_a_change_reaches_the_phones_that_were_never_spoken():
    shift, spoken = 0.2 * MIXTURES.means + 0.3 * KERNEL.stddev, KERNEL.phone[MIXTURES.pdf] % 2
    found = Residuals(MIXTURES, sampled(shift, 20 * spoken), KERNEL, SPREADS).shifts()
    assert np.abs(found - shift)[spoken == 0].mean() < 0.6 * np.abs(shift)[spoken == 0].mean()


def test_much_speech_gives_its_own_means_variances_and_weights():
    frames = np.random.default_rng(0).uniform(1e5, 1e6, len(MIXTURES.weights))
    found = map_estimate(MIXTURES, sampled(1.0, frames, 0.5), KERNEL, MapPrior(SPREADS, 50, 4))
    np.testing.assert_allclose(found.means, MIXTURES.means + 1, atol=1e-2)
    np.testing.assert_allclose(found.variances, 0.5 * MIXTURES.variances, rtol=1e-2)
    np.testing.assert_allclose(
        found.weights, frames / np.bincount(MIXTURES.pdf, frames)[MIXTURES.pdf], rtol=1e-3
    )


def test_a_speaker_leans_on_the_pool_and_on_its_like_members_only_as_far_as_they_fit():
    common, kind = (
        np.random.default_rng(0).normal(0, 0.3, (2, MODEL.num_pdfs, MODEL.dim))[:, MIXTURES.pdf]
        * KERNEL.stddev
    )
    pool = Pool.learn(MIXTURES, [sampled(common + sign * kind, 50) for sign in (1, -1) * 3], KERNEL)
    few = 2.0 * (MIXTURES.pdf % 3 == 0)
    like, weight = pool.adapt(MIXTURES, sampled(common + kind, few), KERNEL, SPREADS)
    assert weight == pytest.approx(1, abs=0.15)
    assert np.abs(like.means - MIXTURES.means - common - kind)[few == 0].mean() < 0.3 * np.abs(kind).mean()
    assert pool.adapt(MIXTURES, sampled(0.0, few), KERNEL, SPREADS)[1] < 0.05


@pytest.mark.parametrize("columns", [None, 39, 40])
def test_a_transform_folds_into_deltas_and_into_lda(columns):
    rng = np.random.default_rng(0)
    front_end = FrontEnd() if columns is None else FrontEnd(splice=(2, 0), lda=rng.normal(size=(39, columns)))
    raw, matrix = rng.normal(size=(7, 13)), rng.normal(size=(39, 40))
    np.testing.assert_allclose(
        front_end.followed_by(matrix)(raw), transform(front_end(raw), matrix), atol=1e-3
    )


@pytest.fixture(scope="module")
def speech(tmp_path_factory):
    return synthetic_speech(tmp_path_factory)


def wer(speech, am, out, speakers=("synth01",)):
    data = shutil.copytree(speech / "test", out / "data", ignore=shutil.ignore_patterns("wav"))
    for name in ("utt2spk", "text"):
        write_rows(
            data / name, ([u, *row] for u, row in read_table(data / name).items() if u.startswith(speakers))
        )
    kaldi_ec.recognize(answers_graph(out / "graph"), am, data, out / "decode")
    return kaldi_ec.score(data, out / "decode")[0].wer


@pytest.fixture(scope="module")
def adapted(speech, tmp_path_factory):
    out = tmp_path_factory.mktemp("adapted") / "am"
    adapt_am(speech / "adapt", LANG, AM, out, speaker="synth01", pool=speech / "pool")
    return out


def test_one_speakers_model_halves_the_errors_with_the_same_graph(speech, adapted, tmp_path):
    assert wer(speech, adapted, tmp_path / "after") < wer(speech, AM, tmp_path / "before") / 2
    record = read_yaml(adapted / "adapt_am.yaml")
    assert (
        record["speakers"] == ["synth01"]
        and record["format_version"] == 1
        and 0 < record["pool_weight"] <= 1.5
    )


def test_stock_kaldi_decodes_it_as_we_do(adapted, kaldi, tmp_path):
    (
        answers_data(tmp_path / "data"),
        answers_graph(tmp_path / "graph"),
        shutil.copytree(adapted, tmp_path / "am"),
    )
    kaldi(
        "steps/make_mfcc.sh --nj 1 --mfcc-config am/mfcc.conf data && steps/compute_cmvn_stats.sh data &&"
        "steps/decode.sh --nj 1 --skip-scoring true graph data am/decode"
    )
    kaldi_ec.recognize(tmp_path / "graph", adapted, tmp_path / "data", tmp_path / "ours")
    assert kaldi_ec.score(tmp_path / "ours/text", tmp_path / "am/decode", lang=LANG, lm_weight=12)[0].wer == 0


def test_several_speakers_share_a_model_and_feature_weights_stay(speech, tmp_path):
    kaldi_ec.weight_features(LANG, AM, tmp_path / "weighted", algorithm=1, weighting="exponential")
    data = part_of(speech / "adapt", tmp_path / "data", 1, 2, 3, count=8)
    adapt_am(data, LANG, tmp_path / "weighted", tmp_path / "am")
    assert not (tmp_path / "am/final.mat").exists()
    before, after = (
        wer(speech, tmp_path / name, tmp_path / f"{name}_test", ("synth",)) for name in ("weighted", "am")
    )
    assert after < 0.8 * before
    weighted, plain = (
        read_gmm_model(tmp_path / "am" / name).mixtures for name in ("final.mdl", "unweighted.mdl")
    )
    np.testing.assert_allclose(weighted.means, plain.means, atol=1e-3)
    assert not np.allclose(weighted.inv_vars, plain.inv_vars, rtol=0.01)


def test_a_folder_of_recordings_teaches_and_bad_ones_are_named(speech, tmp_path, cli):
    paths = as_folder(speech / "adapt", "synth01", tmp_path / "my recordings" / "ann lee")
    soundfile.write(paths[0], np.zeros(8000), 8000)
    soundfile.write(paths[1], np.sign(soundfile.read(paths[1])[0]), 16000)
    paths[2].write_bytes(b"not audio")
    paths[3].with_suffix(".lab").unlink()
    paths[4].with_suffix(".txt").write_text("one two three four five six seven eight nine")
    known = paths[5].with_suffix(".lab").read_text(encoding="utf-16")
    paths[5].with_suffix(".lab").write_text(known.replace(" is ", " aardvark "))
    said = cli("adapt-am", tmp_path / "my recordings", LANG, AM, tmp_path / "am").stderr
    record = read_yaml(tmp_path / "am/adapt_am.yaml")
    faults = ("silent", "clipped", "not readable", "without a .txt", "unlike its transcript")
    assert all(f"{path} is {fault}" in said for path, fault in zip(paths, faults)) and "aardvark" in said
    # The fit to a transcript is a statistic: a lossy copy of impaired speech may fail it too.
    assert set(map(str, paths[:5])) <= record["left_out"].keys() and str(paths[5]) not in record["left_out"]
    assert record["utterances"] == len(paths) - len(record["left_out"]) >= len(paths) - 6
    assert wer(speech, tmp_path / "am", tmp_path / "after") < 0.7 * wer(speech, AM, tmp_path / "before")


def test_one_utterance_leaves_the_model_as_it_is_and_says_why(tmp_path, caplog):
    (answers_data(tmp_path / "data") / "utt2spk").write_text("synth01-test-000 synth01\n")
    adapt_am(tmp_path / "data", LANG, AM, tmp_path / "am")
    assert "unchanged: one utterance cannot be both learned from and checked" in caplog.text
    assert (tmp_path / "am/final.mdl").read_bytes() == (AM / "final.mdl").read_bytes()


def test_transcripts_of_other_recordings_change_nothing(speech, tmp_path, caplog):
    data = shutil.copytree(speech / "commands_tune", tmp_path / "data", ignore=shutil.ignore_patterns("wav"))
    text, words = read_table(data / "text"), ["CAT", "DOG", "SHIP", "PEN", "MAN", "MAT", "SEA"]
    write_rows(data / "text", ([utt, words[index % 7]] for index, utt in enumerate(text)))
    adapt_am(data, LANG, AM, tmp_path / "am", speaker="synth12")
    assert "check that the transcripts belong" in caplog.text and not (tmp_path / "am/final.mat").exists()


def test_refusals(speech, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    (quiet := tmp_path / "quiet" / "ann").mkdir(parents=True)
    soundfile.write(quiet / "1.wav", np.zeros(800), 8000)
    (quiet / "1.txt").write_text("the cat")
    for data, options, message in [
        (empty, {}, "empty: has no utt2spk and no recordings"),
        (quiet.parent, {}, "quiet: has no usable recording"),
        (quiet.parent, {"speaker": "bob"}, "no subfolder of recordings named bob.*ann"),
        (speech / "adapt", {"pool": speech / "pool"}, "several speakers.*--speaker"),
        (speech / "adapt", {"speaker": "bob"}, "has no speaker bob"),
    ]:
        with pytest.raises(KaldiEcError, match=message):
            adapt_am(data, LANG, AM, tmp_path / "am", **options)
    assert not (tmp_path / "am").exists()
