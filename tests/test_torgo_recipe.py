"""The data preparation and the table of egs/torgo, on a made-up corpus in TORGO's layout."""

import sys
import wave

import pytest

from test_project import ROOT, run

LOCAL = ROOT / "egs/torgo/s5/local"
WORDS = ["up", "down", "left", "right", "yes", "no", "menu", "back"]
SENTENCES = [f"Don't go {word}, twenty-one!" for word in WORDS]
NOT_SPEECH = ["[say 'ah' for a while]", "input/images/garden_3.jpg", "xxx", "", "back\x1b[D"]


def record(session, number, prompt, **samples):
    """``samples`` gives the length of the recording in each microphone's folder."""
    (session / "prompts").mkdir(parents=True, exist_ok=True)
    (session / f"prompts/{number:04}.txt").write_text(f"{prompt}\r\n")
    for microphone, count in samples.items():
        (session / microphone).mkdir(exist_ok=True)
        with wave.open(str(session / microphone / f"{number:04}.wav"), "wb") as audio:
            audio.setparams((1, 2, 16000, 0, "NONE", ""))
            audio.writeframes(bytes(2 * count))


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    corpus = tmp_path_factory.mktemp("made up")
    for session in ("F01/Session1", "F01/Session2_3", "M/M05/Session1", "FC01/Session1"):
        for number, prompt in enumerate([*WORDS, *SENTENCES, *NOT_SPEECH], 1):
            record(corpus / session, number, prompt, wav_headMic=2000, wav_arrayMic=2000)
    odd = corpus / "F01/Session4"
    record(odd, 1, "wind [as in wind the clock]", wav_arrayMic=2000)
    record(odd, 2, "empty", wav_headMic=0, wav_arrayMic=2000)
    record(odd, 3, "unrecorded")
    return corpus


def prepare(corpus, out, speakers="F01 M05", recordings="all", test_size="all"):
    options = ("--speakers", speakers, "--recordings", recordings, "--test-size", test_size)
    return run(sys.executable, LOCAL / "prepare_data.py", *options, corpus, out)


def table(path):
    return dict(line.split(maxsplit=1) for line in path.read_text().splitlines())


def test_every_recording_of_words_is_on_one_side_and_no_prompt_is_on_both(corpus, tmp_path):
    assert prepare(corpus, tmp_path).returncode == 0
    adapt, test = (table(tmp_path / name / "text") for name in ("adapt", "test"))
    assert adapt and test and not set(adapt.values()) & set(test.values())
    said = {
        "WIND",
        "EMPTY",
        *(each.upper() for word in WORDS for each in (word, f"don't go {word} twenty one")),
    }
    assert set((adapt | test).values()) == said and len(adapt) + len(test) == 3 * 16 + 2
    wavs = table(tmp_path / "adapt/wav.scp") | table(tmp_path / "test/wav.scp")
    assert {utt for utt, path in wavs.items() if "arrayMic" in path} == {
        "F01-Session4-0001",
        "F01-Session4-0002",
    }


def test_each_speaker_has_as_many_recordings_as_were_asked_for(corpus, tmp_path):
    assert prepare(corpus, tmp_path, recordings=3, test_size=1).returncode == 0
    assert list(table(tmp_path / "adapt/utt2spk").values()) == ["F01"] * 3 + ["M05"] * 3
    assert sorted(len(each.split()) for each in table(tmp_path / "test/text").values()) == [1, 1, 5, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"speakers": "F01 M02"}, "has no folder M02"), ({"recordings": 0}, "Give a number from 1 up")],
)
def test_a_wrong_option_is_named_and_nothing_is_written(corpus, tmp_path, options, message):
    done = prepare(corpus, tmp_path / "data", **options)
    assert done.returncode and message in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "data").exists()


def test_the_table_divides_errors_by_kind_of_prompt_and_by_speaker(tmp_path):
    (tmp_path / "text").write_text("a-1 GO TO THE DOOR\na-2 UP\nb-1 DOWN\n")
    (tmp_path / "utt2spk").write_text("a-1 a\na-2 a\nb-1 b\n")
    (tmp_path / "heard").write_text("a-1 go to door\na-2 up\nb-1 the town hall\n")
    done = run(sys.executable, LOCAL / "results.py", tmp_path, "mine", tmp_path / "heard")
    assert done.stdout.splitlines()[-1].split() == ["mine", "66.7", "66.7", "25.0", "150.0", "20.0", "300.0"]
