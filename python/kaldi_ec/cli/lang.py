"""Commands that write lang dirs."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options


@options.command("prepare-lang", "lexicon", "arpa", "out_lang")
@click.option("--position-dependent", type=bool, default=True, help="Tag phones with _B, _I, _E and _S.")
@click.option(
    "--silence-probability",
    type=click.FloatRange(0, 1, max_open=True),
    default=0.5,
    help="Of optional silence between words.",
)
def prepare_lang(**arguments: Any) -> None:
    """Make a lang dir from a lexicon and an ARPA model.

    e.g.: kaldi-ec prepare-lang lexicon.txt lm.arpa.gz data/lang
    """
    kaldi_ec.prepare_lang(**arguments)


COMMANDS = [prepare_lang]
