"""The report takes the folders and models that the other commands take, and says whose figures it shows."""

import shutil

import pytest

import kaldi_ec
from demo_fixtures import AM, ANSWERS, VOSK
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.text import read_table
from published_model import read_words, wer
from report_task import Page, text
from test_downloads import zipped


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A zipped model, a profile of the folder ``ann``, and what each hears in the folder ``later``."""
    home = tmp_path_factory.mktemp("report inputs")
    (home / "ann").mkdir()
    for utt, (path,) in read_table(ANSWERS / "data/wav.scp").items():
        shutil.copy(ANSWERS.parent / path, home / f"ann/{utt}.wav")
        (home / f"ann/{utt}.txt").write_text(" ".join(read_table(ANSWERS / "data/text")[utt]))
    shutil.copytree(home / "ann", home / "later")
    model = zipped(VOSK, home / "download.zip", "small-en/")
    kaldi_ec.personalize(model, home / "ann", home / "anns-profile")
    kaldi_ec.transcribe(model, home / "later", home / "before")
    profile = zipped(home / "anns-profile", home / "anns-profile.zip", "profile/")
    kaldi_ec.transcribe(profile, home / "later", home / "after")
    return home


def report(home, lang, *hyps, **options):
    kaldi_ec.write_report(home / "later", lang, *hyps, out=home / "report.html", **options)
    return Page(home / "report.html")


def test_a_folder_and_a_profile_give_the_speakers_results_and_sounds_with_their_models(home):
    page = report(home, home / "anns-profile", home / "before", home / "after/text")
    rate = wer(read_words(ANSWERS / "data/text"), read_words(home / "before/text"))
    assert f"before (before) made with download.zip {rate:.1f}%" in text(page["results"])
    assert "made with anns-profile" in text(page["results"])
    assert "The first row is small-en," in text(page["steps"])
    speaker = text(page["speaker-1"])
    assert speaker.startswith("Speaker ann") and "Before: download.zip. After: anns-profile.zip." in speaker
    assert "as heard by small-en, " in speaker


def test_the_profiles_own_report_names_its_model(home):
    results = text(Page(home / "anns-profile/report.html")["results"])
    assert "made with small-en " in results and "small-en and this profile" in results


@pytest.mark.parametrize("model", ["download.zip", AM])
def test_a_plain_model_serves_as_lang_for_words_that_are_written_out(home, model):
    assert "made with download.zip" in text(report(home, home / model, home / "before")["results"])


def test_a_vosk_model_gives_the_words_of_lattices_and_the_first_prompts(home, tmp_path):
    lattices = shutil.copytree(home / "before", tmp_path / "lat", ignore=shutil.ignore_patterns("*t", "ctm"))
    page = report(home, VOSK, lattices, model=VOSK)
    assert "at its best LM weight" in text(page["results"]) and "SEVEN" in text(page["first"])
    with pytest.raises(KaldiEcError, match="Give its lang dir as LANG"):
        report(home, AM, lattices)
