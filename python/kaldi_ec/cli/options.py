"""Options that several commands share, and the reading of ``--config`` files."""

import difflib
import re
import shlex
from collections.abc import Callable
from typing import Any

import click

from kaldi_ec.errors import bad_file

PATH = click.Path()
SCRIPT_SECTION = "run_ec"  # the section of a config file that local/run_ec.sh reads for itself


def shell_settings(path: str) -> dict[str, str]:
    """The name=value pairs of a config file for Kaldi's parse_options.sh. Empty if the file is YAML."""
    from kaldi_ec.formats.text import read_text

    try:
        fields = [
            field.rstrip(";") for field in shlex.split(read_text(path), comments=True) if field != "export"
        ]
    except ValueError:
        return {}
    pairs = [re.fullmatch(r"(\w+)=(.*)", field) for field in fields]
    return {pair[1]: pair[2] for pair in pairs if pair} if all(pairs) else {}


def _load_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    """Take defaults from a file: in YAML, those at the top level or in a section named after the command."""
    if path is None:
        return
    from kaldi_ec.formats.text import read_yaml

    root = context.find_root().command
    sections = {SCRIPT_SECTION, *(root.commands if isinstance(root, click.Group) else ())}
    settings = shell_settings(path)
    content: dict[str, Any] = settings or read_yaml(path)
    section = content.get(context.command.name or "")
    values = {k: v for k, v in content.items() if not (k in sections and isinstance(v, dict | None))}
    values.update(section if isinstance(section, dict) else {})
    known = {
        flag.lstrip("-"): option
        for option in context.command.params
        if isinstance(option, click.Option) and option.expose_value
        for flag in option.opts
    }
    context.default_map = {}
    for key, value in values.items():
        if (option := known.get(str(key).replace("_", "-"))) is None:
            if settings:  # such a file serves several scripts
                continue
            close = difflib.get_close_matches(str(key), known, 1)
            fix = f"Did you mean '{close[0]}'? See --help" if close else "See --help for its options"
            raise bad_file(path, f"{context.command.name} has no option '{key}'", fix)
        if value is None or (settings and not value):
            continue
        if not option.multiple:
            value = str(value)
        elif not isinstance(value, list):
            value = [str(value)]
        try:
            context.default_map[str(option.name)] = option.type_cast_value(context, value)
        except click.BadParameter as error:
            raise bad_file(path, f"{key}: {error.message.rstrip('.')}", "Fix the value") from None


def command(name: str, *arguments: str) -> Callable[[Callable[..., Any]], click.Command]:
    """A command with ``--config`` and the given positional paths."""

    def build(function: Callable[..., Any]) -> click.Command:
        made = click.command(name, context_settings={"show_default": True}, no_args_is_help=True)(function)
        made.params[:0] = [click.Argument([argument], type=PATH) for argument in arguments]
        made.params.append(
            click.Option(
                ["--config"],
                type=PATH,
                is_eager=True,
                expose_value=False,
                callback=_load_config,
                help="Option values, in YAML or as name=value; the command line overrides it.",
            )
        )
        return made

    return build


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, so that the API's own defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


def run_stage(name: str, out: str, arguments: dict[str, Any]) -> None:
    """Call the API function ``name`` here, or as one job of ``--cmd``. ``out`` names its output argument."""
    import kaldi_ec
    from kaldi_ec.jobs.launcher import submit_stage

    if launcher := arguments.pop("cmd"):
        submit_stage(name, given(arguments), arguments[out], launcher)
    else:
        getattr(kaldi_ec, name)(**given(arguments))


POSITIVE = click.FloatRange(min=0, min_open=True)
nj = click.option("--nj", type=click.IntRange(min=1), default=1, help="Number of parallel jobs.")
cmd = click.option("--cmd", help="Kaldi launcher for the jobs, e.g. 'queue.pl --mem 2G'; local if not given.")
model = click.option("--model", type=PATH, help="final.mdl of the decode dirs, if not in their parent.")
