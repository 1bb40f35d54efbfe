"""A model shaped like the published Vosk one, and its profile, through every way of using them."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec import Recognizer
from published_model import RATE, build_model, read_samples, read_words, vosk_words, wer

needs_vosk = pytest.mark.skipif(not importlib.util.find_spec("vosk"), reason="vosk is not installed")


def transcribed(model, data, out, **options):
    kaldi_ec.transcribe(model, data, out, **options)
    return read_words(out / "text")


def streamed(recognizer, data):
    """Each utterance through a stream of its own, a tenth of a second at a time."""
    found = {}
    for utt, samples in read_samples(data).items():
        stream = recognizer.stream(RATE)
        for at in range(0, len(samples), RATE // 10):
            stream.accept(samples[at : at + RATE // 10])
        found[utt] = stream.finish().text.split()
    return found


@pytest.fixture(scope="module")
def said(published):
    return read_words(published.test / "text")


@pytest.fixture(scope="module")
def before(published, said, tmp_path_factory):
    """The plain model's WER on the impaired speaker."""
    return wer(said, transcribed(published.model, published.test, tmp_path_factory.mktemp("before")))


@pytest.fixture(scope="module")
def from_files(published, published_profile, tmp_path_factory):
    return transcribed(published_profile, published.test, tmp_path_factory.mktemp("after"))


@pytest.fixture(scope="module")
def phrases(said):
    """Those of the first eight test utterances."""
    return {utt: " ".join(words) for utt, words in list(said.items())[:8]}


@needs_vosk
def test_vosk_recognises_a_clear_speaker(published):
    assert wer(read_words(published.clear / "text"), vosk_words(published.model, published.clear)) < 15


def test_files_and_streams_give_the_network_its_ivectors(published, tmp_path, monkeypatch):
    monkeypatch.setattr("kaldi_ec.frontend.levels.TARGET_RMS", 0.0)  # the speech must stay quiet
    text = read_words(published.clear / "text")
    deaf = build_model(tmp_path / "deaf", ivector_scale=0)
    assert wer(text, transcribed(deaf, published.clear, tmp_path / "without")) > 10
    assert wer(text, transcribed(published.model, published.clear, tmp_path / "with")) < 8
    assert wer(text, streamed(Recognizer(published.model), published.clear)) < 8


def test_a_large_grammar_of_the_same_trigram_gives_the_same_words(published, large_model, tmp_path):
    usual = transcribed(published.model, published.clear, tmp_path / "usual")
    assert wer(usual, transcribed(large_model, published.clear, tmp_path / "out")) < 4


def test_a_profile_transcribes_files_with_fewer_errors(said, before, from_files):
    assert before > 25
    assert wer(said, from_files) < 0.75 * before


def test_a_profile_streams_about_as_well_as_it_transcribes(
    published, published_profile, said, before, from_files
):
    found = streamed(Recognizer(published_profile), published.test)
    assert wer(said, found) < 0.75 * before
    assert wer(said, found) < wer(said, from_files) + 5


def test_a_profile_prints_a_line_for_each_utterance_in_a_pipe(published, published_profile, said, before):
    pause = np.zeros(3 * RATE, "<i2")
    audio = b"".join(each.tobytes() + pause.tobytes() for each in read_samples(published.test).values())
    command = [sys.executable, "-m", "kaldi_ec", "transcribe", published_profile, "-"]
    done = subprocess.run(command, input=audio, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    lines = done.stdout.decode().splitlines()
    assert wer(said, dict(zip(said, map(str.split, lines), strict=True))) < 0.75 * before


def check_phrases(found, phrases):
    assert sum(" ".join(found[utt]) == phrase for utt, phrase in phrases.items()) >= len(phrases) - 2
    assert sum(bool(words) for utt, words in found.items() if utt not in phrases) <= 2
    assert {" ".join(words) for words in found.values()} <= {"", *phrases.values()}


def test_a_profile_finds_phrases_in_files_and_rejects_the_rest(
    published, published_profile, phrases, tmp_path
):
    listed = tmp_path / "phrases"
    listed.write_text("\n".join(phrases.values()))
    check_phrases(transcribed(published_profile, published.test, tmp_path / "out", phrases=listed), phrases)


def test_a_profile_finds_phrases_in_streams_and_rejects_the_rest(published, published_profile, phrases):
    recognizer = Recognizer(published_profile, phrases=list(phrases.values()))
    check_phrases(streamed(recognizer, published.test), phrases)


@needs_vosk
def test_vosk_makes_fewer_errors_with_an_export(published, published_profile, said, phrases, tmp_path):
    exported = tmp_path / "exported"
    kaldi_ec.export(published_profile, exported)
    plain = wer(said, vosk_words(published.model, published.test))
    assert wer(said, vosk_words(exported, published.test)) < 0.75 * plain
    listed = {utt: said[utt] for utt in phrases}
    plain, adapted = (
        wer(listed, vosk_words(model, published.test, list(phrases.values())))
        for model in (published.model, exported)
    )
    assert adapted < 0.6 * plain
