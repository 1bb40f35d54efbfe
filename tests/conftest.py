"""Fixtures for the things a fresh machine lacks: real Kaldi and the data packs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import kaldi_ec

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """What is derived from the tests' models stays out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KALDI_EC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def packs():
    path = Path(os.environ.get("KALDI_EC_PACKS", ROOT.parent / "shared" / "packs"))
    if not (path / "golden").is_dir():
        pytest.skip("the data packs are not here (set KALDI_EC_PACKS)")
    return path


@pytest.fixture(scope="session")
def kaldi_root():
    path = Path(os.environ.get("KALDI_ROOT", "/nonexistent"))
    if not (path / "src" / "latbin" / "lattice-best-path").exists():
        pytest.skip("Kaldi is not here (set KALDI_ROOT to a built checkout)")
    return path


@pytest.fixture
def kaldi(kaldi_root, tmp_path):
    """Runs a shell command in tmp_path, set up as a recipe is, and returns its output."""
    for name in ("steps", "utils"):
        (tmp_path / name).symlink_to(kaldi_root / "egs" / "wsj" / "s5" / name)
    (tmp_path / "path.sh").write_text("export LC_ALL=C\n")
    folders = [*kaldi_root.glob("src/*bin"), kaldi_root / "tools/openfst/bin", tmp_path / "utils"]
    path = os.pathsep.join(map(str, [*folders, Path(sys.executable).parent, os.environ["PATH"]]))

    def run(command):
        done = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", command],
            cwd=tmp_path,
            env={**os.environ, "PATH": path, "LC_ALL": "C"},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout

    return run


@pytest.fixture(scope="session")
def cli():
    """Runs kaldi-ec as a user does. With ok=False it must fail cleanly."""

    def run(*arguments, ok=True, **options):
        command = [sys.executable, "-m", "kaldi_ec", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode in ((0,) if ok else (1, 2)), done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    """The task of toy.py with a trained prior and model, under a path with a space."""
    from toy import build

    return build(tmp_path_factory.mktemp("toy task"))


@pytest.fixture(scope="session")
def spoken(tmp_path_factory):
    """The demo's synthetic speakers, recognised as words and as phones, with a prior and a model."""
    from demo_fixtures import AM, LANG, synthetic_speech

    speech, exp = synthetic_speech(tmp_path_factory), tmp_path_factory.mktemp("exp")
    shutil.copytree(AM, exp, dirs_exist_ok=True)
    kaldi_ec.make_graph(lang=LANG, am=AM, graph=exp / "graph")
    kaldi_ec.make_graph(lang=LANG, am=AM, graph=exp / "graph_phone", phone_bigram=speech / "train")
    for name in ("pool", "adapt", "test"):
        data = speech / name
        kaldi_ec.recognize(graph=exp / "graph", am=AM, data=data, out=exp / f"decode_{name}")
        kaldi_ec.recognize(
            graph=exp / "graph_phone", am=AM, data=data, out=exp / f"phones_{name}", lattice_beam=3
        )
    kaldi_ec.train_prior(
        speech / "pool", LANG, exp / "phones_pool", exp / "prior", first_pass=exp / "decode_pool"
    )
    options = {"prior": exp / "prior", "first_pass": exp / "decode_adapt", "method": "context"}
    kaldi_ec.train(speech / "adapt", LANG, exp / "phones_adapt", exp / "model", **options)
    return SimpleNamespace(exp=exp, adapt=speech / "adapt", test=speech / "test", lang=LANG)


@pytest.fixture(scope="session")
def published(tmp_path_factory):
    """The Vosk folder of published_model.py, with data dirs of a clear speaker and of an impaired one."""
    from published_model import build_model, clear_speaker, impaired_speaker, write_speech

    home = tmp_path_factory.mktemp("published")
    return SimpleNamespace(
        model=build_model(home / "model"),
        clear=write_speech(home / "clear", clear_speaker(), 15, seed=3),
        adapt=write_speech(home / "adapt", impaired_speaker(), 24, seed=2),
        test=write_speech(home / "test", impaired_speaker(), 15, seed=3),
    )


@pytest.fixture(scope="session")
def published_profile(published):
    """Of the impaired speaker. Tests must not change it."""
    profile = published.model.with_name("profile")
    kaldi_ec.personalize(published.model, published.adapt, profile)
    return profile


@pytest.fixture(scope="session")
def large_model(published):
    """The same model with every trigram listed, which makes its grammar too large to compile."""
    from published_model import build_model

    return build_model(published.model.with_name("large"), large=True)


@pytest.fixture(scope="session")
def report_task(tmp_path_factory):
    """The counts and transcripts of report_task.py, under a path with a space."""
    from report_task import build_task

    return build_task(tmp_path_factory.mktemp("a task"))


@pytest.fixture
def report(report_task, tmp_path):
    """Writes a report of that task to ``out.html``, and reads it back."""
    from report_task import Page

    def run(*hyps, data=report_task.data, lang=report_task.lang, **options):
        kaldi_ec.write_report(data, lang, *hyps, out=tmp_path / "out.html", **options)
        return Page(tmp_path / "out.html")

    return run
