"""``personalize --phrases``, on SYNTHETIC speech and a model shaped like a published one."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

import kaldi_ec
from kaldi_ec import KaldiEcError, Recognizer
from kaldi_ec.formats.lattice import make_lattice
from kaldi_ec.profile import phrases as phrase_search
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.search.paths import nbest, separate_paths
from kaldi_ec.verify.templates import Templates, are_templates
from published_model import RATE, clear_speaker, synthesize, write_wav

COMMANDS = ["cat", "bat", "mat", "key", "tea", "goat", "coat", "seven"]
OTHERS = ["eight", "nine", "book", "taking", "rock"]
# These turn commands into each other, and yet keep them apart.
SPEAKER = replace(clear_speaker(101), substitutions={"G": "K", "K": "T", "T": "P", "M": "B", "B": "D"})


def said(phrase, rng, speaker=SPEAKER):
    return synthesize.speak(phrase.upper().split(), speaker, rng).astype("<i2")


@pytest.fixture(scope="module")
def task(published, tmp_path_factory):
    """Three takes of each command are learned from. ``probes`` are new takes, and other words."""
    home = tmp_path_factory.mktemp("commands")
    rng = np.random.default_rng(0)
    (home / "ann").mkdir()
    for number, phrase in enumerate(COMMANDS * 3):
        write_wav(home / f"ann/{number}.wav", said(phrase, rng))
        (home / f"ann/{number}.txt").write_text(phrase)
    (home / "phrases").write_text("\n".join(COMMANDS))
    kaldi_ec.personalize(published.model, home / "ann", home / "profile", phrases=home / "phrases")
    probes = [(phrase, said(phrase, rng)) for phrase in (COMMANDS + OTHERS) * 4]
    return SimpleNamespace(home=home, profile=home / "profile", probes=probes)


def shares(recognizer, probes):
    """Of the commands that are recognised, and of the other words that are taken for one."""
    found = [(phrase, recognizer.transcribe(samples, RATE).text) for phrase, samples in probes]
    right = np.mean([text == phrase for phrase, text in found if phrase in COMMANDS])
    return right, np.mean([bool(text) for phrase, text in found if phrase not in COMMANDS])


def test_the_profile_listens_for_its_phrases_and_beats_the_plain_model(published, task):
    right, accepted = shares(Recognizer(task.profile), task.probes)
    assert right > 0.55 and accepted < 0.25
    assert shares(Recognizer(published.model, phrases=COMMANDS), task.probes)[0] < right - 0.3
    assert "with the phrases" in (task.profile / "RESULTS").read_text()


def test_the_recordings_tell_apart_what_the_model_cannot(task, monkeypatch):
    assert shares(Recognizer(task.profile, strictness=0), task.probes)[0] > 0.85
    monkeypatch.setattr(Templates, "distance", lambda *_: 0.0)
    assert shares(Recognizer(task.profile, strictness=0), task.probes)[0] < 0.7


def test_the_stored_limit_decides_what_is_rejected(task, tmp_path):
    index = shutil.copytree(task.profile, tmp_path / "profile") / "profile.yaml"
    content = yaml.safe_load(index.read_text())
    content["speakers"]["ann"]["commands"]["rejection"]["limit"] /= 20
    index.write_text(yaml.safe_dump(content, sort_keys=False))
    assert shares(Recognizer(index.parent), task.probes[:8] + task.probes[-1:]) == (0, 0)


def test_files_use_the_phrases_unless_asked_to_dictate(task, cli, tmp_path):
    write_wav(path := tmp_path / "a.wav", said("the cat is taking the hat", np.random.default_rng(1)))
    assert not cli("transcribe", task.profile, path).stdout.split()
    assert len(cli("transcribe", "--dictate", task.profile, path).stdout.split()) > 3


def test_one_recogniser_takes_commands_as_they_were_written_and_falls_back_to_dictation(published, tmp_path):
    rng = np.random.default_rng(1)
    spoken = [said(each, rng, clear_speaker()) for each in ("the cat two", "the dog is taking the hat")]
    expected = ["The CAT, 2!", "the dog is taking the hat"]
    recognizer = Recognizer(published.model, phrases=["The CAT, 2 !", "seven"], dictate=True)
    assert [recognizer.transcribe(each, RATE).text for each in spoken] == expected
    (tmp_path / "in").mkdir()
    for number, samples in enumerate(spoken):
        write_wav(tmp_path / f"in/{number}.wav", samples)
    (tmp_path / "phrases").write_text("The CAT, 2 !\nseven\n")
    kaldi_ec.transcribe(
        published.model, tmp_path / "in", tmp_path / "out", phrases=tmp_path / "phrases", dictate=True
    )
    assert (tmp_path / "out/text").read_text() == f"0 {expected[0]}\n1 {expected[1]}\n"


def test_a_longer_list_keeps_what_was_learned_and_finds_its_new_phrase(task):
    recognizer = Recognizer(task.profile, phrases=[*COMMANDS, "the hat"])
    assert shares(recognizer, task.probes)[0] > 0.55
    assert recognizer.transcribe(said("the hat", np.random.default_rng(2)), RATE).text == "the hat"


def test_an_export_is_for_the_phrases_unless_asked_to_dictate(published, task, tmp_path):
    kaldi_ec.export(task.profile, tmp_path / "commands")
    kaldi_ec.export(task.profile, tmp_path / "dictation", dictate=True)
    rng = np.random.default_rng(5)
    probes = [(phrase, said(phrase, rng)) for phrase in COMMANDS * 10 + OTHERS[:1]]
    for_phrases, for_dictation, plain = (
        shares(Recognizer(model, phrases=COMMANDS, strictness=0), probes)[0]
        for model in (tmp_path / "commands", tmp_path / "dictation", published.model)
    )
    assert for_phrases > plain + 0.15 and for_dictation == plain


def test_a_word_that_the_model_lacks_is_named_before_any_learning(published, task, tmp_path):
    (tmp_path / "phrases").write_text("one\nпривет\n")
    with pytest.raises(KaldiEcError, match=r"phrases(:|, line )2.*привет"):
        kaldi_ec.personalize(
            published.model, task.home / "ann", tmp_path / "out", phrases=tmp_path / "phrases"
        )
    assert not (tmp_path / "out").exists()


def test_a_hesitation_is_not_completed_into_a_phrase(published, monkeypatch):
    """The filler's limit is lifted, so that only the squeezed word can give it away."""
    monkeypatch.setattr("kaldi_ec.profile.filler._AGAINST_WORDS", (0.0, 1e9))
    rng = np.random.default_rng(3)
    recognizer = Recognizer(published.model, phrases=["the cat is taking two", "the cat is taking one"])
    whole, begun = (
        said(each, rng, clear_speaker()) for each in ("the cat is taking two", "the cat is taking")
    )
    assert recognizer.transcribe(whole, RATE).text == "the cat is taking two"
    assert recognizer.transcribe(begun, RATE).rejected
    monkeypatch.setattr(phrase_search, "_SQUEEZED", 0.0)
    assert recognizer.transcribe(begun, RATE).words


