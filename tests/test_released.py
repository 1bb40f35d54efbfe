"""Programs written against a release keep working, and get the same answers."""

import json
import re

import numpy as np
import pytest

import kaldi_ec
import released

SURFACES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(released.RECORDS.glob("surface*.json"))
}
RESULTS = json.loads((released.RECORDS / "results.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def results(toy, tmp_path_factory):
    return released.results(toy, tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize("release", SURFACES)
def test_functions_classes_commands_and_scripts_keep_their_promises(release):
    assert released.broken_promises(SURFACES[release], released.surface()) == []


def broken_promises():
    return "\n".join(released.broken_promises(SURFACES["surface_10ac874"], released.surface()))


@pytest.mark.parametrize(("owner", "name"), [("Stream", "finish"), ("Stream", "partial"), ("Result", "text")])
def test_a_removed_method_or_property_is_noticed(monkeypatch, owner, name):
    monkeypatch.delattr(getattr(kaldi_ec, owner), name)
    assert re.fullmatch(f"{owner} lost (property )?{name}", broken_promises())


def test_a_changed_default_is_noticed(monkeypatch):
    monkeypatch.setitem(kaldi_ec.Recognizer.__init__.__kwdefaults__, "strictness", 2.0)
    assert "Recognizer __init__ lost strictness" in broken_promises()


def test_a_removed_flag_is_noticed(monkeypatch):
    command = released.commands()["transcribe"]
    monkeypatch.setattr(command, "params", [each for each in command.params if "--rate" not in each.opts])
    assert broken_promises() == "transcribe lost --rate: value, None"


@pytest.mark.parametrize("part", ["recogniser", "error models"])
def test_outputs_keep_their_files_and_words(results, part):
    for name, files in RESULTS[part]["files"].items():
        assert set(results[part]["files"][name]) >= set(files), name
    assert results[part]["text"] == RESULTS[part]["text"]


def test_weights_records_scores_and_variants_are_as_released(results):
    old, new = RESULTS["recogniser"], results["recogniser"]
    np.testing.assert_allclose(new["weights"], old["weights"], rtol=1e-3)
    assert all(set(new["records"][name]) >= set(keys) for name, keys in old["records"].items())
    assert new["score"] == old["score"]
    assert results["error models"]["variants"] == RESULTS["error models"]["variants"]
