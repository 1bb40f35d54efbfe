"""``kaldi_ec.vosk`` against the vosk package, on SYNTHETIC speech."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import VOSK
from kaldi_ec import vosk
from published_model import RATE, clear_speaker
from serving import background, say, wav

PROGRAM = Path(__file__).with_name("vosk_program.py")
SENTENCE = "THE BOY IS RIDING THE VAN"
DIGITS = "SEVEN TWO FIVE THREE"


def clearly(text):
    return say(text, clear_speaker())


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """Those of one program, with Vosk and with kaldi-ec."""
    folder = tmp_path_factory.mktemp("vosk program")
    (folder / "speech.wav").write_bytes(wav(clearly(SENTENCE)))
    (folder / "digits.wav").write_bytes(wav(np.append(clearly(DIGITS), background(0.3))))
    source = PROGRAM.read_text()
    changed = source.replace("\nimport vosk\n", "\nimport kaldi_ec.vosk as vosk\n")
    assert changed != source
    arguments = [VOSK, folder / "speech.wav", folder / "digits.wav"]
    return [
        json.loads(subprocess.check_output([sys.executable, "-c", each, *arguments]))
        for each in (source, changed)
    ]


@pytest.fixture(scope="module")
def model():
    return vosk.Model(str(VOSK))


def shape(value):
    if isinstance(value, dict):
        return frozenset((key, shape(each)) for key, each in value.items())
    return ("list", frozenset(map(shape, value))) if isinstance(value, list) else type(value)


def best(reply):
    content = json.loads(reply)
    return content.get("alternatives", [content])[0]


def test_a_vosk_program_gets_the_same_words_in_json_of_the_same_shape(outputs):
    theirs, ours = (each["replies"] for each in outputs)
    for use in theirs:
        shapes = [{shape(json.loads(reply)) for reply in each[use]} for each in (theirs, ours)]
        assert shapes[0] == shapes[1], use
        assert best(ours[use][-1])["text"] == best(theirs[use][-1])["text"], use
    assert ours["plain"][-1] == theirs["plain"][-1]  # to the last space
    assert best(ours["plain"][-1])["text"] == SENTENCE
    for use in ("one long phrase", "several phrases", "changed grammar"):
        assert best(ours[use][-1])["text"] == DIGITS


@pytest.mark.parametrize("use", ["words", "timed alternatives", "after a reset", "after a final result"])
def test_word_times_are_vosks_and_go_on_counting(outputs, use):
    theirs, ours = ([word["end"] for word in best(each["replies"][use][-1])["result"]] for each in outputs)
    np.testing.assert_allclose(ours, theirs, atol=0.1)


def test_partial_words_have_about_the_times_of_the_final_ones(outputs):
    *_, partial, final = map(json.loads, outputs[1]["replies"]["words"])
    words = partial["partial_result"]
    assert len(words) >= 4 and " ".join(each["word"] for each in words) == partial["partial"]
    assert all(abs(a["end"] - b["end"]) < 0.6 for a, b in zip(words, final["result"]))


def test_nlsml_subtitles_and_word_ids_are_vosks(outputs):
    theirs, ours = outputs
    for name, number in (("nlsml", r'confidence="[^"]*"'), ("subtitles", r"\d,\d{3}")):
        assert "THE BOY IS RIDING" in ours[name]
        assert re.sub(number, "", ours[name]) == re.sub(number, "", theirs[name])
    assert ours["ids"] == theirs["ids"] and ours["ids"][1] == -1


def test_each_utterance_is_the_recognizers_and_is_given_once(model):
    audio = np.concatenate([say(SENTENCE), background(4), say("THE DOG IS SEEING THE VAN")])
    stream = kaldi_ec.Recognizer(VOSK).stream(RATE)
    stream.accept(audio)
    expected = [each.text for each in [*stream.ended(), stream.finish()]]
    recogniser = vosk.KaldiRecognizer(model, RATE)
    content = audio.tobytes()
    found = [
        recogniser.Result()
        for start in range(0, len(content), 999)  # which cuts samples in two
        if recogniser.AcceptWaveform(content[start : start + 999])
    ]
    assert len(expected) == 2
    assert [best(each)["text"] for each in [*found, recogniser.FinalResult()]] == expected


def test_other_speech_is_unk_only_if_the_grammar_lists_that(model):
    def words(grammar):
        recogniser = vosk.KaldiRecognizer(model, RATE, '["ONE"]')
        recogniser.SetGrammar(grammar)
        recogniser.AcceptWaveform(clearly(SENTENCE).tobytes())
        return best(recogniser.FinalResult())["text"]

    assert words('["six", "zero", "[unk]"]') == "[unk]"
    assert set(words('["six", "zero"]').split()) in ({"SIX"}, {"ZERO"}, {"SIX", "ZERO"})
    assert words("[]") == SENTENCE


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda model: vosk.SpkModel("model-spk"), "no speaker vectors. Use the vosk package"),
        (lambda model: vosk.KaldiRecognizer(model, RATE).SetSpkModel(None), "no speaker vectors"),
        (lambda model: vosk.BatchModel("model"), "no batches"),
        (lambda model: vosk.Model(lang="en-us"), "downloads no model. Give the path"),
        (lambda model: vosk.KaldiRecognizer("model", RATE), "no kaldi_ec.vosk.Model"),
        (lambda model: vosk.KaldiRecognizer(model, 16), "Give it in Hz"),
        (lambda model: vosk.KaldiRecognizer(model, RATE, "ONE TWO"), "Give a JSON list"),
        (lambda model: vosk.KaldiRecognizer(model, RATE, '["ZYZZYVA"]'), "no word of the grammar"),
        (lambda model: vosk.KaldiRecognizer(model, RATE).AcceptWaveform(np.zeros(9)), "16-bit mono PCM"),
    ],
)
def test_what_is_lacking_or_wrong_raises_a_clear_error(model, use, message):
    with pytest.raises(kaldi_ec.KaldiEcError, match=message):
        use(model)
