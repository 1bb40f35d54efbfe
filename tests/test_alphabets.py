"""Phone sets of every kind, and phone strings as recognisers write them."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec.formats.ipa import split_ipa
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.formats.text import read_table, read_yaml
from toy import lang_of, strings_data, table, words_of

ALPHABETS = {
    "pinyin": "m j h sh ao1 ao2 ao3 ia1 ia2 ua1 ua2 ix1 ix2 iy1 iy2 er2 a1",
    "pinyin with two tones": "m b sh ao1 ao2 ia1 ia2 ua1 ua2",
    "ARPAbet with tones": "M B SH AA1 AA2 AA3 AA4 IY1 IY2 IY5",
    "IPA": "p pʰ pʲ k kː u uː ũ a ˈa a˥ a˩ t͡ʃ tʃ ɡ g",
    "X-SAMPA": "t t_S t_h d_Z a a_I s S i I n N @ { 2 9 e_B a_E",
    "letters in two cases": "a A b B k K m M o O",
    "Cyrillic": "а б бь в вь и ы ш щ",
    "syllables": "lau pau ma ka ki ku",
    "numbers": "1 2 3 4 10 11 12",
}
ENGLISH = {"cat": "K AE T", "dog": "D AO G", "ship": "SH IH P", "jam": "JH AE M", "sheep": "SH IY P"}
ENGLISH |= {"kid": "K IH D", "team": "T IY M", "top": "T AO P"}


@pytest.mark.parametrize("is_tagged", [True, False])
@pytest.mark.parametrize("name", ALPHABETS)
def test_error_free_strings_decode_to_their_words(tmp_path, name, is_tagged):
    """Words differ from each other in one phone, and training meets only a third of them."""
    phones, rng = ALPHABETS[name].split(), np.random.default_rng([len(name), is_tagged])
    left, right = rng.choice(phones, 2)
    lexicon = {f"word{at}": f"{left} {phone} {right}" for at, phone in enumerate(phones)}
    lang = lang_of(tmp_path, lexicon, position_dependent=is_tagged)
    adapt = [list(lexicon.items())[at] for at in rng.permutation(len(phones))[: len(phones) // 3]]
    assert words_of(tmp_path, lang, 2 * adapt, lexicon.values()) == list(lexicon)


@pytest.mark.parametrize(
    "phones, bases",
    [
        ("K_B AH0_I AH1_E T_S SIL", "K AH AH T SIL"),
        ("k ae1 ah0 t", "k ae ah t"),
        ("m ao1 ao2", "m ao1 ao2"),
        ("m_B ao1_E ao3_E", "m ao1 ao3"),
        ("t t_S a a_I p", "t t_S a a_I p"),
        ("t_S_B t_B a_I_E a_E", "t_S t a_I a"),
    ],
)
def test_marks_mean_one_thing_in_a_whole_set(phones, bases):
    assert list(map(PhoneMarks.of(phones.split()).base, phones.split())) == bases.split()


def test_what_the_marks_mean_is_said(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    lang_of(tmp_path, {"a": "t_S ao1", "b": "t ao3", "c": "m ao1"})
    assert "_S in t_S is part of the name, and the digit of ao1 is a tone" in caplog.text


def test_a_model_stored_with_merged_tones_gives_what_it_gave(tmp_path, caplog):
    stored = Path(__file__).parent / "fixtures/merged_tones_v1"
    lang = lang_of(tmp_path, {word: " ".join(p) for word, p in read_table(stored / "lexicon.txt").items()})
    assert "ao" in read_yaml(stored / "model.yaml")["phones"]
    data = strings_data(tmp_path / "test", [("", "m ao1"), ("", "j ia2"), ("", "m ao4"), ("", "h ua1 m a1")])
    kaldi_ec.decode(stored, data, lang, data / "phones", tmp_path / "out")
    found = [" ".join(words) for words in read_table(tmp_path / "out/text").values()]
    assert found == ["mao", "jia", "mao4", "hua ma"] and "Train it again" in caplog.text
    kaldi_ec.make_lang(stored, lang, tmp_path / "variants", unchecked=True)


def test_ipa_is_cut_at_letters_and_keeps_ties_and_diacritics():
    assert split_ipa("/ˈt͡ʃiː.pʰə̃n/") == ["t͡ʃ", "iː", "pʰ", "ə̃", "n"]
    assert split_ipa("dʒaɪv", {"dʒ", "aɪ"}) == ["dʒ", "aɪ", "v"]


def as_ids(lang, phones):
    ids = Lang(lang).phone_ids
    return [ids["SIL"], *(ids[p + tag] for p, tag in zip(phones.split(), ("_B", "_I", "_E"))), ids["SIL"]]


IPA = dict(
    zip(
        ["K", "AE", "T", "D", "AO", "G", "SH", "IH", "P", "JH", "M", "IY"],
        ["k", "æ", "t", "d", "ɔ", "ɡ", "ʃ", "ɪ", "p", "dʒ", "m", "iː"],
    )
)
WRITTEN = {
    "unspaced IPA": lambda lang, phones: "ˈ" + "".join(map(IPA.get, phones.split())),
    "ids": lambda lang, phones: " ".join(map(str, as_ids(lang, phones))),
    "ids with lengths": lambda lang, phones: " ; ".join(f"{p} {p % 7 + 3}" for p in as_ids(lang, phones)),
    "an id a frame": lambda lang, phones: " ".join(str(p) for p in as_ids(lang, phones) for _ in range(6)),
    "classes of its own": lambda lang, phones: " ".join(str(1 + list(IPA).index(p)) for p in phones.split()),
    "padding": lambda lang, phones: "[PAD] <s> " + phones.replace(" ", " [PAD] ") + " | [SEP]",
}


@pytest.mark.parametrize("form", WRITTEN)
def test_strings_as_recognisers_write_them(tmp_path, form):
    lang = lang_of(tmp_path, ENGLISH)
    heard = {word: WRITTEN[form](lang, phones) for word, phones in ENGLISH.items()}
    assert words_of(tmp_path, lang, 4 * list(heard.items()), heard.values()) == list(ENGLISH)
    symbols = set(read_yaml(tmp_path / "model/model.yaml")["heard"])
    assert len(symbols) <= len(IPA) + 2 or form == "classes of its own"


def test_phones_that_the_transcripts_do_not_explain_are_named(toy, tmp_path, caplog):
    kaldi_ec.train(toy.adapt, toy.lang, toy.adapt / "phones", tmp_path / "right", method="context")
    assert "explain almost nothing" not in caplog.text
    data, heard = shutil.copytree(toy.adapt, tmp_path / "data"), read_table(toy.adapt / "phones")
    table(data / "phones", dict(zip(heard, map(" ".join, reversed(heard.values())))))
    kaldi_ec.train(data, toy.lang, data / "phones", tmp_path / "wrong", method="context")
    assert "explain almost nothing" in caplog.text and "other utterances" in caplog.text
