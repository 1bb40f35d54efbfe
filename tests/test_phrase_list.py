"""Lists of phrases as people write them: lines, Vosk's JSON, and templates."""

import pytest

from kaldi_ec import KaldiEcError
from kaldi_ec.formats.phrase_list import given_phrases, read_phrases


def sentences(phrases, vocabulary=()):
    return {" ".join(tokens) for each in phrases for tokens in each.sentences(vocabulary)}


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ('["lights on", "[unk]",\n "stop [unk]"]', {"lights on", "stop"}),
        ("[unk]\n\nstop; now\n[UNK]", {"stop; now"}),
        ("[please] stop", {"stop", "please stop"}),
        ("[please]\n['em] up", {"please", "up", "'em up"}),
        ("light[s] (on|off)", {"light on", "light off", "lights on", "lights off"}),
        ('["go [(far|now)]", "yes|no"]', {"go", "go far", "go now", "yes", "no"}),
        ("[noise] (don't|go)", {"[noise] don't", "[noise] go"}),
        ("[now] it's <s>", {"it's <s>", "now it's <s>"}),
    ],
)
def test_a_file_stands_for_its_sentences(tmp_path, text, wanted):
    (path := tmp_path / "list").write_text(text)
    assert sentences(read_phrases(path), {"[noise]", "it's", "<s>"}) == wanted


def test_python_takes_a_list_json_or_a_path(tmp_path):
    (path := tmp_path / "list").write_text("go [on]")
    for given in (["go [on]", "[unk]"], '["go [on]", "[unk]"]', path):
        assert sentences(given_phrases(given)) == {"go", "go on"}
    for given in ("go on", ["[unk]"], 3):
        with pytest.raises(KaldiEcError, match="list of at least one"):
            given_phrases(given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('["on",\n"off",]', "list:2: is not a JSON list"),
        ("['on', 'off']", "list:1: is not a JSON list"),
        ('["on", 3]', "not a list of strings"),
        ('{"phrases": ["on"]}', "not a list of strings"),
        ("[]", "has no phrases"),
        ("[unk]", "has no phrases"),
        ("on\n(on|off", r"list:2: .* unpaired '\('"),
        ('[\n"on",\n"off]"]', "list:3: .* unpaired ']'"),
        ("on\n\nturn {name} on", "list:3: .* choices out"),
        ("(a|b) " * 40, "list:1: .* past 50,000 sentences"),
    ],
)
def test_a_bad_list_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "list").write_text(text)
    with pytest.raises(KaldiEcError, match=message):
        sentences(read_phrases(path))
