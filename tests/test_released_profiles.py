"""Profiles that a release stored keep working, and give the words that they gave then."""

import importlib.util
import shutil
import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

import kaldi_ec
from demo_fixtures import AM, LANG, answers_data
from published_model import (
    RATE,
    impaired_speaker,
    read_samples,
    read_words,
    synthesize,
    vosk_words,
    wer,
    write_speech,
)

FIXTURES = Path(__file__).parent / "fixtures"
VOSK_KINDS = ["vosk", "vosk_large"]
KINDS = ["gaussian", "network", *VOSK_KINDS]

needs_vosk = pytest.mark.skipif(not importlib.util.find_spec("vosk"), reason="vosk is not installed")


def unpack(archive, out):
    with tarfile.open(archive) as members:
        for member in filter(tarfile.TarInfo.isfile, members):
            (out / member.name).parent.mkdir(parents=True, exist_ok=True)
            (out / member.name).write_bytes(members.extractfile(member).read())


def read_ctm(path):
    """Each utterance's words; and a row of start, duration and confidence for every word."""
    rows = [line.split() for line in path.read_text().splitlines()]
    words = {}
    for row in rows:
        words.setdefault(row[0], []).append(row[4])
    return words, np.array([[row[2], row[3], row[5]] for row in rows], float)


def lower(utterances):
    return {utt: [word.lower() for word in words] for utt, words in utterances.items()}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("released profiles")
    unpack(FIXTURES / "profile_v1/profile.tar.xz", home)
    unpack(FIXTURES / "network_profiles_v1/profiles.tar.xz", home)
    recordings = sorted(home.glob("speech/*.wav"))
    (home / "speech/wav.scp").write_text("".join(f"{path.stem} {path}\n" for path in recordings))
    return home


@pytest.fixture(scope="module")
def stored(home):
    """Each kind's profile, its answers on some speech, and the arguments that it was made with."""
    base = home / "base"
    made_with = {
        "network": {"am": base / "chain", "lang": base / "lang"},
        "vosk": {"am": base / "vosk", "words": base / "words"},
        "vosk_large": {"am": base / "vosk", "words": base / "words"},
    }
    kinds = {
        kind: SimpleNamespace(
            profile=home / kind,
            speech=home / "speech",
            answers=FIXTURES / f"network_profiles_v1/{kind}.ctm",
            made_with=arguments,
        )
        for kind, arguments in made_with.items()
    }
    kinds["gaussian"] = SimpleNamespace(
        profile=home / "profile",
        speech=answers_data(home / "answers"),
        answers=FIXTURES / "profile_v1/answers.ctm",
        made_with={"am": shutil.copytree(home / "profile/am", base / "gaussian")},
    )
    return kinds


@pytest.mark.parametrize("kind", KINDS)
def test_transcribe_gives_the_released_words_times_and_confidences(stored, tmp_path, kind):
    kaldi_ec.transcribe(stored[kind].profile, stored[kind].speech, tmp_path / "out")
    words, numbers = read_ctm(tmp_path / "out/ctm")
    old_words, old_numbers = read_ctm(stored[kind].answers)
    assert words == old_words
    gaps = np.abs(numbers - old_numbers)
    if kind in VOSK_KINDS:  # when an i-vector is updated is no promise, and it moves both a little
        assert gaps[:, :2].max() < 0.1
        assert gaps[:, 2].mean() < 0.1
    else:
        assert gaps[:, :2].max() < 0.035
        assert gaps[:, 2].max() < 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_a_stream_gives_nearly_the_released_words(stored, kind):
    recognizer = kaldi_ec.Recognizer(stored[kind].profile)
    recordings = read_samples(stored[kind].speech)
    found = {utt: recognizer.transcribe(samples, RATE).text.split() for utt, samples in recordings.items()}
    assert wer(read_ctm(stored[kind].answers)[0], found) < 20


