"""Folders of recordings as people have them: their files, speakers and transcripts."""

import json

import numpy as np
import pytest
import soundfile

from demo_fixtures import AM
from kaldi_ec import KaldiEcError
from kaldi_ec.data.corpus import folder_transcripts, open_corpus
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.spelling import Speller
from kaldi_ec.models.model_dir import ModelDir

NOISE = np.random.default_rng(0).normal(0, 0.05, 3 * 8000)


def make(folder, files):
    """Text for each name; or with None, three seconds of audio."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            soundfile.write(folder / name, NOISE, 8000, format="WAV")
        else:
            (folder / name).write_text(text, encoding="utf-8")
    return folder


def learned(folder):
    """Each utterance's speaker and transcript, and what was left out."""
    with open_corpus(folder, ModelDir(AM)) as corpus:
        text = corpus.data.transcripts()
        return {
            utt: (name, " ".join(text[utt])) for utt, name in corpus.data.utt2spk.items()
        }, corpus.left_out


@pytest.fixture
def rec(tmp_path):
    return tmp_path / "rec"


@pytest.mark.parametrize(
    "script",
    [
        {"wav.scp": "u touch {ran}; cat ann/a.wav |\n"},
        {"wav.scp": "u ann/a.wav\n", "feats.scp": "u touch {ran} |[0:3]\n"},
    ],
)
def test_a_folder_of_recordings_runs_no_command(rec, tmp_path, caplog, script):
    script = {name: text.format(ran=tmp_path / "ran") for name, text in script.items()}
    make(rec, {"ann/a.wav": None, "utt2spk": "u bea\n", "text": "u hello\n", **script})
    assert learned(rec)[0] == {"a": ("bea", "hello")}
    assert not (tmp_path / "ran").exists()
    assert "scp has commands, which are not run" in caplog.text


def test_a_data_dir_keeps_its_commands(rec, tmp_path):
    make(tmp_path, {"a.wav": None})
    make(rec, {"wav.scp": f"u cat {tmp_path}/a.wav |\n", "utt2spk": "u bea\n", "text": "u hello\n"})
    assert learned(rec)[0] == {"u": ("bea", "hello")}


def test_links_neither_multiply_recordings_nor_lead_above_the_folder(rec, tmp_path):
    make(
        tmp_path,
        {
            f"{name}.{kind}": text
            for name in ("rec/zoe/a", "far/b", "private/c")
            for kind, text in (("wav", None), ("txt", "hi"))
        },
    )
    for link, target in {
        "zoe/loop": "..",
        "alias": "zoe",
        "zoe/up": "../..",
        "bob": "../far",
        "knot": "knot",
    }.items():
        (rec / link).symlink_to(target)
    assert learned(rec)[0] == {"a": ("zoe", "hi"), "b": ("bob", "hi")}


def test_every_file_is_used_or_named_unless_it_is_plainly_not_audio(rec, caplog):
    plain = {"README": "notes", "photo.jpg": "\0", "._a.wav": "\0", ".DS_Store": "\0"}
    odd = {
        ".b.wav": None,
        ".old/c.wav": None,
        "d.raw": "\0\1",
        "e.xyz": "\0\1",
        "f.m4a": "not audio",
        "f.txt": "no",
    }
    make(rec, {"a.wav": None, "a.txt": "one", "memo.dat": None, "MEMO.TXT": "two", **plain, **odd})
    (rec / "g.wav").symlink_to("nowhere")
    used, left_out = learned(rec)
    assert used == {"a": ("rec", "one"), "memo": ("rec", "two")}
    assert set(left_out) == {
        str(rec / name) for name in (".b.wav", ".old/c.wav", "d.raw", "e.xyz", "f.m4a", "g.wav")
    }
    assert all(name in caplog.text for name in left_out)


