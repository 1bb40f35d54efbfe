"""Slow, broken and very unclear SYNTHETIC speech: tempo, the operating point, and wrong transcripts."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import kaldi_ec
from demo_fixtures import ANSWERS, CHAIN
from kaldi_ec import Recognizer
from kaldi_ec.adapt import cross_validation
from kaldi_ec.adapt.nnet import adapter
from kaldi_ec.adapt.nnet.trainer import WHOLE, fine_tune
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.text import read_yaml, write_rows
from kaldi_ec.heldout import coverage
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.profile import screening, transcript_check
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.steps.acoustic import AcousticStep
from kaldi_ec.profile.steps.operating_point import OperatingPointStep
from kaldi_ec.search.paths import nbest
from kaldi_ec.search.stretching import stretched
from published_model import RATE, clear_speaker, read_samples, read_words, synthesize, wer, write_wav
from test_profile_steps import WORDS, error_rate, errors_left, learned, small_lang, transcribed, write_takes

SLOWNESS = 3.5


def make_task(home, speaker, repeats=3):
    return SimpleNamespace(
        lang=small_lang(home / "lang"),
        adapt=write_takes(home / "adapt", [speaker], repeats, seed=1),
        test=write_takes(home / "test", [speaker], 4, seed=2),
    )


def speaker_entry(profile):
    (entry,) = read_yaml(profile / "profile.yaml")["speakers"].values()
    return entry


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    home = tmp_path_factory.mktemp("slow")
    task = make_task(home, replace(clear_speaker(), slowness=SLOWNESS))
    task.profile = learned(task, CHAIN, home)  # no weight moves
    task.decode = transcribed(task.profile, task.test, home / "decode")
    return task


def test_slow_speech_is_sped_up_and_that_alone_cuts_the_errors(slow, tmp_path):
    assert 1.5 < speaker_entry(slow.profile)["tempo"] <= 3
    plain = transcribed(CHAIN, slow.test, tmp_path / "plain", lang=slow.lang)
    assert error_rate(slow.test, slow.decode) < 0.5 * error_rate(slow.test, plain)


def test_speech_at_the_usual_pace_is_left_as_it_is(tmp_path):
    assert speaker_entry(learned(make_task(tmp_path, clear_speaker(), 1), CHAIN, tmp_path))["tempo"] == 1


def loud_span(samples):
    """The seconds at which the speech begins and ends, from its level alone."""
    levels = samples[: len(samples) // 160 * 160].astype(float).reshape(-1, 160).std(axis=1)
    loud = np.flatnonzero(levels > levels.max() / 20)
    return loud[0] * 160 / RATE, loud[-1] * 160 / RATE


def test_word_times_and_lattices_are_those_of_the_recording(slow):
    ctm = read_ctm(slow.decode / "ctm")
    lattices = Lattices(slow.decode)
    recognizer = Recognizer(slow.profile)
    errors = []
    for utt, samples in read_samples(slow.test).items():
        streamed = recognizer.transcribe(samples, RATE).words
        errors.append(np.subtract((streamed[0].start, streamed[-1].end), loud_span(samples)))
        last = ctm[utt][-1]
        errors.append(np.subtract((ctm[utt][0].start, last.start + last.duration), loud_span(samples)))
        for path in nbest(lattices[utt], lattices[utt].costs(12), 3):
            assert 0.03 * len(lattices[utt].alignment(path)) == pytest.approx(len(samples) / RATE, abs=0.06)
    assert np.median(np.abs(errors), axis=0).max() < 0.25


def test_a_stream_of_slow_speech_is_as_good_as_files(slow):
    recognizer = Recognizer(slow.profile)
    found = {
        utt: recognizer.transcribe(each, RATE).text.split() for utt, each in read_samples(slow.test).items()
    }
    assert wer(read_words(slow.test / "text"), found) < error_rate(slow.test, slow.decode) + 5


@pytest.mark.parametrize("factor", [1.2, 2.0, 2.9])
def test_a_stretched_lattice_has_the_same_phones_in_the_same_proportions(factor):
    model = ModelDir(ANSWERS.with_name("am")).model.transitions
    lattice = next(iter(Lattices(ANSWERS / "lat.1.gz").values()))
    paths = nbest(lattice, lattice.costs(12), 10)
    frames = round(factor * len(lattice.alignment(paths[0])))
    longer = stretched(lattice, frames, model)
    for path in paths:
        old, new = (model.segments(each.alignment(path)) for each in (lattice, longer))
        assert len(longer.alignment(path)) == frames
        assert new[:, 0].tolist() == old[:, 0].tolist()
        np.testing.assert_allclose(new[:, 1], factor * old[:, 1], atol=2)


def add_mumbles(data, speaker, seed):
    """After each utterance comes a part of some word, as when a speaker trails off."""
    rng = np.random.default_rng(seed)
    for utt, samples in read_samples(data).items():
        word = synthesize.speak([rng.choice(WORDS)], speaker, rng)
        start, end = (round(RATE * each) for each in loud_span(word))
        mumble = np.r_[word[: start + (end - start) * 2 // 5], word[end + 480 :]]
        soundfile.write(data / f"{utt}.wav", np.r_[samples, mumble], RATE)


def test_a_speakers_own_penalty_cuts_their_insertions(tmp_path):
    task = make_task(tmp_path, clear_speaker(), 16)
    add_mumbles(task.adapt, clear_speaker(), 1)
    add_mumbles(task.test, clear_speaker(), 2)
    profile = learned(task, CHAIN, tmp_path, OperatingPointStep)
    assert speaker_entry(profile)["operating_point"]["word_penalty"] > 0
    assert errors_left(task, profile, OperatingPointStep) < 0.8


def unintelligible_speaker():
    shifts = {"K": "T", "T": "P", "P": "K", "G": "M", "M": "B", "B": "G", "S": "F"}
    return replace(clear_speaker(), substitutions=shifts | {"IY": "OW", "OW": "AE", "AE": "IY"})


def test_a_speaker_is_learned_though_almost_no_word_is_recognised(tmp_path):
    task = make_task(tmp_path, unintelligible_speaker(), 5)
    before = error_rate(task.test, transcribed(CHAIN, task.test, tmp_path / "plain", lang=task.lang))
    profile = learned(task, CHAIN, tmp_path, AcousticStep)
    assert before > 90
    assert error_rate(task.test, transcribed(profile, task.test, tmp_path / "out")) < 0.6 * before


@pytest.mark.parametrize(
    ("speaker", "words", "is_open", "recipe"),
    [
        (unintelligible_speaker(), WORDS[:5], True, "scales"),
        (unintelligible_speaker(), WORDS[:4], True, "unchanged"),
        (unintelligible_speaker(), WORDS[:5] * 2, True, "unchanged"),
        (unintelligible_speaker(), WORDS[:5], False, "unchanged"),
        (clear_speaker(), WORDS[:5], True, "unchanged"),
    ],
    ids=["adapted", "too few prompts", "repeated prompts", "a small vocabulary", "mostly right"],
)
def test_few_words_need_no_proof_of_gain_if_an_open_vocabulary_fails_the_speaker(
    tmp_path, monkeypatch, speaker, words, is_open, recipe
):
    """Held-out speech is made to prove nothing, so no weight needs to move."""
    monkeypatch.setattr(Guard, "accepts", lambda *_: False)
    monkeypatch.setattr(transcript_check, "_BY_CHANCE", 1.0)
    if is_open:
        monkeypatch.setattr(coverage, "_RECORDABLE", 3)
    rng = np.random.default_rng(0)
    (folder := tmp_path / "ann").mkdir()
    for number, word in enumerate(words):
        write_wav(folder / f"{number}.wav", synthesize.speak([word], speaker, rng))
        (folder / f"{number}.txt").write_text(word)
    task = SimpleNamespace(adapt=folder, lang=small_lang(tmp_path / "lang"))
    assert speaker_entry(learned(task, CHAIN, tmp_path))["record"]["adaptation"] == recipe


def test_the_network_in_use_is_the_mean_of_two_different_runs(tmp_path, monkeypatch):
    runs = []

    def recorded(start, utterances, *rest):
        runs.append((len(utterances), model := fine_tune(start, utterances, *rest)))
        return model

    monkeypatch.setattr(adapter, "fine_tune", recorded)
    monkeypatch.setattr(adapter.NnetAdapter, "recipes", lambda *_: [WHOLE._replace(passes=1)])
    monkeypatch.setattr(cross_validation, "pick", lambda *_: (WHOLE.name, "it is under test", True))
    task = make_task(tmp_path, clear_speaker(), 1)
    profile = ProfileDir(learned(task, CHAIN, tmp_path, AcousticStep)).read()
    in_use = profile.base.applied(profile.params(*profile.speakers).delta)
    first, second = (model for size, model in runs[-2:] if size == len(read_words(task.adapt / "text")))

    def weights(model):
        return np.concatenate([each.weights.ravel() for each in model.adaptable.values()])

    mean = (weights(first) + weights(second)) / 2
    assert np.linalg.norm(weights(in_use) - mean) < 0.1 * np.linalg.norm(weights(first) - mean)


def test_shuffled_transcripts_are_found_out_and_change_no_word(tmp_path, caplog):
    task = make_task(tmp_path, clear_speaker())
    text = read_words(task.adapt / "text")
    write_rows(task.adapt / "text", ([utt, *text[other]] for utt, other in zip(text, np.roll(list(text), 5))))
    kaldi_ec.personalize(CHAIN, task.adapt, tmp_path / "profile", lang=task.lang)
    assert "no better than shuffled ones" in caplog.text
    plain = transcribed(CHAIN, task.test, tmp_path / "plain", lang=task.lang)
    found = transcribed(tmp_path / "profile", task.test, tmp_path / "out")
    assert error_rate(task.test, found) <= error_rate(task.test, plain)


def test_a_take_is_left_out_only_if_the_model_too_hears_another_prompt(tmp_path, monkeypatch):
    task = make_task(tmp_path, clear_speaker())
    text = read_words(task.adapt / "text")
    wrong, unusual, other = list(text)[:3]
    far = dict.fromkeys([wrong, unusual], screening._Distances(1.0, 0.1, tuple(text[wrong])))
    text[wrong], text[other] = text[other], text[wrong]
    write_rows(task.adapt / "text", ([utt, *words] for utt, words in text.items()))
    monkeypatch.setattr(screening, "_distances", lambda *_: far)
    left_out = read_yaml(learned(task, CHAIN, tmp_path) / "profile.yaml")["left_out"]
    assert unusual not in left_out and "more like the recordings" in left_out[wrong]


def test_steps_grow_with_new_speech_and_not_with_repeats():
    def rate(prompts):
        return WHOLE.suited_to([Utterance("", alignable=[each] * 10) for each in prompts]).matrices

    assert rate(range(5)) == rate([1, 2] * 50) == WHOLE.matrices
    assert WHOLE.matrices < rate(range(20)) < rate(range(40)) == rate(range(400))
