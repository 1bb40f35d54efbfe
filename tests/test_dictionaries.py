"""Lexicons and language models as they are published."""

import bz2
import lzma
import math

import kaldifst
import pytest

import kaldi_ec
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.fst import to_kaldifst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lexicon import read_dictionary

PLAIN = [("go", 1.0, "ɡ oʊ"), ("no", 1.0, "n oʊ")]
LEXICONS = {
    "one number": ("go 0.5 ɡ oʊ\nno 1 n oʊ", [("go", 0.5, "ɡ oʊ"), PLAIN[1]]),
    "whole numbers": ("go 1 ɡ oʊ\nno 1 n oʊ", PLAIN),
    "four numbers": ("go\t0.5\t0.2\t1.3\t1\tɡ oʊ\nno\t1\t0\t0.0\t2\tn oʊ", [("go", 0.5, "ɡ oʊ"), PLAIN[1]]),
    "on some rows": (
        "go 1e-1 ɡ oʊ\nno n oʊ\nso 1 s oʊ\nto t u\ndo d u",
        [("go", 0.1, "ɡ oʊ"), PLAIN[1], ("so", 1, "s oʊ"), ("to", 1, "t u"), ("do", 1, "d u")],
    ),
    "digits as phones": (
        "eux 2\npeu p 2\noeuf 0.5 9 f\nneuf n 9 f",
        [("eux", 1, "2"), ("peu", 1, "p 2"), ("oeuf", 0.5, "9 f"), ("neuf", 1, "n 9 f")],
    ),
    "numbered phones": (
        "a 1.0 1 2\nb 0.5 3 1\nc 1 2 3",
        [("a", 1, "1 2"), ("b", 0.5, "3 1"), ("c", 1, "2 3")],
    ),
    "spaces before a tab": ("go\tɡ oʊ\nno go\t0.5\tn oʊ ɡ oʊ", [PLAIN[0], ("no_go", 0.5, "n oʊ ɡ oʊ")]),
    "spaces before two": ("go  ɡ oʊ\nno go  n oʊ ɡ oʊ", [PLAIN[0], ("no_go", 1, "n oʊ ɡ oʊ")]),
    "HTK": ("<s> [] sil\ngo   [GO]  ɡ oʊ sp\nno [NO] 1.0 n oʊ sp\nno  [] n oʊ sil", PLAIN),
    "noise in brackets": ("go ɡ oʊ\nno n oʊ\n[cough] [cough]", [*PLAIN, ("[cough]", 1, "[cough]")]),
    "unspaced IPA": (
        "chew\tt͡ʃˈuː\nsea\tsˈiː\n<unk>\tspn",
        [("chew", 1, "t͡ʃ uː"), ("sea", 1, "s iː"), ("<unk>", 1, "spn")],
    ),
    "between slashes": (
        "casa\t/ˈka.sa/, /kasə/\nsi\t/si/",
        [("casa", 1, "k a s a"), ("casa", 1, "k a s ə"), ("si", 1, "s i")],
    ),
    "spaced in brackets": ("go\t[ɡ oʊ]\nno\t[n oʊ]", PLAIN),
    "whole words as units": ("one one\ntwo two", [("one", 1, "one"), ("two", 1, "two")]),
}


@pytest.mark.parametrize("form", LEXICONS)
def test_each_form_of_lexicon_gives_its_pronunciations(tmp_path, form):
    (path := tmp_path / "lexicon").write_text(LEXICONS[form][0], encoding="utf-8")
    assert [(e.word, e.probability, " ".join(e.phones)) for e in read_dictionary(path)] == LEXICONS[form][1]


def test_no_number_becomes_a_phone_unnoticed(tmp_path, caplog):
    (path := tmp_path / "lexicon").write_text("go G OW\nno N OW 0.5\n")
    with pytest.raises(KaldiEcError, match=r"lexicon:2: the number 0\.5"):
        read_dictionary(path)
    path.write_text("go G OW\nno N OW 12\nso S OW\n")
    read_dictionary(path)
    assert "are taken for phones (12)" in caplog.text


