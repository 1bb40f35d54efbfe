import shutil

import numpy as np
import pytest
import scipy.stats

import kaldi_ec
from demo_fixtures import ANSWERS, LANG
from kaldi_ec.scoring.significance import compare, matched_pairs
from toy import table


def test_lines_are_compute_wers_and_a_missing_utterance_is_all_deleted(cli, tmp_path):
    (tmp_path / "text").write_text("u1 A B C\nu2 D E\nu3 F\n")
    (tmp_path / "utt2spk").write_text("u1 x\nu2 y\nu3 y\n")
    (tmp_path / "hyp").write_text("u1 A X C Y\nu2 D E\nextra Z\n")
    done = cli("score", "text", "hyp", "text", cwd=tmp_path)
    assert done.stdout.splitlines()[:4] == [
        "%WER 50.00 [ 3 / 6, 1 ins, 1 del, 1 sub ] hyp",
        "%SER 66.67 [ 2 / 3 ]",
        "  x %WER 66.67 [ 2 / 3, 1 ins, 0 del, 1 sub ]",
        "  y %WER 33.33 [ 1 / 3, 0 ins, 1 del, 0 sub ]",
    ]
    assert "-50.00 WER" in done.stdout and "1 utterances are missing" in done.stderr


def test_lattices_are_scored_at_their_best_path():
    found = kaldi_ec.score(ANSWERS / "text", ANSWERS / "lat.1.gz", lang=LANG, lm_weight=12)[0]
    assert (found.wer, found.lm_weight) == (0, 12)


def test_significance_agrees_with_scipy():
    rng = np.random.default_rng(0)
    a = rng.poisson(2, 2000)
    b = rng.poisson(1.9, 2000)
    words = rng.integers(4, 9, 2000)
    assert matched_pairs(a, b) == pytest.approx(scipy.stats.ttest_rel(a, b).pvalue, abs=1e-3)
    assert matched_pairs(a, a) == 1
    options = {"paired": True, "method": "percentile", "n_resamples": 2000, "random_state": 0}
    expected = scipy.stats.bootstrap((b - a, words), lambda d, n: 100 * d.sum() / n.sum(), **options)
    found = compare(a, b, words)
    assert (found.low, found.high) == pytest.approx(tuple(expected.confidence_interval), abs=0.15)


def test_counts_are_compute_wers(kaldi, tmp_path):
    rng = np.random.default_rng(0)
    for name in ("ref", "hyp"):
        lines = (f"u{n:03} {' '.join(rng.choice(list('ABCD'), rng.integers(8)))}\n" for n in range(300))
        (tmp_path / name).write_text("".join(lines))
    expected = kaldi("compute-wer --text ark:ref ark:hyp").splitlines()[0]
    assert str(kaldi_ec.score(tmp_path / "ref", tmp_path / "hyp")[0].total) == expected


def test_sclite_s_trn_files_are_scored_by_the_id_at_the_end(tmp_path):
    (tmp_path / "ref").write_text("open the door (a_1)\n(a_2)\nopen it (b_1)\n")
    (tmp_path / "hyp").write_text("<s> open it </s> (b_1 -512)\nopen a door (a_1 -33)\n (a_2 0)\n")
    (tmp_path / "text").write_text("a_1 open the door (laughs)\nb_1 open it (coughs)\n")
    found = kaldi_ec.score(tmp_path / "ref", tmp_path / "hyp", tmp_path / "text")
    assert [each.wer for each in found] == [20, 40]


def test_an_stm_is_scored_against_a_ctm_by_time_and_channel(tmp_path):
    (tmp_path / "stm").write_text(
        ';; LABEL "F" "Female"\ncall A ann 0.0 2.0 <o,f0,female> good morning\ncall B bob 0.5 2.5 hello\n'
        "call A gap 2.0 4.0 ignore_time_segment_in_scoring\ncall A ann 4.0 6.0 <o,f0,female> bye now\n"
    )
    rows = [
        "A 0.1 0.5 good",
        "A 0.9 0.8 evening",
        "B 1.0 0.4 hello",
        "A 2.5 0.5 noise",
        "A 4.2 0.5 bye",
        "A 5.8 0.9 now",
    ]
    (tmp_path / "ctm").write_text("".join(f"call {row} 0.9\n" for row in rows))
    (found,) = kaldi_ec.score(tmp_path / "stm", tmp_path / "ctm")
    assert found.wer == 20 and {name: each.total for name, each in found.speakers.items()} == {
        "ann": 1,
        "bob": 0,
    }


def test_lattices_are_read_with_the_words_that_fit_them_whatever_the_dirs_are_called(tmp_path):
    rows = [line.split() for line in (LANG / "words.txt").read_text().splitlines()]
    for name, shift in (("graph", 1), ("graph_small", 0), ("graph_dev", 2)):
        table(tmp_path / name / "words.txt", {word: int(at) + shift * (at != "0") for word, at in rows})
    (decode := tmp_path / "decode_dev_small").mkdir()
    shutil.copy(ANSWERS / "lat.1.gz", decode)
    guessed, told = (kaldi_ec.score(ANSWERS / "data", decode, lang=lang)[0].wer for lang in (None, LANG))
    assert guessed == told < 50


def test_a_folder_of_recordings_serves_as_the_references(cli, tmp_path):
    for name, words in (("ann/take 1", "Lights on."), ("ben/2", "call my sister"), ("ben/3", None)):
        (sound := tmp_path / "recordings" / f"{name}.wav").parent.mkdir(parents=True, exist_ok=True)
        sound.touch()
        if words:
            sound.with_suffix(".txt").write_text(words)
    (tmp_path / "hyp").write_text("take_1 LIGHTS ON\n2 CALL SISTER\n3 HELLO\n")
    (found,) = kaldi_ec.score(tmp_path / "recordings", tmp_path / "hyp")
    assert (found.wer, found.speakers["ann"].wer) == (20, 0)
    assert "no readable transcript" in cli("score", tmp_path / "recordings", tmp_path / "hyp").stderr
