"""A model is taken as it was downloaded: zipped, or with folders around it."""

import os
import shutil
import zipfile
from functools import cache

import pytest
import soundfile

import kaldi_ec
from demo_fixtures import AM, ANSWERS, LANG, VOSK, answers_data
from kaldi_ec import KaldiEcError, Recognizer
from kaldi_ec.formats.text import read_table
from test_nothing_lost import contents, model_files
from test_verifier import STORED

RECORDING = ANSWERS.parent / next(iter(read_table(ANSWERS / "data/wav.scp").values()))[0]


def heard(model, **options):
    return Recognizer(model, **options).transcribe(*soundfile.read(RECORDING)).text.split()


@cache
def heard_by_the_folder():
    return heard(VOSK)


def zipped(folder, path, prefix="", separator="/"):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents(folder).items():
            archive.writestr((prefix + name).replace("/", separator), content)
    return path


def as_downloaded(form, home):
    if form == "zip":
        return zipped(VOSK, home / "model.zip", "vosk-model/")
    if form == "zip of the files":
        return zipped(VOSK, home / "model")
    if form == "zip from Windows":
        return zipped(VOSK, home / "MODEL.ZIP", "a/b/", "\\")
    shutil.copytree(VOSK, home / "outer/middle/vosk-model")
    shutil.copytree(VOSK, home / "outer/__MACOSX/vosk-model")
    (home / "outer/README").touch()
    return home / "outer"


@pytest.mark.parametrize("form", ["zip", "zip of the files", "zip from Windows", "folder"])
def test_a_vosk_model_is_recognised_with_and_exported_in_any_wrapping(tmp_path, form):
    model = as_downloaded(form, tmp_path)
    before = os.listdir(tmp_path)
    assert heard(model) == heard_by_the_folder() != []
    assert os.listdir(tmp_path) == before
    kaldi_ec.export(model, tmp_path / "out")
    assert model_files(tmp_path / "out") == model_files(VOSK)


def test_a_zipped_kaldi_model_makes_the_same_graph(tmp_path):
    kaldi_ec.make_graph(LANG, AM, tmp_path / "plain")
    kaldi_ec.make_graph(LANG, zipped(AM, tmp_path / "am.zip", "exp/tri3/"), tmp_path / "zipped")
    assert (tmp_path / "zipped/HCLG.fst").read_bytes() == (tmp_path / "plain/HCLG.fst").read_bytes()


def test_the_model_behind_a_decode_may_be_zipped(tmp_path):
    data = answers_data(tmp_path / "data")
    for name, model in (("plain", AM), ("zipped", zipped(AM, tmp_path / "am.zip", "tri3/"))):
        kaldi_ec.verify_words(STORED, data, LANG, ANSWERS, tmp_path / name, model=model)
    assert (tmp_path / "zipped/ctm").read_text() == (tmp_path / "plain/ctm").read_text() != ""


def test_several_models_in_a_folder_are_named(tmp_path):
    for name in ("english", "french"):
        shutil.copytree(VOSK, tmp_path / name)
    with pytest.raises(KaldiEcError, match=r"holds several models \(english, french\)"):
        Recognizer(tmp_path)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-999], lambda data: data[:999] + b"?" * 9 + data[1008:]]
)
def test_a_broken_download_is_named(tmp_path, damage):
    model = as_downloaded("zip", tmp_path)
    model.write_bytes(damage(model.read_bytes()))
    with pytest.raises(KaldiEcError, match=r"model\.zip: is not a whole zip"):
        Recognizer(model)
