"""Programs written against a release keep working, and get the same answers."""

import json

import numpy as np
import pytest

import released

SURFACE, RESULTS = (
    json.loads((released.RECORDS / f"{name}.json").read_text(encoding="utf-8"))
    for name in ("surface", "results")
)


@pytest.fixture(scope="module")
def surface():
    return released.surface()


@pytest.fixture(scope="module")
def results(toy, tmp_path_factory):
    return released.results(toy, tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize("name", SURFACE["functions"])
def test_a_function_keeps_its_parameters_and_gains_only_optional_keywords(surface, name):
    old, new = SURFACE["functions"][name], surface["functions"][name]
    assert [p for p in new if p in old] == old
    assert all("KEYWORD_ONLY" in p and not p.endswith("required") for p in new if p not in old)


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_a_command_keeps_its_arguments_and_options(surface, name):
    old, new = SURFACE["commands"][name], surface["commands"][name]
    assert new["arguments"] == old["arguments"] and set(new["options"]) >= set(old["options"])


def test_the_scripts_keep_their_options(surface):
    for name, options in SURFACE["scripts"].items():
        assert set(surface["scripts"][name]) >= set(options), name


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
