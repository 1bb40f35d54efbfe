"""``prompts``: what to record next."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.prose import split_prose
from kaldi_ec.report.sentences import everyday_sentences
from published_model import synthesize, write_folder


def phones_of(prompts):
    return {
        phone
        for each in prompts
        for word in each.upper().rstrip(".").split()
        for phone in synthesize.LEXICON[word]
    }


def test_advised_sentences_cover_more_sounds_than_random_ones(published, cli, tmp_path):
    rng = np.random.default_rng(0)
    sentences = [" ".join(each).capitalize() + "." for each in synthesize.sentences(200, rng)]
    (tmp_path / "text").write_text(" ".join(sentences))
    advised = cli("prompts", "--count", 5, "--text", tmp_path / "text", published.model).stdout.splitlines()
    assert len(set(advised)) == 5 and set(advised) <= set(sentences)
    by_chance = [len(phones_of(rng.choice(sentences, 5))) for _ in range(50)]
    assert len(phones_of(advised)) > np.quantile(by_chance, 0.9)


def test_commands_come_as_often_as_they_are_still_needed(published, tmp_path):
    (tmp_path / "phrases").write_text("cat\nbat\nseven\nthe [big] ship\n")
    folder = write_folder(tmp_path / "ann", published.clear, slice(2))
    for path in folder.glob("*.txt"):
        path.write_text("Seven.")
    asked = kaldi_ec.prompts(published.model, phrases=tmp_path / "phrases", recorded=folder, count=None)
    assert Counter(asked) == {"cat": 5, "bat": 5, "seven": 1, "the ship": 3, "the big ship": 3}
    assert all(a != b for a, b in pairwise(asked))


def test_the_everyday_sentences_are_many_short_and_distinct():
    sentences = everyday_sentences()
    assert len(set(sentences)) == len(sentences) >= 300
    assert all(3 <= len(each.split()) <= 7 and not any(map(str.isdigit, each)) for each in sentences)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Dr. Who came. He left!", ["Dr. Who came.", "He left!"]),
        ("- milk\n- two eggs\n\nCall me", ["milk", "two eggs", "Call me"]),
        ("a b c d e f, g h i j k l.", ["a b c d e f,", "g h i j k l."]),
        ("我喜欢猫。你呢？", ["我 喜欢 猫。", "你 呢？"]),
    ],
)
def test_writing_is_cut_into_what_can_be_read_in_one_breath(text, expected):
    assert split_prose(text, {"我", "喜欢", "猫", "你", "呢"}) == expected


def test_writing_in_another_language_is_named(published, tmp_path):
    (tmp_path / "text").write_text("Le chat prend le chapeau.")
    with pytest.raises(KaldiEcError, match=r"text.*model's language"):
        kaldi_ec.prompts(published.model, text=tmp_path / "text")
