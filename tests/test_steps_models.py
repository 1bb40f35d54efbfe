"""The scripts in steps_ec take the models that their commands take, and a full disk is called one."""

import errno
import resource
import shutil
import subprocess
from functools import partial

import pytest

from demo_fixtures import CHAIN, LANG, answers_data
from kaldi_ec.formats.fst import Fst
from kaldi_ec.graph.optimize import determinize_fst
from test_project import ROOT, run


def test_a_zipped_chain2_dir_is_decoded(tmp_path):
    am = shutil.copytree(CHAIN, tmp_path / "am")
    (am / "tree").rename(am / "default.tree")
    archive = shutil.make_archive(str(tmp_path / "model"), "zip", am)
    data = answers_data(tmp_path / "data")
    done = run(ROOT / "steps_ec/decode_words.sh", LANG, archive, data, tmp_path / "decode", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "decode/lat.1.gz").exists()


def test_a_dir_without_a_model_is_still_refused_by_name(tmp_path):
    done = run(ROOT / "steps_ec/make_graph.sh", LANG, tmp_path, tmp_path / "graph", cwd=tmp_path)
    assert done.returncode and "final.mdl" in done.stderr and "Traceback" not in done.stderr


def test_a_determinized_graph_that_cannot_be_written_is_a_full_disk(monkeypatch):
    """Only the worker is short of room."""
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (100, 100))
    monkeypatch.setattr(subprocess, "run", partial(subprocess.run, preexec_fn=limit))
    chain = Fst.from_arcs([(state, state + 1, 1, 1, 0.0) for state in range(50)], {50: 0.0})
    with pytest.raises(OSError) as raised:
        determinize_fst(chain)
    assert raised.value.errno == errno.ENOSPC
