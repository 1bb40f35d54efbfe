"""Words from their spelling, and the user's own writing in the grammar. The speech is SYNTHETIC."""

import importlib.util
from collections import Counter

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec import KaldiEcError, Recognizer
from kaldi_ec.graph.g2p import G2p
from kaldi_ec.graph.lookahead import sentence_cost
from kaldi_ec.graph.ngram_fst import fst_of, ngram_of
from kaldi_ec.graph.text_mixing import held_out_weight, interpolated, text_model
from published_model import RATE, clear_speaker, synthesize, vosk_words, write_wav

needs_vosk = pytest.mark.skipif(not importlib.util.find_spec("vosk"), reason="vosk is not installed")


def by_rules(word):
    """A made-up language: c is soft before i, sh is one sound, x is two, and a last e is silent."""
    spelled = word.removesuffix("e").replace("ci", "si").replace("sh", "S").replace("x", "cs")
    return tuple(spelled)


@pytest.mark.parametrize("letters", ["abceihostx", "абцеихостж"])
def test_letters_to_sounds_learns_rules_in_any_alphabet_and_holds_for_new_words(letters):
    rng = np.random.default_rng(0)
    syllables = [a + b for a in ("b", "c", "sh", "s", "t", "x") for b in "aio"]
    words = sorted({"".join(rng.choice(syllables, 3)) + rng.choice(["", "te"]) for _ in range(900)})
    alphabet = str.maketrans("abceihostx", letters)
    g2p = G2p((word.translate(alphabet), by_rules(word)) for at, word in enumerate(words) if at % 10)
    right = [g2p.guesses(word.translate(alphabet))[0].phones == by_rules(word) for word in words[::10]]
    assert np.mean(right) > 0.95
    assert g2p.guesses("猫") == []


def random_sentences(rng, words, count):
    return [tuple(rng.choice(words, rng.integers(1, 5)).tolist()) for _ in range(count)]


def test_a_mixture_sums_to_one_and_has_the_weighted_mean_of_listed_ngrams():
    rng = np.random.default_rng(0)
    for _ in range(10):
        texts = random_sentences(rng, range(1, 9), 200), random_sentences(rng, range(5, 12), 30)
        models = [text_model(each) for each in texts]
        mixture = ngram_of(fst_of(interpolated(models, (0.7, 0.3)), 99))
        for state in range(len(mixture.tree)):
            assert mixture.probabilities(np.full(12, state), np.arange(12)).sum() == pytest.approx(
                1, abs=1e-4
            )
        sentence = np.array([0, *texts[1][0], 0])
        expected = 0.7 * models[0].of_text(sentence) + 0.3 * models[1].of_text(sentence)
        assert sentence_cost(fst_of(mixture, 99), texts[1][0]) <= -np.log(expected).sum() + 1e-4
        assert mixture.of_text(sentence) == pytest.approx(expected, rel=1e-4)


def test_held_out_text_weighs_more_the_less_the_grammar_expects_it():
    rng = np.random.default_rng(0)
    grammar = text_model(random_sentences(rng, range(1, 40), 3000))
    like, unlike = (held_out_weight(grammar, random_sentences(rng, range(1, top), 200)) for top in (40, 6))
    assert like.weight < 0.3 and unlike.weight > 0.4 and unlike.after < unlike.before / 2


@pytest.fixture(params=["small", "large"])
def model(request, published, large_model):
    """The large one's words and grammar are derived from its graphs, and the small one's are files."""
    return published.model if request.param == "small" else large_model


def said(text, seed, monkeypatch, **sounds):
    for word, phones in sounds.items():
        monkeypatch.setitem(synthesize.LEXICON, word, phones.split())
    return synthesize.speak(text.upper().split(), clear_speaker(), np.random.default_rng(seed)).astype("<i2")