def test_one_word_of_latin_1_is_read_and_a_whole_file_of_it_is_refused(tmp_path):
    (path := tmp_path / "lexicon").write_bytes(b";;; comment\nD\xc9J\xc0  D EY2 ZH AA1\nGO  G OW1\n")
    assert [entry.word for entry in read_dictionary(path)] == ["DÉJÀ", "GO"]
    path.write_bytes("да d a\nнет n e t\n".encode("cp1251"))
    with pytest.raises(KaldiEcError, match="iconv"):
        read_dictionary(path)


def model(*orders):
    head = "".join(f"ngram {n}={len(lines)}\n" for n, lines in enumerate(orders, 1))
    body = "".join(f"\n\\{n}-grams:\n" + "\n".join(lines) + "\n" for n, lines in enumerate(orders, 1))
    return f"\\data\\\n{head}{body}\n\\end\\\n".encode()


def log_probability(tmp_path, content, sentence, lexicon="go G OW\nno N OW\n"):
    """To base 10, by OpenFst's shortest path."""
    (tmp_path / "lexicon").write_text(lexicon)
    (tmp_path / "lm").write_bytes(content)
    kaldi_ec.prepare_lang(tmp_path / "lexicon", tmp_path / "lm", tmp_path / "lang")
    lang = Lang(tmp_path / "lang")
    words = kaldifst.make_linear_acceptor([lang.word_ids[word] for word in sentence.split()])
    best = kaldifst.shortest_path(kaldifst.compose(to_kaldifst(lang.grammar.sorted_by("olabel")), words))
    return -kaldifst.get_linear_symbol_sequence(best)[3].value / math.log(10)


ONES = ["-99 <s> -0.1", "-0.7 </s>", "-0.5 go -0.2", "-0.6 no -0.3"]


@pytest.mark.parametrize(
    "content, expected",
    [
        (model(ONES, ["-0.2 go no -0.4"], []), -0.1 - 0.5 - 0.2 - 0.4 - 0.3 - 0.7),
        (model([*ONES, "-1 up -0.1"], ["-0.2 go no -0.4"], ["-0.1 go no up"]), -2.2),
        (model(ONES, []), -0.1 - 0.5 - 0.2 - 0.6 - 0.3 - 0.7),
        (model(ONES), -0.5 - 0.6 - 0.7),
        (model(["-0.5 go", "-0.6 no"]), -0.5 - 0.6 - 1),
        (model(["-99 <S>", "-0.7 </S>", "-0.5 GO", "-0.9 Go", "-0.6 NO"]), -1.8),
        (bz2.compress(model(ONES)), -1.8),
        (lzma.compress(model(ONES)), -1.8),
    ],
    ids=["empty top", "emptied top", "no bigram", "idle back-off", "no ends", "other case", "bzip2", "xz"],
)
def test_each_form_of_language_model_keeps_its_probabilities(tmp_path, capfd, content, expected):
    assert log_probability(tmp_path, content, "go no") == pytest.approx(expected, abs=1e-4)
    assert ".cc" not in "".join(capfd.readouterr())


def test_a_word_that_the_lexicon_has_in_two_cases_stands_for_both(tmp_path, caplog):
    content, lexicon = model(["-99 <s>", "-0.7 </s>", "-0.5 Us"]), "US Y UW EH S\nus AH S\n"
    assert log_probability(tmp_path, content, "us US", lexicon) == pytest.approx(-1.7)
    assert "Us: US and us" in caplog.text


@pytest.mark.parametrize(
    "content, message",
    [
        (b"Trie Language Model\x03\xd4\0\0", "binary Sphinx.*sphinx_lm_convert"),
        (b"mmap lm http://kheafield.com/code format version 5\n\0\xff", "binary KenLM"),
        (b"\x01\x00\x00\x00\xfe\xff\x80\x99" * 3, "binary data"),
        (bz2.compress(model(ONES))[:-9], "bzip2 data is cut short"),
    ],
)
def test_a_binary_model_is_named(tmp_path, content, message):
    with pytest.raises(KaldiEcError, match=message):
        log_probability(tmp_path, content, "go")
