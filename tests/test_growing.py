"""A profile that grows: more recordings, corrections, and ``transcribe --keep``. The speech is SYNTHETIC."""

import os
import shutil
import signal
import subprocess
import sys
import tarfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec import KaldiEcError
from kaldi_ec.data.corpus import folder_transcripts
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.sound_file import read_sound
from kaldi_ec.heldout.folds import _assign_folds
from kaldi_ec.profile import comparison
from kaldi_ec.profile.speech import joined
from published_model import RATE, read_samples, read_words, wer, write_folder, write_wav

FIXTURES = Path(__file__).parent / "fixtures"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def kept_text(profile):
    return read_words(profile / "speech/1.txt")


@pytest.fixture(scope="module")
def first(published, tmp_path_factory):
    """A profile of three recordings, whose folder is gone. The first has a wrong word in its transcript."""
    home = tmp_path_factory.mktemp("growing")
    folder = write_folder(home / "ann", published.adapt, slice(3))
    words = (folder / "0.txt").read_text().split()
    (folder / "0.txt").write_text(" ".join([*words[:-1], "seven"]))
    kaldi_ec.personalize(published.model, folder, home / "profile")
    shutil.rmtree(folder)
    return home / "profile"


@pytest.fixture(scope="module")
def grown(published, first):
    """It is then given the corrected one, one that it has, and 21 new ones under names that it has too."""
    before = contents(first)
    more = write_folder(first.with_name("more"), published.adapt, slice(3, None))
    for name, at in (("corrected", 0), ("again", 1)):
        write_folder(more / "x", published.adapt, slice(at, at + 1))
        for path in list((more / "x").iterdir()):
            path.rename(more / f"{name}{path.suffix}")
    shutil.copyfile(more / "0.wav", more / "copy.wav")
    shutil.copyfile(more / "0.txt", more / "copy.txt")
    calls = []
    kaldi_ec.personalize(first, more, first.with_name("grown"), progress=lambda *each: calls.append(each))
    assert contents(first) == before
    return first.with_name("grown"), calls


def errors(profile, published, out):
    kaldi_ec.transcribe(profile, published.test, out, speaker="ann")
    return wer(read_words(published.test / "text"), read_words(out / "text"))


def test_more_recordings_teach_about_as_much_as_all_at_once(
    published, published_profile, first, grown, tmp_path
):
    kaldi_ec.transcribe(published_profile, published.test, tmp_path / "whole")
    at_once = wer(read_words(published.test / "text"), read_words(tmp_path / "whole/text"))
    after = errors(grown[0], published, tmp_path / "after")
    assert after < errors(first, published, tmp_path / "before") - 5
    assert after < at_once + 6
    old, new = (grown[0] / "RESULTS").read_text().splitlines()[-2:]
    assert old.startswith("the earlier profile") and new.endswith("kept")


def test_each_recording_counts_once_with_its_latest_transcript(published, first, grown):
    said = sorted(read_words(published.adapt / "text").values())
    assert kept_text(first)["0"][-1] == "seven"
    assert sorted(kept_text(grown[0]).values()) == said


def test_progress_rises_to_the_end_in_plain_words(grown):
    steps, shares, left = zip(*grown[1])
    assert all(a <= b for a, b in pairwise(shares)) and shares[0] < 0.1 and shares[-1] == 1
    assert {"Reading the model", "Adapting to the speakers", "Writing the profile"} <= set(steps)
    assert left[0] is None and left[-2] >= 0


def test_the_earlier_profile_is_kept_if_the_new_one_is_worse(published, first, tmp_path, monkeypatch):
    """The new one is made worse for real: what it learns of the two new recordings' speaker is undone."""
    unadapted = lambda base, task, paced: [(u, base.delta(base.model)) for u in paced if u.utt in task.new]  # noqa: E731
    monkeypatch.setattr(comparison, "_held_out_models", unadapted)
    kaldi_ec.personalize(
        first, write_folder(tmp_path / "more", published.adapt, slice(3, 9)), tmp_path / "new"
    )
    assert "kept" in (tmp_path / "new/RESULTS").read_text().splitlines()[-2]
    with np.load(first / "speakers/1.npz") as old, np.load(tmp_path / "new/speakers/1.npz") as new:
        assert all(np.array_equal(old[name], new[name]) for name in old)
    assert len(kept_text(tmp_path / "new")) == 9