FIRST = 'Well, "yes'
TABLES = {
    "hugging face": ("metadata.csv", 'file_name,transcription\nclips/1.wav,"Well, ""yes"\nclips/2.wav,no\n'),
    "unquoted commas": ("metadata.csv", 'file_name,text\n1.wav,Well, "yes\n2.wav,no\n'),
    "spreadsheet": (
        "My list.CSV",
        '\ufeffTakes\r\n\r\n;Text;File Name;s\r\n2;"Well, ""yes";clips\\1.WAV;1,5\r\n'
        "1;no;clips\\2.WAV;2\r\n;;;\r\n",
    ),
    "common voice": (
        "validated.tsv",
        'path\tsentence\tup_votes\n1.mp3\tWell, "yes\t2\n9.mp3\t"gone\t2\n2.mp3\tno\t1\n',
    ),
    "ljspeech": ("metadata.csv", '1|"W.|Well, "yes\n2|no|\n'),
    "no heading": ("list.tsv", '1.wav\tWell, "yes\n2.wav\tno\n'),
    "foreign heading": ("liste.csv", 'Datei;Satz\n1.wav;Well, "yes\n2.wav;no\n'),
    "librispeech": ("clips/1-2.trans.txt", '1 Well, "yes\n2 no\n'),
    "nemo": (
        "manifest.json",
        "\n".join(
            json.dumps({"audio_filepath": f"/old/{n}.wav", "text": text})
            for n, text in ((1, FIRST), (2, "no"))
        ),
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_gives_the_transcripts(rec, kind):
    name, table = TABLES[kind]
    make(rec, {"clips/1.wav": None, "clips/2.wav": None, name: table})
    assert learned(rec)[0] == {"1": ("rec", FIRST), "2": ("rec", "no")}


def test_a_table_names_speakers_and_yields_to_a_file_beside_the_recording(rec, caplog):
    table = "path,speaker,sentence\nx/1.wav,Ann Lee,one\ny/1.wav,,two\ny/2.wav,,old\nz/3.wav,,absent\n"
    voted_down = "path\tsentence\n3.wav\twrong\n"
    make(rec, dict.fromkeys(["x/1.wav", "y/1.wav", "y/2.wav", "y/3.wav"]))
    make(rec, {"y/2.txt": "new", "train.csv": table, "invalidated.tsv": voted_down})
    make(rec, {"out/.kaldi-ec": "text\n", "out/text": "3 a guess\n"})
    used, left_out = learned(rec)
    assert used == {"x-1": ("Ann_Lee", "one"), "y-1": ("y", "two"), "y-2": ("y", "new")}
    assert list(left_out) == [str(rec / "y/3.wav")]
    assert "lists 1 recordings that are not there (z/3.wav)" in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,text\na/1.wav,yes\na/1.wav,no\n", "t.csv:3: 1.wav has another transcript on line 2"),
        ("file,text\n1.wav,yes\n", r"t.csv:2: '1.wav' could be any of .*Give its path"),
        ("a/1.wav,ann,yes\n", "t.csv:1: has several columns .* Name the columns"),
        ("file,text,speaker\na/1.wav,yes, please,ann\n", "t.csv:2: has more cells .* Put quotes"),
    ],
)
def test_an_ambiguous_table_is_refused(rec, table, message):
    with pytest.raises(KaldiEcError, match=message):
        learned(make(rec, {"a/1.wav": None, "b/1.wav": None, "t.csv": table}))


@pytest.mark.parametrize(("inside", "speaker"), [("", "rec"), ("data/", "rec"), ("ann/data/", "ann")])
def test_euphonias_folders_are_one_speaker(rec, inside, speaker):
    for number, phrase in enumerate(["yes", "no"]):
        make(rec, {f"{inside}{number}/recording.wav": None, f"{inside}{number}/phrase.txt": phrase})
    assert list(learned(rec)[0].values()) == [(speaker, "yes"), (speaker, "no")]


