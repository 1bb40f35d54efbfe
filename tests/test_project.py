"""The layout, the public interface, the package and the scripts."""

import inspect
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import kaldi_ec
from demo_fixtures import AM

ROOT = Path(__file__).resolve().parents[1]


def run(*command, **options):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path}
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment, **options)


CALLED = set(kaldi_ec.__all__) - {"KaldiEcError", "Stream", "Result", "Word", "Alternative"}


def test_every_public_function_takes_its_paths_by_position():
    for name in CALLED:
        first = next(iter(inspect.signature(getattr(kaldi_ec, name)).parameters.values()))
        assert first.kind == first.POSITIONAL_OR_KEYWORD, name


def test_every_public_function_explains_each_parameter():
    for name in CALLED:
        function = getattr(kaldi_ec, name)
        explained = re.findall(r"^    (\w+): \S", inspect.getdoc(function), re.M)
        assert explained == list(inspect.signature(function).parameters), name


def test_help_imports_nothing_heavy():
    done = run(sys.executable, "-X", "importtime", "-m", "kaldi_ec", "--help")
    assert "train-prior" in done.stdout and "click" in done.stderr
    assert "numpy" not in done.stderr and "yaml" not in done.stderr


@pytest.mark.parametrize("script", sorted(ROOT.glob("steps_ec/*.sh")), ids=lambda path: path.name)
def test_a_script_without_arguments_shows_its_usage(script):
    done = run(script)
    assert done.returncode == 1 and "Usage:" in done.stderr and "e.g.:" in done.stderr


def test_the_wheel_links_its_own_scripts_into_a_recipe(tmp_path):
    assert (
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT).returncode
        == 0
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wheel.getinfo("kaldi_ec/scripts/steps_ec/decode.sh").external_attr >> 16 & 0o100
        wheel.extractall(tmp_path / "site")
    (recipe := tmp_path / "s5" / "local").mkdir(parents=True)
    (recipe / "run_ec.yaml").write_text("mine")
    assert run(sys.executable, "-m", "kaldi_ec", "link", recipe.parent, cwd=tmp_path / "site").returncode == 0
    assert (recipe.parent / "steps_ec/decode.sh").resolve().is_relative_to(tmp_path / "site")
    assert (recipe / "run_ec.sh").exists() and (recipe / "run_ec.yaml").read_text() == "mine"


def test_run_ec_goes_from_audio_to_one_table_and_resumes(spoken, tmp_path):
    (recipe := tmp_path / "my recipe").mkdir()
    assert run(ROOT / "utils_ec/link.sh", recipe).returncode == 0
    for name in ("adapt", "test"):  # one speaker, whose id would do harm in a path or a shell
        (recipe / name).mkdir()
        for table in ("wav.scp", "text", "utt2spk"):
            lines = (getattr(spoken, name) / table).read_text().splitlines(True)[:12]
            (recipe / name / table).write_text("".join(lines).replace(" synth01\n", " ../$(false);x\n"))
    shutil.copytree(AM, recipe / "am")
    command = ("local/run_ec.sh", "--nj", 1, "--feature-weights", "false")
    arguments = ("am", spoken.lang, "adapt", "test", "exp/e c")
    done = run(*command, *arguments, cwd=recipe)
    assert done.returncode == 0, done.stderr
    rates = [float(line.split()[0]) for line in done.stdout.splitlines()[1:]]
    assert re.search(r"before.*\n.*stock adaptation.*\n.*personalised\n.*corrected", done.stdout)
    assert (
        len(rates) == 6
        and max(rates[2], min(rates[3:])) < rates[0]
        and (recipe / "exp/e c/report.html").exists()
    )
    again = run(*command, "--stage", 9, *arguments, cwd=recipe)
    assert again.stdout == done.stdout and "stage 3" not in again.stderr