def test_later_recordings_move_no_earlier_one_to_another_fold():
    rng = np.random.default_rng(0)
    for _ in range(30):
        items = [Utterance(f"u{n}", "ann", (int(rng.integers(12)),), batch=n // 15) for n in range(30)]
        for topics in ([None] * 30, [each.words for each in items]):
            folds = _assign_folds(items, topics, 3)
            assert folds[:15].tolist() == _assign_folds(items[:15], topics[:15], 3).tolist()
            assert topics[0] is None or len(set(zip(topics, folds))) == len(set(topics))


def test_the_oldest_recordings_go_when_there_are_too_many():
    old, new = ([Utterance(f"{n}", raw=np.full((10, 2), at + n)) for n in range(3)] for at in (0, 10))
    found = joined({"ann": old}, {"ann": new}, 40)
    assert sorted(each.raw[0, 0] for each in found.cohort["ann"]) == [2, 10, 11, 12]
    assert len(found.new) == 3 and len({each.utt for each in found.cohort["ann"]}) == 4


def test_a_profile_of_version_1_asks_for_its_old_recordings(published, tmp_path):
    with tarfile.open(FIXTURES / "network_profiles_v1/profiles.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = write_folder(tmp_path / "more", published.adapt, slice(2))
    name = kaldi_ec.Recognizer(tmp_path / "vosk")._loaded.source.speakers[0]
    (tmp_path / "all").mkdir()
    folder.rename(tmp_path / "all" / name)
    with pytest.raises(KaldiEcError, match="Give the old recordings"):
        kaldi_ec.personalize(tmp_path / "vosk", tmp_path / "all", tmp_path / "new")


def test_an_export_holds_no_speech_and_promises_nothing_as_a_model(published, first, tmp_path, caplog):
    kaldi_ec.export(first, tmp_path / "export")
    assert not list((tmp_path / "export").rglob("*.npz"))
    (tmp_path / "export/.kaldi-ec").unlink()  # as when it is passed on without hidden files
    kaldi_ec.personalize(
        tmp_path / "export", write_folder(tmp_path / "ann", published.adapt, slice(3)), tmp_path / "new"
    )
    assert "is an export" in caplog.text
    assert (tmp_path / "new/RESULTS").read_text().split()[-3:] == ["to", "expect", "?"]


def test_a_kill_leaves_the_earlier_profile_and_no_new_one(published, first, tmp_path):
    before = contents(first)
    more = write_folder(tmp_path / "more", published.adapt, slice(3, None))
    command = [sys.executable, "-m", "kaldi_ec", "personalize", first, more, tmp_path / "new"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("Checking the recordings" in line for line in process.stderr)
        process.send_signal(signal.SIGKILL)
    assert contents(first) == before and not (tmp_path / "new").exists()


def test_prompts_leave_out_what_the_profile_has_recorded(published, first, tmp_path):
    sentences = [" ".join(words) for words in read_words(published.adapt / "text").values()]
    (tmp_path / "text").write_text("\n".join(f"{each}." for each in sentences))
    asked = kaldi_ec.prompts(first, text=tmp_path / "text", count=99)
    assert {each.rstrip(".") for each in asked} == set(sentences) - set(sentences[1:3])


def test_kept_words_teach_only_once_they_are_checked(published, tmp_path):
    kept = tmp_path / "kept"
    given = write_folder(tmp_path / "given", published.clear, slice(5))
    kaldi_ec.transcribe(published.model, given, tmp_path / "out", keep=kept)
    (kept,) = kept.iterdir()
    assert {path.stem: path.read_text().split() for path in kept.glob("*.txt")} == read_words(
        tmp_path / "out/text"
    )
    assert np.array_equal(read_sound(kept / "0.wav").samples, read_sound(given / "0.wav").samples)
    assert folder_transcripts(kept)[0] == {}
    assert folder_transcripts(shutil.copytree(kept, tmp_path / "copy", copy_function=shutil.copy))[0] == {}
    (kept / "0.txt").write_text("the hat")
    (kept / "1.unchecked").unlink()
    os.utime(kept / "2.txt")
    assert folder_transcripts(kept)[0].keys() == {"0", "1", "2"}


def test_a_recording_is_kept_once_and_known_by_its_samples(published, tmp_path):
    """Not by its bytes: the header of a kept file has the time at which it was written."""
    given = write_folder(tmp_path / "given", published.clear, slice(4))
    kaldi_ec.transcribe(published.model, given, tmp_path / "out", keep=tmp_path / "kept")
    kept = tmp_path / "kept/given"
    (kept / "0.txt").write_text("the hat")
    shutil.copy(given / "1.wav", kept / "1.wav")  # the same samples, as integers
    shutil.copy(given / "0.wav", kept / "2.wav")
    (kept / "3.wav").write_text("no audio")
    before = contents(kept)
    kaldi_ec.transcribe(published.model, given, tmp_path / "out", keep=kept.parent)
    after = contents(kept)
    assert all(after[path] == content for path, content in before.items())
    assert {path.stem for path in after.keys() - before.keys()} == {"2_2", "3_2"}


def test_each_utterance_of_a_long_recording_is_kept_with_its_own_words(published, cli, tmp_path):
    takes = list(read_samples(published.clear).values())[:3]
    write_wav(
        tmp_path / "long.wav", np.concatenate([np.append(each, np.zeros(3 * RATE, "<i2")) for each in takes])
    )
    printed = cli("transcribe", "--keep", tmp_path / "kept", published.model, tmp_path / "long.wav").stdout
    recognizer = kaldi_ec.Recognizer(published.model)
    paths = sorted((tmp_path / "kept").glob("*.wav"))
    texts = [path.with_suffix(".txt").read_text().strip() for path in paths]
    assert len(texts) == 3 and " ".join(texts) == printed.strip()
    again = [recognizer.transcribe(path.read_bytes(), RATE).text.split() for path in paths]
    assert wer(dict(enumerate(map(str.split, texts))), dict(enumerate(again))) < 15


def test_keep_is_refused_within_an_input(published, tmp_path):
    given = write_folder(tmp_path / "given", published.clear, slice(1))
    with pytest.raises(KaldiEcError, match="folder of its own"):
        kaldi_ec.transcribe(published.model, given, tmp_path / "out", keep=given / "kept")