def test_stored_templates_are_the_same_and_misshapen_ones_are_found(task):
    profile = ProfileDir(task.profile).read(with_graphs=False)
    templates = profile.params("ann").for_commands().enrolment.templates
    assert sorted(map(len, templates.of_command.values())) == [3] * len(COMMANDS)
    arrays = templates.arrays()
    assert are_templates(arrays, len(templates.mean))
    assert not are_templates(arrays, len(templates.mean) + 1)
    for name, array in arrays.items():
        assert not are_templates(arrays | {name: array[1:]}, len(templates.mean)), name


def test_separate_paths_keep_their_words_and_gain_their_costs():
    rng = np.random.default_rng(0)
    for _ in range(20):
        src = np.repeat(np.arange(4), 2)
        costs = rng.random((2, 8))
        lattice = make_lattice(src, src + 1, np.arange(1, 9), *costs, 4, (np.arange(9), np.arange(1, 9)))
        paths = nbest(lattice, lattice.costs(1), 5)
        extra = rng.random(5)
        expected = {tuple(lattice.words(p)): lattice.costs(1)[p].sum() + c for p, c in zip(paths, extra)}
        apart = separate_paths(lattice, paths, extra)
        found = {tuple(apart.words(p)): apart.costs(1)[p].sum() for p in nbest(apart, apart.costs(1), 99)}
        assert found == pytest.approx(expected, rel=1e-5)
