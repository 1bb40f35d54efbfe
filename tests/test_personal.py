"""Profiles from audio to words, on synthetic speech."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_ec
from demo_fixtures import AM, LANG, answers_data, as_folder, part_of, synthetic_speech
from kaldi_ec import KaldiEcError
from kaldi_ec.data.cohort import read_cohort
from kaldi_ec.data.corpus import open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.text import read_table, read_yaml
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.graphs import WholeGraphs
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.results import VARIANTS
from kaldi_ec.profile.screening import screened

STORED = Path(__file__).parent / "fixtures" / "profile_v1"


@pytest.fixture(scope="module")
def speech(tmp_path_factory):
    return synthetic_speech(tmp_path_factory)


@pytest.fixture(scope="module")
def made(speech, tmp_path_factory, cli):
    """Two speakers on a pool of three, in a profile that has since been moved; and what was printed."""
    home = tmp_path_factory.mktemp("profile")
    data, pool = (
        part_of(speech / "adapt", home / "data", 1, 2, count=12),
        part_of(speech / "pool", home / "pool", 4, 5, 6, count=8),
    )
    am, lang = shutil.copytree(AM, home / "am"), shutil.copytree(LANG, home / "lang")
    done = cli("personalize", "--nj", 2, "--lang", lang, "--pool", pool, am, data, home / "first")
    for each in (am, lang, data, pool):
        shutil.rmtree(each)
    return (home / "first").rename(home / "moved away"), done.stdout


def wer(data, out):
    return kaldi_ec.score(data, out)[0].wer


def plain_wer(data, out):
    kaldi_ec.transcribe(AM, data, out, lang=LANG, lm_weight=20)
    return wer(data, out)


def test_a_profile_cuts_the_errors_and_its_outputs_agree(made, speech, tmp_path):
    test = part_of(speech / "test", tmp_path / "test", 1, 2)
    blind = shutil.copytree(test, tmp_path / "blind")
    (blind / "text").write_bytes(b"\0 unreadable, and never read")
    kaldi_ec.transcribe(made[0], blind, out := tmp_path / "out", nj=2)
    assert wer(test, out) < 0.7 * plain_wer(test, tmp_path / "plain")
    ctm, text = read_ctm(out / "ctm"), read_table(out / "text")
    assert {utt: [each.token for each in own] for utt, own in ctm.items()} == text
    assert kaldi_ec.score(test, out)[0]._confidence.words.auc > 0.7
    (out / "text").rename(tmp_path / "text")
    assert kaldi_ec.score(tmp_path / "text", out, lm_weight=12)[0].wer == 0


def test_the_table_and_the_report_say_what_each_stage_added(made):
    profile, printed = made
    steps, lines = read_yaml(profile / "profile.yaml")["held_out"], printed.splitlines()
    assert [line[:25].strip() for line in lines[1:]] == [*(step["name"] for step in steps), "to expect"]
    kept = [step["wer"] for step in steps if step["is_kept"]]
    assert len(steps) == 7 and lines[-1].split()[-1] == f"{kept[-1]:.1f}" and kept[-1] < kept[0]
    opening = (profile / "report.html").read_text(encoding="utf-8").split("</h1>")[1].split("</p>")[0]
    assert "mistakes in every 100 words" in opening and "Personalised, it makes" in opening


def test_a_speaker_is_a_small_difference_and_nothing_is_pickled(made):
    profile = made[0]
    assert (profile / "speakers/1.npz").stat().st_size < (AM / "final.mdl").stat().st_size / 4
    assert all(dict(np.load(path, allow_pickle=False)) for path in profile.rglob("*.npz"))
    assert [entry.name for entry in profile.parent.iterdir()] == [profile.name]


def test_a_speaker_that_it_never_met_is_no_worse_off(made, speech, tmp_path, caplog):
    test = part_of(speech / "test", tmp_path / "test", 3)
    kaldi_ec.transcribe(made[0], test, tmp_path / "out")
    assert "are new to it (synth03)" in caplog.text
    assert wer(test, tmp_path / "out") <= plain_wer(test, tmp_path / "plain")


def test_a_prompt_that_is_always_said_oddly_is_learned_from(speech, tmp_path):
    originals = as_folder(speech / "adapt", "synth03", tmp_path / "once", 4)
    originals[0].with_suffix(".txt").write_text("one two three four five six seven eight nine")
    (folder := tmp_path / "thrice").mkdir()
    for take, path in itertools.product(range(3), originals):
        samples, rate = soundfile.read(path)
        name = folder / f"{path.stem}_{take}.wav"
        soundfile.write(name, samples[150 * take :], rate)
        for ending in (".txt", ".lab"):
            if path.with_suffix(ending).exists():
                shutil.copyfile(path.with_suffix(ending), name.with_suffix(ending))
    dirs = BaseDirs.given(AM, LANG, None, tmp_path)

    def left_out(name):
        with open_corpus(tmp_path / name, dirs.am) as corpus:
            cohort = read_cohort(corpus, dirs.lang, Features(corpus.data, dirs.am), 100_000)
        return screened(Executor(dirs.base(dirs.graphs())), cohort)[1]

    assert left_out("once") == {"take_0": "unlike its transcript"}
    assert not left_out("thrice")


def test_folders_with_bad_recordings_on_a_profiles_pool(made, speech, tmp_path, cli):
    paths = as_folder(speech / "adapt", "synth03", (folder := tmp_path / "recordings") / "ann lee", 12)
    paths[0].with_suffix(".txt").write_text("one two three four five six seven eight nine")
    as_folder(speech / "adapt", "synth02", folder / "once", 1)
    soundfile.write(as_folder(speech / "adapt", "synth02", folder / "mute", 1)[0], np.zeros(8000), 8000)
    said = cli("personalize", "--pool", made[0], AM, folder, profile := tmp_path / "profile").stderr
    assert f"{paths[0]} is unlike its transcript" in said and "no usable recording (mute)" in said
    assert "unchanged for once: one utterance" in said and "the pool:" not in said.lower()
    content = read_yaml(profile / "profile.yaml")
    assert {name: each["adapted"] for name, each in content["speakers"].items()} == {
        "ann_lee": True,
        "once": False,
    }
    assert content["pool_speakers"] == ["synth04", "synth05", "synth06"]

    files = as_folder(speech / "test", "synth03", tmp_path / "new" / "ann lee")
    (tmp_path / "new/ann lee/broken.mp3").write_text("not audio")
    said = cli("transcribe", profile, tmp_path / "new", tmp_path / "out").stderr
    text, lines = (
        read_table(tmp_path / "out/text"),
        cli("transcribe", "--speaker", "ann lee", profile, *files[:2]),
    )
    assert "broken.mp3: is not readable" in said and text.pop("broken") == [] and len(text) == len(files)
    right = [words for utt, words in read_table(speech / "test/text").items() if utt.startswith("synth03")]
    assert np.mean([text[f"take_{at}"] == words for at, words in enumerate(right)]) > 0.3
    assert [len(line.split()) > 3 for line in lines.stdout.splitlines()] == [True, True]


def test_an_export_recognises_as_the_profile_does(made, speech, tmp_path, caplog):
    caplog.set_level("INFO")
    test, am = part_of(speech / "test", tmp_path / "test", 2), tmp_path / "am"
    kaldi_ec.export(made[0], am, speaker="synth02")
    assert "Only transcribe adds" in caplog.text
    kaldi_ec.transcribe(am, test, tmp_path / "exported", lang=am / "lang", lm_weight=20)
    kaldi_ec.transcribe(made[0], test, tmp_path / "whole", unsupervised=False)
    assert wer(tmp_path / "whole/text", tmp_path / "exported") < 8
    with pytest.raises(KaldiEcError, match=r"several speakers\. Give --speaker with one of synth01, synth02"):
        kaldi_ec.export(made[0], tmp_path / "nobody")


def test_stock_kaldi_decodes_an_export_and_scores_our_lattices(made, kaldi, tmp_path):
    data = answers_data(tmp_path / "data")
    kaldi_ec.export(made[0], tmp_path / "am", speaker="synth01")
    kaldi_ec.recognize(tmp_path / "am/graph", tmp_path / "am", data, tmp_path / "ours")
    kaldi_ec.transcribe(made[0], data, tmp_path / "out")
    best = kaldi(
        "steps/make_mfcc.sh --nj 1 --mfcc-config am/mfcc.conf data >&2 &&"
        "steps/compute_cmvn_stats.sh data >&2 &&"
        "steps/decode.sh --nj 1 --skip-scoring true am/graph data am/decode >&2 &&"
        "lattice-best-path --acoustic-scale=0.083333 'ark:gunzip -c out/lat.1.gz |' ark,t:- |"
        "int2sym.pl -f 2- out/words.txt | sort"
    )
    assert kaldi_ec.score(tmp_path / "ours/text", tmp_path / "am/decode", lang=LANG, lm_weight=12)[0].wer == 0
    assert best.split() == (tmp_path / "out/text").read_text().split()


def test_a_killed_run_resumes_to_the_same_profile_and_so_does_a_launcher(speech, tmp_path, cli):
    data = part_of(speech / "adapt", tmp_path / "data", 1, 3, count=2)
    arguments = ["personalize", "--lang", str(LANG), str(AM), str(data)]
    with subprocess.Popen(
        [sys.executable, "-m", "kaldi_ec", *arguments, tmp_path / "a"], stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not any(tmp_path.glob(".a.resume/*/*/adapting*/0")):
            time.sleep(0.02)
        run.send_signal(signal.SIGKILL)
    assert not (tmp_path / "a").exists()
    assert "kept from an earlier run" in cli(*arguments, tmp_path / "a").stderr
    launcher = tmp_path / "launch"
    launcher.write_text('#!/bin/sh\nfor job in $(seq "${1##*:}"); do "$3" "$4" "$job"; done\n')
    launcher.chmod(0o755)
    cli(*arguments, "--nj", 2, "--cmd", launcher, tmp_path / "b")
    assert read_yaml(tmp_path / "a/profile.yaml") == read_yaml(tmp_path / "b/profile.yaml")
    assert sorted(os.listdir(tmp_path)) == ["a", "b", "data", "launch"]


def test_a_speakers_own_graph_is_stored_so_that_no_start_compiles_it(tmp_path, speech, monkeypatch):
    tried = HeldOutDecodes.tried
    profile = tmp_path / "profile"

    def keeping_variants(decodes, name, *rest):
        is_kept, after = tried(decodes, name, *rest)
        return is_kept or name == VARIANTS, after

    monkeypatch.setattr(HeldOutDecodes, "tried", keeping_variants)
    kaldi_ec.personalize(AM, part_of(speech / "adapt", tmp_path / "adapt", 1, count=10), profile, lang=LANG)
    stored = ProfileDir(profile).read()
    variants, graph, _ = stored.params("synth01").variation
    assert len(graph.arcs) > len(stored.base.graphs.hclg.arcs)
    np.testing.assert_array_equal(graph.arcs, stored.base.graphs.variation(variants).compiled.arcs)
    monkeypatch.delattr(WholeGraphs, "_compile")
    kaldi_ec.transcribe(profile, answers_data(tmp_path / "data"), tmp_path / "out")
    assert all(read_table(tmp_path / "out/text").values())


def test_one_utterance_gives_a_profile_that_changes_nothing(tmp_path, caplog):
    data = answers_data(tmp_path / "data")
    (data / "utt2spk").write_text("synth01-test-000 synth01\n")
    kaldi_ec.personalize(AM, data, tmp_path / "profile", lang=LANG)
    assert "one utterance cannot be both learned from and checked" in caplog.text
    kaldi_ec.export(tmp_path / "profile", tmp_path / "am")
    assert (tmp_path / "am/final.mdl").read_bytes() == (AM / "final.mdl").read_bytes()


@pytest.mark.parametrize("name", ["profile.yaml", "speakers/2.npz", "am/final.mdl", "verifier/subspaces.txt"])
@pytest.mark.parametrize("share", [None, 0, 0.5, 0.99])
def test_a_profile_that_is_cut_short_is_named(made, speech, tmp_path, name, share):
    file = shutil.copytree(made[0], tmp_path / "profile") / name
    file.unlink() if share is None else os.truncate(file, int(share * file.stat().st_size))
    with pytest.raises(KaldiEcError, match=f"{file.name}.*cut short.*Copy the whole profile again"):
        kaldi_ec.transcribe(tmp_path / "profile", speech / "test", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_inputs_that_do_not_belong_together_are_refused(made, speech, tmp_path):
    (shutil.copytree(AM, tmp_path / "other") / "cmvn_opts").write_text("--norm-vars=true")
    newer = shutil.copytree(made[0], tmp_path / "newer") / "profile.yaml"
    newer.write_text(newer.read_text().replace("version: 2", "version: 3"))
    for am, options, message in (
        (AM, {}, "Give --lang"),
        (tmp_path / "other", {"pool": made[0]}, "was made with another cmvn_opts"),
        (AM, {"pool": speech / "adapt", "lang": LANG}, "has no speaker but those to learn"),
        (AM, {"pool": newer.parent}, "Upgrade kaldi-ec"),
    ):
        with pytest.raises(KaldiEcError, match=message):
            kaldi_ec.personalize(am, speech / "adapt", tmp_path / "out", **options)


def test_a_stored_profile_of_version_1_gives_the_words_that_it_gave(tmp_path):
    with tarfile.open(STORED / "profile.tar.xz") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    profile = tmp_path / "profile"
    kaldi_ec.transcribe(profile, answers_data(tmp_path / "data"), tmp_path / "out")
    found, stored = read_ctm(tmp_path / "out/ctm"), read_ctm(STORED / "answers.ctm")
    for utt, words in stored.items():
        assert [each.token for each in found[utt]] == [each.token for each in words]
        np.testing.assert_allclose(
            *([each.confidence for each in own] for own in (found[utt], words)), atol=0.05
        )
