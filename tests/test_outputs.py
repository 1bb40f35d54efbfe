"""Clashes with a user's files are found before the work, and a failed run keeps its logs."""

import logging
import os
from functools import partial

import pytest

import kaldi_ec
from demo_fixtures import AM, ANSWERS, LANG, VOSK, answers_data, answers_graph
from kaldi_ec import KaldiEcError
from kaldi_ec.jobs import output
from kaldi_ec.jobs.manifest import MANIFEST
from kaldi_ec.jobs.output import output_dir
from test_verifier import STORED

log = logging.getLogger("kaldi_ec.test")


@pytest.fixture(scope="module")
def stages(toy, tmp_path_factory):
    """Each takes its output dir."""
    home = tmp_path_factory.mktemp("stages")
    data = answers_data(home / "data")
    graph = answers_graph(home / "graph")
    strings = (toy.pool, toy.lang, toy.pool / "phones")
    (home / "commands").write_text("THE CAT\n")
    kaldi_ec.personalize(AM, data, profile := home / "profile", lang=LANG)
    return {
        "adapt_am": partial(kaldi_ec.adapt_am, data, LANG, AM),
        "align": partial(kaldi_ec.align, data, LANG, AM, fmllr=True),
        "decode": partial(kaldi_ec.decode, toy.model, *strings),
        "export": partial(kaldi_ec.export, profile),
        "import_vosk": partial(kaldi_ec.import_vosk, VOSK),
        "make_grammar": partial(kaldi_ec.make_grammar, home / "commands", LANG),
        "make_graph": partial(kaldi_ec.make_graph, LANG, AM),
        "make_lang": partial(kaldi_ec.make_lang, toy.model, toy.lang),
        "personalize": partial(kaldi_ec.personalize, VOSK, data),
        "prepare_lang": partial(kaldi_ec.prepare_lang, toy.root / "lexicon.txt", toy.root / "lm.arpa"),
        "recognize": partial(kaldi_ec.recognize, graph, AM, data, fmllr=True),
        "train": partial(kaldi_ec.train, *strings, method="context"),
        "train_prior": partial(kaldi_ec.train_prior, *strings),
        "transcribe": partial(kaldi_ec.transcribe, profile, data),
        "tune": partial(kaldi_ec.tune, toy.prior, *strings, generations=1),
        "tune_am": partial(kaldi_ec.tune_am, data, LANG, AM, generations=1),
        "verify_words": partial(kaldi_ec.verify_words, STORED, data, LANG, ANSWERS, model=AM),
        "weight_features": partial(kaldi_ec.weight_features, LANG, AM, data=data),
    }


@pytest.mark.parametrize(
    "name",
    sorted(
        set(filter(str.islower, kaldi_ec.__all__)) - {"prompts", "score", "write_report", "train_verifier"}
    ),
)
def test_a_clash_with_any_file_of_a_stage_is_found_before_its_work(stages, tmp_path, monkeypatch, name):
    stages[name](tmp_path / "out")
    monkeypatch.setattr(output, "_staging", lambda out: pytest.fail(f"the work began, for {out.name}"))
    for file in set(os.listdir(tmp_path / "out")) - {MANIFEST, "log"}:
        (theirs := tmp_path / file).mkdir()
        (theirs / file).write_text("mine")
        with pytest.raises(KaldiEcError, match=f"did not write .{file}"):
            stages[name](theirs)


def fail(out):
    with pytest.raises(KaldiEcError, match="the cause"), output_dir(out, "stage") as staging:
        log.warning("a clue")
        (staging / "log/job.1.log").write_text("a job's clue")
        (staging / "text").touch()
        raise KaldiEcError("the cause")


def test_a_failed_run_keeps_its_logs_until_one_succeeds(tmp_path, caplog):
    fail(tmp_path / "out")
    kept = tmp_path / "out.failed"
    assert os.listdir(tmp_path) == [kept.name] and str(kept) in caplog.text and not (kept / "text").exists()
    assert "a clue" in (kept / "log/stage.log").read_text() and (kept / "log/job.1.log").exists()
    assert "the cause" in (kept / "error").read_text()
    with output_dir(tmp_path / "out", "stage"):
        pass
    assert os.listdir(tmp_path) == ["out"]


def test_a_users_directory_of_that_name_is_left_alone(tmp_path):
    (theirs := tmp_path / "out.failed").mkdir()
    (theirs / "error").write_text("mine")
    fail(tmp_path / "out")
    with output_dir(tmp_path / "out", "stage"):
        pass
    assert os.listdir(theirs) == ["error"] and (theirs / "error").read_text() == "mine"


def test_the_log_of_a_launched_job_that_dies_is_kept(toy, cli, tmp_path):
    (launcher := tmp_path / "run.pl").write_text(
        '#!/bin/bash\nmkdir -p "${2%/*}"; echo "node on fire" >"${2/JOB/1}"; exit 1\n'
    )
    launcher.chmod(0o755)
    for command in (["train"], ["decode", toy.model]):
        out = tmp_path / command[0]
        cli(
            command[0],
            "--cmd",
            launcher,
            *command[1:],
            toy.test,
            toy.lang,
            toy.test / "phones",
            out,
            ok=False,
        )
        assert not out.exists()
        assert any("on fire" in path.read_text() for path in tmp_path.glob(f"{out.name}.failed/log/*"))
