"""The stages with a chain model, on synthetic speakers who swap and drop phones."""

import re
import shutil

import pytest

import kaldi_ec
from demo_fixtures import CHAIN, LANG, part_of, synthetic_speech
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.text import read_yaml
from test_project import ROOT, run


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """One speaker's data, a pool, and the graph."""
    speech, home = synthetic_speech(tmp_path_factory), tmp_path_factory.mktemp("chain")
    for name, speakers in (("adapt", [1]), ("test", [1]), ("pool", [4, 5, 6])):
        part_of(speech / name, home / name, *speakers)
    kaldi_ec.make_graph(LANG, CHAIN, home / "graph")
    return home


def wer(home, am, out, graph=None):
    kaldi_ec.recognize(graph or home / "graph", am, home / "test", out)
    return kaldi_ec.score(home / "test", out)[0].wer


def test_an_adapted_network_makes_fewer_errors_with_the_old_graph(home, tmp_path):
    kaldi_ec.adapt_am(home / "adapt", LANG, CHAIN, am := tmp_path / "am", pool=home / "pool")
    assert read_yaml(am / "adapt_am.yaml")["chosen"] == "whole"
    assert (am / "final.mdl").stat().st_size == (CHAIN / "final.mdl").stat().st_size
    assert wer(home, am, tmp_path / "after") < 0.8 * wer(home, CHAIN, tmp_path / "before")


def test_a_network_is_unchanged_by_transcripts_of_other_speech(home, tmp_path):
    data = shutil.copytree(home / "adapt", tmp_path / "data")
    (data / "text").write_text(re.sub(" .*", " SEVEN SIX SEVEN", (data / "text").read_text()))
    kaldi_ec.adapt_am(data, LANG, CHAIN, tmp_path / "am")
    assert (tmp_path / "am/final.mdl").read_bytes() == (CHAIN / "final.mdl").read_bytes()


def test_run_ec_takes_a_chain_model_through_every_part(home, tmp_path):
    assert run(ROOT / "utils_ec/link.sh", tmp_path).returncode == 0
    pool = part_of(home / "pool", tmp_path / "pool", 4, 5, count=6)
    adapt = part_of(home / "adapt", tmp_path / "adapt", 1, count=12)
    options = ("--nj", 1, "--pool", pool, "--train", pool, "--speaker-graphs", "false")
    done = run("local/run_ec.sh", *options, CHAIN, LANG, adapt, home / "test", "exp", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    before, personalised, *parts = (float(line.split()[0]) for line in done.stdout.splitlines()[1:])
    assert personalised < 0.8 * before and len(parts) == 5 and "may do harm" not in done.stderr
    assert "aligned" in (tmp_path / "exp/model/counts.tsv").read_text()

    ours, verified = (read_ctm(tmp_path / "exp" / name / "ctm") for name in ("personalised", "verified"))
    assert all(abs(words[-1].start - verified[utt][-1].start) < 0.7 for utt, words in ours.items())
    kaldi_ec.export(tmp_path / "exp/profile", am := tmp_path / "am")
    assert wer(home, am, tmp_path / "exported", am / "graph") < 0.8 * before
