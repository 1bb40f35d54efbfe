"""The demo's fixtures: a small model of synthetic speech, and Kaldi's own answers with it."""

import shutil
import subprocess
import sys
from pathlib import Path

import kaldi_io

DEMO = Path(__file__).resolve().parents[1] / "egs" / "demo" / "s5"
FIXTURES = DEMO / "fixtures"
AM, LANG, ANSWERS = (FIXTURES / name for name in ("am", "lang", "answers"))


def kaldi_matrices(path):
    """Read by another library than ours."""
    with open(path, "rb") as stream:
        return dict(kaldi_io.read_mat_ark(stream))


def answers_data(folder):
    """The three utterances that Kaldi answered, as a data dir that works from anywhere."""
    shutil.copytree(ANSWERS / "data", folder)
    table = folder / "wav.scp"
    table.write_text(table.read_text().replace(" answers/", f" {ANSWERS}/"))
    return folder


def answers_graph(folder):
    """Kaldi's graph as a graph dir."""
    shutil.copytree(LANG, folder)
    shutil.copy(ANSWERS / "HCLG.fst", folder)
    return folder


def synthetic_speech(tmp_path_factory):
    """The demo's data dirs, made once in a test run."""
    out = tmp_path_factory.getbasetemp() / "synthetic speech"
    if not (out / "local" / "lm.arpa").exists():
        command = [sys.executable, DEMO / "local" / "synthesize.py", "--train-speakers", "1", out]
        subprocess.run(command, check=True)
    return out