def test_a_bare_word_is_recognised_as_written_with_no_recordings(model, tmp_path, monkeypatch, caplog):
    (tmp_path / "none").mkdir()
    (tmp_path / "words").write_text("Tock\nBen\nMan\n")
    (tmp_path / "text").write_text(
        "".join(f"Tock is taking the {each.lower()}.\n" for each in synthesize.NOUNS)
    )
    kaldi_ec.personalize(
        model, tmp_path / "none", tmp_path / "profile", words=tmp_path / "words", text=tmp_path / "text"
    )
    assert "Ben (B " in caplog.text and "Tock (T " in caplog.text
    takes = [said("tock is taking the man", seed, monkeypatch, TOCK="T AA K") for seed in range(3)]
    recognizer = Recognizer(tmp_path / "profile")
    assert Counter(recognizer.transcribe(each, RATE).text for each in takes)["Tock is taking the Man"] >= 2
    if importlib.util.find_spec("vosk"):
        kaldi_ec.export(tmp_path / "profile", tmp_path / "export")
        for at, each in enumerate(takes):
            write_wav(tmp_path / f"{at}.wav", each)
        (tmp_path / "wav.scp").write_text("".join(f"{at} {tmp_path / str(at)}.wav\n" for at in range(3)))
        assert (
            sum(words[:2] == ["Tock", "is"] for words in vosk_words(tmp_path / "export", tmp_path).values())
            >= 2
        )


@needs_vosk
def test_the_text_decides_between_words_that_sound_alike_in_vosk_too(model, tmp_path, monkeypatch):
    """The new word sounds as the old one, which the model's own grammar expects there."""
    (tmp_path / "none").mkdir()
    (tmp_path / "words").write_text("Dogg = dog\n")
    (tmp_path / "text").write_text("".join(f"The Dogg is {each.lower()}.\n" for each in synthesize.VERBS))
    write_wav(tmp_path / "a.wav", said("the dog is taking", 0, monkeypatch))
    (tmp_path / "wav.scp").write_text(f"a {tmp_path / 'a.wav'}\n")
    for name, text, expected in (("plain", None, "dog"), ("mixed", tmp_path / "text", "Dogg")):
        kaldi_ec.personalize(model, tmp_path / "none", tmp_path / name, words=tmp_path / "words", text=text)
        kaldi_ec.export(tmp_path / name, tmp_path / f"{name}_export")
        assert (
            Recognizer(tmp_path / name).transcribe((tmp_path / "a.wav").read_bytes(), RATE).words[1].word
            == expected
        )
        assert vosk_words(tmp_path / f"{name}_export", tmp_path)["a"][1] == expected


def test_recordings_supply_what_the_spelling_does_not_say(published, tmp_path, monkeypatch):
    (tmp_path / "ann").mkdir()
    for at, noun in enumerate(("cat", "dog", "hen", "ship")):
        write_wav(
            tmp_path / f"ann/{at}.wav",
            said(f"the {noun} is taking the tock", at, monkeypatch, TOCK="SH UW K"),
        )
        (tmp_path / f"ann/{at}.txt").write_text(f"The {noun} is taking the Tock.")
    kaldi_ec.personalize(published.model, tmp_path / "ann", tmp_path / "profile")
    heard, guessed = (
        line.split() for line in (tmp_path / "profile/lang/own_words.txt").read_text().splitlines()
    )
    assert heard[:2] == ["Tock", "SH_B"] and guessed[:2] == ["Tock", "T_B"]
    found = Recognizer(tmp_path / "profile", phrases=["the Tock", "the dock", "the shoe"], strictness=0)
    assert found.transcribe(said("the tock", 9, monkeypatch), RATE).text == "the Tock"


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("text", b"", "has no words"),
        ("text", bytes(range(256)) * 4, "given"),
        ("text", "кошка берёт шляпу".encode(), "model's language"),
        ("words", "hat\nкошка\n".encode(), r"2.*letters к"),
    ],
)
def test_bad_words_and_text_are_named(published, tmp_path, option, content, message):
    (tmp_path / "given").write_bytes(content)
    with pytest.raises(KaldiEcError, match=message):
        kaldi_ec.personalize(
            published.model, published.adapt, tmp_path / "out", **{option: tmp_path / "given"}
        )
    assert not (tmp_path / "out").exists()
