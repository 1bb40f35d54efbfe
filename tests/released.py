"""What a release promises, as plain values: its public surface, and its results on the fixtures.

``python tests/released.py`` records them in ``fixtures/released``. Record the surface again only to add
to it, and a result only when it was wrong.
"""

import inspect
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import yaml

import kaldi_ec
import toy
from demo_fixtures import AM, ANSWERS, LANG, answers_data
from kaldi_ec.cli.main import _Commands

HERE = Path(__file__).resolve().parent
RECORDS = HERE / "fixtures" / "released"


def _parameter(parameter):
    default = "required" if parameter.default is parameter.empty else repr(parameter.default)
    return f"{parameter.name}: {parameter.kind.name}, {default}"


def _command(command):
    arguments = [f"{p.name} x{p.nargs}" for p in command.params if isinstance(p, click.Argument)]
    options = []
    for option in (p for p in command.params if isinstance(p, click.Option)):
        default = option.default if isinstance(option.default, str | int | float) else None
        for flag in (*option.opts, *option.secondary_opts):
            options.append(f"{flag}: {'flag' if option.is_flag else 'value'}, {default or None}")
            options += [f"{flag} {choice}" for choice in getattr(option.type, "choices", ())]
    return {"arguments": arguments, "options": options}


def _script_options(script):
    """The variables that a script sets before it parses its options."""
    head = re.split(r"^\. .*options\.sh", script.read_text(encoding="utf-8"), maxsplit=1, flags=re.M)[0]
    return sorted(set(re.findall(r"^([a-z_]+)=", head, re.M)) - {"usage", "steps", "steps_ec", "given"})


def surface():
    functions = {name: getattr(kaldi_ec, name) for name in kaldi_ec.__all__}
    scripts = [*HERE.parent.glob("steps_ec/*.sh"), *HERE.parent.glob("utils_ec/*.sh")]
    return {
        "functions": {
            name: [_parameter(p) for p in inspect.signature(each).parameters.values()]
            for name, each in functions.items()
            if inspect.isfunction(each)
        },
        "commands": {name: _command(each) for name, each in _Commands().commands.items() if not each.hidden},
        "scripts": {
            str(path.relative_to(HERE.parent)): _script_options(path)
            for path in sorted([*scripts, HERE.parent / "local/run_ec.sh"])
        },
    }


def _lines(path):
    return path.read_text(encoding="utf-8").splitlines()


def _files(folder):
    return sorted(entry.name for entry in folder.iterdir())


def _recogniser(home):
    data = answers_data(home / "data")
    kaldi_ec.make_graph(LANG, AM, home / "graph")
    kaldi_ec.recognize(home / "graph", AM, data, home / "words")
    kaldi_ec.recognize(home / "graph", AM, data, home / "adapted", fmllr=True)
    kaldi_ec.make_graph(LANG, AM, home / "phone_graph", phone_bigram=ANSWERS)
    kaldi_ec.recognize(home / "phone_graph", AM, data, home / "phones")
    kaldi_ec.align(data, LANG, AM, home / "ali")
    kaldi_ec.weight_features(LANG, AM, home / "weighted", algorithm=1)
    kaldi_ec.verify_words(HERE / "fixtures/verifier_v1", data, LANG, ANSWERS, home / "verified", model=AM)
    kaldi_ec.tune_am(data, LANG, AM, home / "tuned", generations=1)
    (score,) = kaldi_ec.score(data / "text", home / "words")
    names = ("graph", "words", "adapted", "phones", "ali", "weighted", "verified", "tuned")
    return {
        "files": {name: _files(home / name) for name in names},
        "text": {name: _lines(home / name / "text") for name in ("words", "adapted", "phones", "verified")},
        "weights": [
            [float(cell) for cell in row.split()[1:6]]
            for row in _lines(home / "weighted/feature_weights.tsv")[1::8]
        ],
        "records": {
            name: sorted(yaml.safe_load((home / name).read_text()))
            for name in ("weighted/feature_weights.yaml", "tuned/tune_am.yaml")
        },
        "score": [score.wer, str(score.total), list(score.speakers), len(score.utterances), score.comparison],
    }


def _error_models(task, home):
    stored = HERE / "fixtures/confusion_model_v1"
    found = {"files": {name: _files(getattr(task, name)) for name in ("lang", "prior", "model")}, "text": {}}
    for name, model in (("stored", stored), ("prior", task.prior), ("model", task.model)):
        kaldi_ec.decode(model, task.test, task.lang, task.test / "phones", home / name)
        found["text"][name] = _lines(home / name / "text")
    kaldi_ec.make_lang(stored, task.lang, home / "variants", speaker="spk1")
    rows = [row.split() for row in _lines(home / "variants/lexiconp.txt")]
    return found | {"variants": sorted(" ".join([row[0], *row[2:]]) for row in rows)}


def results(task, home):
    """``task`` is that of ``toy.build``."""
    (home / "a").mkdir()
    (home / "b").mkdir()
    return {"recogniser": _recogniser(home / "a"), "error models": _error_models(task, home / "b")}


if __name__ == "__main__":
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=HERE, text=True).strip()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        made = {"surface": surface, "results": lambda: results(toy.build(Path(first)), Path(second))}
        for name in sys.argv[1:] or made:
            content = json.dumps({"commit": commit} | made[name](), indent=1, ensure_ascii=False)
            (RECORDS / f"{name}.json").write_text(content + "\n", encoding="utf-8")