@pytest.mark.parametrize("kind", ["gaussian", "network"])
def test_a_kaldi_export_gives_nearly_the_released_words(stored, tmp_path, kind):
    exported = tmp_path / "exported"
    kaldi_ec.export(stored[kind].profile, exported)
    kaldi_ec.recognize(exported / "graph", exported, stored[kind].speech, tmp_path / "out")
    assert wer(read_ctm(stored[kind].answers)[0], read_words(tmp_path / "out/text")) < 20


@needs_vosk
@pytest.mark.parametrize("kind", VOSK_KINDS)
def test_vosk_makes_fewer_errors_with_an_export(stored, home, tmp_path, kind):
    kaldi_ec.export(stored[kind].profile, tmp_path / "exported")
    said = read_words(home / "speech/text")
    before = wer(said, vosk_words(home / "base/vosk", home / "speech"))
    assert wer(said, vosk_words(tmp_path / "exported", home / "speech")) < 0.6 * before


@pytest.mark.parametrize("kind", VOSK_KINDS)
def test_words_in_made_up_phone_names_keep_their_sounds(stored, home, tmp_path, monkeypatch, kind):
    """The profile was made with "moon", and "noon" is added on export."""
    monkeypatch.setitem(synthesize.LEXICON, "MOON", ["M", "UW", "N"])
    monkeypatch.setitem(synthesize.LEXICON, "NOON", ["N", "UW", "N"])
    kaldi_ec.export(stored[kind].profile, tmp_path / "exported", words=home / "base/more_words")
    phrases = [f"the cat is taking the {word}" for word in ("moon", "noon", "man", "nine", "zoo")]
    recognizer = kaldi_ec.Recognizer(tmp_path / "exported", phrases=phrases, strictness=0)
    for phrase in phrases[:2]:
        samples = synthesize.speak(phrase.upper().split(), impaired_speaker(), np.random.default_rng(0))
        assert recognizer.transcribe(samples // 30, RATE).text == phrase


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_shows_the_speaker_and_the_stored_figures(stored, tmp_path, kind):
    profile = stored[kind].profile
    kaldi_ec.write_report(stored[kind].speech, profile / "lang", model=profile, out=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("synth01" if kind == "gaussian" else "synth101") in page
    held_out = yaml.safe_load((profile / "profile.yaml").read_text())["held_out"]
    assert all(f"{stage['wer']:.1f}%" in page for stage in held_out[:2])
    assert ("sound confusions" in page) == (kind != "vosk_large")


@pytest.mark.parametrize("kind", KINDS)
def test_a_profile_serves_as_the_pool_of_a_new_speaker(stored, tmp_path, kind, caplog):
    speaker = impaired_speaker(102)
    adapt = write_speech(tmp_path / "adapt", speaker, 3, seed=4)
    test = write_speech(tmp_path / "test", speaker, 6, seed=5)
    profile = tmp_path / "profile"
    kaldi_ec.personalize(data=adapt, profile=profile, pool=stored[kind].profile, **stored[kind].made_with)
    old, new = (
        yaml.safe_load((each / "profile.yaml").read_text()) for each in (stored[kind].profile, profile)
    )
    assert new["pool_speakers"] == old["pool_speakers"]
    assert ("can be worse than none" in caplog.text) == (kind != "gaussian")
    kaldi_ec.transcribe(profile, test, tmp_path / "out")
    assert wer(read_words(test / "text"), lower(read_words(tmp_path / "out/text"))) < 40


@pytest.mark.parametrize("kind", ["gaussian", "network"])
def test_adapt_am_writes_the_released_record(home, tmp_path, kind):
    am = AM if kind == "gaussian" else home / "base/chain"
    kaldi_ec.adapt_am(home / "speech", LANG, am, tmp_path / "am")
    old = yaml.safe_load((FIXTURES / f"adapt_am_v1/{kind}.yaml").read_text())
    new = yaml.safe_load((tmp_path / "am/adapt_am.yaml").read_text())
    assert {key: type(new.get(key)) for key in old} == {key: type(value) for key, value in old.items()}
    assert new["held_out"].keys() >= old["held_out"].keys()
    for key in ("format_version", "speakers", "utterances", "left_out"):
        assert new[key] == old[key], key
