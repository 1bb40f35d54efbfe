"""Commands for recipes: linking the scripts in, and the small jobs that those scripts need."""

import shutil
from pathlib import Path
from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options
from kaldi_ec.cli.recogniser import bigram_scale
from kaldi_ec.errors import bad_file


@options.command("link", "recipe")
def link(recipe: str) -> None:
    """Put steps_ec, utils_ec and local/run_ec.sh into a Kaldi recipe.

    The first two are links. run_ec.sh and run_ec.yaml are copies, yours to edit, and never replaced.

    e.g.: kaldi-ec link ~/kaldi/egs/wsj/s5
    """
    from kaldi_ec.formats.text import require_dir

    target = require_dir(recipe, "a recipe's directory, the one that holds run.sh")
    package = Path(kaldi_ec.__file__).resolve().parent
    scripts = package / "scripts" if (package / "scripts").is_dir() else package.parents[1]  # or a checkout
    links = [target / name for name in ("steps_ec", "utils_ec")]
    for path in links:
        if path.exists() and not path.is_symlink():
            raise bad_file(path, "exists and is not a link", "Move it away, or keep using it")
    for path in links:
        path.unlink(missing_ok=True)
        path.symlink_to(scripts / path.name)
    (target / "local").mkdir(exist_ok=True)
    for name in ("run_ec.sh", "run_ec.yaml"):
        if (target / "local" / name).exists():
            click.echo(f"Kept your own {target / 'local' / name}")
        else:
            shutil.copy(scripts / "local" / name, target / "local" / name)
    click.echo(f"Linked. In {target}, see: local/run_ec.sh --help")


@options.command("make-phone-lang", "source", "lang", "am", "out_lang")
@bigram_scale
def make_phone_lang(**arguments: Any) -> None:
    """Make a phone-bigram lang dir, for a phone decode with stock Kaldi.

    SOURCE is an alignment dir, or a data dir with transcripts.
    """
    from kaldi_ec.stages.make_phone_lang import make_phone_lang

    make_phone_lang(**arguments)


@options.command("split-data", "data", "out")
@click.option("--by-speaker", type=bool, default=True, help="Otherwise make one copy.")
@click.option("--transform-dir", type=options.PATH, help="Also gather these transforms.")
def split_data(**arguments: Any) -> None:
    """Copy what decoding needs of DATA into OUT/1, OUT/2, ..."""
    from kaldi_ec.stages.recipe_dirs import split_data

    split_data(**arguments)


@options.command("merge-decodes")
@click.argument("decodes", nargs=-1, required=True, type=options.PATH)
@click.argument("out", type=options.PATH)
@click.option("--data", type=options.PATH, help="Check that its utterances came out.")
@click.option("--lang", "langs", type=options.PATH, multiple=True, help="Keep its pronunciations.")
def merge_decodes(**arguments: Any) -> None:
    """Join decode dirs into one."""
    from kaldi_ec.stages.recipe_dirs import merge_decodes

    merge_decodes(**arguments)


@options.command("place-graph", "graph", "out")
def place_graph(**arguments: Any) -> None:
    """Copy a graph dir, replacing only what kaldi-ec wrote."""
    from kaldi_ec.stages.recipe_dirs import place_graph

    place_graph(**arguments)


@options.command("decode-stock", "graph", "lang", "am", "adapt", "data", "out")
@click.option("--pool", type=options.PATH, help="Adapt to these speakers first.")
@click.option("--transform-dir", type=options.PATH, help="For speakers of DATA who are not in ADAPT.")
@options.nj
@options.cmd
def decode_stock(**arguments: Any) -> None:
    """Decode DATA after Kaldi's own kind of adaptation to ADAPT: fMLLR, then MAP on the means."""
    from kaldi_ec.stages.decode_stock import decode_stock

    decode_stock(**arguments)


def _shell_value(value: object) -> str:
    """A YAML value on one line, as parse_options.sh expects it."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
    return " ".join(text.splitlines())


@options.command("script-options", "file")
@click.option("--command", help="Print that command's options instead.")
def script_options(file: str, command: str | None) -> None:
    """Print the run_ec section of a config file as options, one a line."""
    from kaldi_ec.formats.text import read_yaml

    content = {} if options.shell_settings(file) else read_yaml(file)
    section = content.get(command or options.SCRIPT_SECTION) or {}
    if not isinstance(section, dict):
        raise bad_file(
            file,
            f"{command or options.SCRIPT_SECTION} is not a section",
            "Indent 'name: value' lines under it",
        )
    if command:
        section = {
            name: value for name, value in content.items() if not isinstance(value, dict | None)
        } | section
    for name, value in section.items():
        click.echo(f"--{name}={_shell_value(value)}")


for helper in (split_data, merge_decodes, place_graph, decode_stock, script_options):
    helper.hidden = True

COMMANDS = [link, make_phone_lang, split_data, merge_decodes, place_graph, decode_stock, script_options]
