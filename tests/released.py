"""What a release promises, as plain values: its public surface, and its results on the fixtures.

At a release, ``python tests/released.py surface`` adds ``fixtures/released/surface_COMMIT.json``. The
earlier ones stay. Run ``python tests/released.py results`` only when a recorded result was wrong.
"""

import dataclasses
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


def _parameters(function):
    return [_parameter(each) for each in inspect.signature(function).parameters.values()]


def _class(public):
    """Only a recogniser makes a ``Stream``, so its constructor is private."""
    members = {name: each for name, each in inspect.getmembers(public) if not name.startswith("_")}
    methods = {name: _parameters(each) for name, each in members.items() if inspect.isfunction(each)}
    traits = [f"is a {base.__name__}" for base in public.__mro__ if base.__module__ == "builtins"]
    traits += [f"property {name}" for name, each in members.items() if isinstance(each, property)]
    traits += [
        f"defines {name}"
        for name in ("__str__", "__eq__")
        if getattr(public, name) is not getattr(object, name)
    ]
    fields = []
    if dataclasses.is_dataclass(public):
        fields = [_field(each) for each in dataclasses.fields(public)]
        traits += ["is frozen"] * public.__dataclass_params__.frozen
    elif inspect.isfunction(public.__init__) and public.__name__ != "Stream":
        methods["__init__"] = _parameters(public.__init__)
    return {"methods": methods, "fields": fields, "traits": traits}


def _field(field):
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    kind = "KEYWORD_ONLY" if field.kw_only else "POSITIONAL_OR_KEYWORD"
    return f"{field.name}: {kind}, {'required' if default is dataclasses.MISSING else repr(default)}"


def _command(command):
    arguments = [f"{p.name} x{p.nargs}" for p in command.params if isinstance(p, click.Argument)]
    options = []
    required = []
    for option in (p for p in command.params if isinstance(p, click.Option)):
        default = option.default if isinstance(option.default, str | int | float) else None
        required += option.opts * option.required
        for flag in (*option.opts, *option.secondary_opts):
            options.append(f"{flag}: {'flag' if option.is_flag else 'value'}, {default or None}")
            options += [f"{flag} {choice}" for choice in getattr(option.type, "choices", ())]
            options += [f"{flag} may be repeated"] * option.multiple
            if default is not None and not default and not option.is_flag:
                options.append(f"{flag} is {default!r} by default")
    return {"arguments": arguments, "options": options, "required": required}


def _script_options(script):
    """The variables that a script sets before it parses its options, their defaults, and its usage."""
    text = script.read_text(encoding="utf-8")
    head = re.split(r"^\. .*options\.sh", text, maxsplit=1, flags=re.M)[0]
    found = set()
    for name, value in re.findall(r"^([a-z_]+)=(\S*)", head, re.M):
        if name not in ("usage", "steps", "steps_ec", "given"):
            found |= {name} if "$" in value else {name, f"{name}={value}"}
    found |= {f"usage has {flag}" for flag in re.findall(r"^  (--[a-z-]+)", head, re.M)}
    found |= {f"takes {count} arguments" for count in re.findall(r"^need_args \$# (\d+)", text, re.M)}
    return sorted(found)


def _scripts():
    root = HERE.parent
    paths = [*root.glob("steps_ec/*.sh"), *root.glob("utils_ec/*.sh"), root / "local/run_ec.sh"]
    return {path.relative_to(root).as_posix(): _script_options(path) for path in sorted(paths)}


def commands():
    """Those that ``--help`` lists."""
    return {name: each for name, each in _Commands().commands.items() if not each.hidden}


def surface():
    public = {name: getattr(kaldi_ec, name) for name in kaldi_ec.__all__}
    return {
        "functions": {name: _parameters(each) for name, each in public.items() if inspect.isfunction(each)},
        "classes": {name: _class(each) for name, each in public.items() if inspect.isclass(each)},
        "commands": {name: _command(each) for name, each in commands().items()},
        "scripts": _scripts(),
    }


def _lost(old, new):
    return [f"lost {each}" for each in old if each not in new]


def _signature_breaks(old, new):
    """A signature may only gain optional keywords."""
    breaks = _lost(old, new)
    if not breaks and [each for each in new if each in old] != old:
        breaks.append("reordered its parameters")
    added = [each for each in new if each not in old]
    return breaks + [f"gained {p}" for p in added if "KEYWORD_ONLY" not in p or p.endswith("required")]


def _class_breaks(old, new):
    """A dataclass may gain optional fields at its end."""
    breaks = _lost(old["traits"], new["traits"]) + _lost(old["methods"], new["methods"])
    for name in old["methods"].keys() & new["methods"].keys():
        breaks += [f"{name} {each}" for each in _signature_breaks(old["methods"][name], new["methods"][name])]
    count = len(old["fields"])
    if new["fields"][:count] != old["fields"]:
        breaks.append(f"changed its fields to {new['fields']}")
    return breaks + [f"gained {each}" for each in new["fields"][count:] if each.endswith("required")]


def _command_breaks(old, new):
    breaks = _lost(old["options"], new["options"])
    if new["arguments"] != old["arguments"]:
        breaks.append(f"changed its arguments to {new['arguments']}")
    if "required" in old:
        breaks += [f"requires {flag}" for flag in new["required"] if flag not in old["required"]]
    return breaks


_BREAKS = {
    "functions": _signature_breaks,
    "classes": _class_breaks,
    "commands": _command_breaks,
    "scripts": _lost,
}


def broken_promises(old, new):
    """A line for each way in which a program written for the surface ``old`` could fail with ``new``."""
    lines = []
    for part, breaks in _BREAKS.items():
        for name, promised in old.get(part, {}).items():
            found = breaks(promised, new[part][name]) if name in new[part] else ["is gone"]
            lines += [f"{name} {each}" for each in found]
    return lines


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
            stem = f"surface_{commit}" if name == "surface" else name
            (RECORDS / f"{stem}.json").write_text(content + "\n", encoding="utf-8")