def textgrid(tiers):
    """In Praat's long format."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", "xmax = 3"]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, intervals) in enumerate(tiers.items(), 1):
        lines += [f"item [{number}]:", 'class = "IntervalTier"', f'name = "{name}"', "xmin = 0", "xmax = 3"]
        lines.append(f"intervals: size = {len(intervals)}")
        for at, (start, end, text) in enumerate(intervals, 1):
            lines += [f"intervals [{at}]:", f"xmin = {start}", f"xmax = {end}", f'text = "{text}"']
    return "\n".join(lines) + "\n"


EARLY = [(0, 0.5, ""), (0.5, 1, "good day")]
LATE = [(1, 2, ""), (2, 3, "bye")]


@pytest.mark.parametrize(
    ("tiers", "wanted"),
    [
        ({"Mary": EARLY + LATE, "notes": LATE}, {"a-0001": ("rec", "good day"), "a-0002": ("rec", "bye")}),
        ({"ann": EARLY, "bob": LATE}, {"a-0001": ("ann", "good day"), "a-0002": ("bob", "bye")}),
        (
            {"phones": LATE, "words": [(0, 1, "good"), (1, 2, "sp"), (2, 3, "day")]},
            {"a": ("rec", "good day")},
        ),
    ],
)
def test_a_textgrid_gives_utterances_and_speakers(rec, tiers, wanted):
    make(rec, {"a.wav": None})
    (rec / "a.TextGrid").write_text(textgrid(tiers), encoding="utf-16")
    assert learned(rec)[0] == wanted
    assert folder_transcripts(rec)[0] == {"a": " ".join(text for _, text in wanted.values()).split()}


def test_an_interval_is_cut_from_its_recording_and_a_broken_textgrid_is_named(rec):
    make(rec, {"a.wav": None, "a.TextGrid": textgrid({"text": [*EARLY, (3, 9, "late")]})})
    make(rec, {"b.wav": None, "b.TextGrid": "hello"})
    with open_corpus(rec, ModelDir(AM)) as corpus:
        np.testing.assert_allclose(
            Audio(corpus.data.path)["a-0001"].samples, 32768 * NOISE[4000:8000], atol=1
        )
        assert corpus.left_out[f"{rec}/a.wav at 3.00 s"] == "after the end of the recording"
        assert "b.TextGrid: " in corpus.left_out[f"{rec}/b.wav"]


ENGLISH = (
    "ZERO ONE TWO THREE FIVE SEVEN NINETEEN TWENTY THIRTY EIGHTY FIRST THOUSAND POINT O'CLOCK OH P M "
    "DOLLARS PERCENT B52"
)
GERMAN = "null eins ein zwei drei fünf hundert einundzwanzig dreißig tausend komma uhr one"
FRENCH = "zéro un une deux trois vingt et trente heures heure soixante onze vingt-deux"


@pytest.mark.parametrize(
    ("vocabulary", "written", "said"),
    [
        (
            ENGLISH,
            "1, (23) 21st 1,000 3.5 007",
            "ONE TWENTY THREE TWENTY FIRST ONE THOUSAND THREE POINT FIVE ZERO ZERO SEVEN",
        ),
        (ENGLISH, "1985. $5 20%", "NINETEEN EIGHTY FIVE FIVE DOLLARS TWENTY PERCENT"),
        (ENGLISH, "3:30 7:00 2:05pm", "THREE THIRTY SEVEN O'CLOCK TWO OH FIVE P M"),
        (ENGLISH, "b52 6", "B52 6"),
        ("one two three", "12", "one two"),
        (
            GERMAN,
            "1 121 2,5 3.000 1:30",
            "eins ein hundert einundzwanzig zwei komma fünf drei tausend ein uhr dreißig",
        ),
        (FRENCH, "22 71 3h30", "vingt-deux soixante et onze trois heures trente"),
        ("ноль один два две три двадцать", "23", "двадцать три"),
        ("一 二 三 十 二十 点", "23 3:20", "二十 三 三 点 二十"),
    ],
)
def test_numerals_are_put_in_the_vocabularys_language(vocabulary, written, said):
    assert Speller(vocabulary.split()).spell_all(written.split()) == said.split()
