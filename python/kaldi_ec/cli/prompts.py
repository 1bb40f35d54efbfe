"""The ``prompts`` command."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options


@options.command("prompts", "am")
@click.option(
    "--count",
    type=click.IntRange(min=1),
    help="The most prompts to print; by default 20 sentences, or every take that --phrases needs.",
)
@click.option("--speaker", help="Whose recordings count, if the profile or --recorded has several speakers.")
@click.option("--phrases", type=options.PATH, help="Commands, one a line. Each is asked for several times.")
@click.option("--text", type=options.PATH, help="Writing in the model's language, to take sentences from.")
@click.option("--recorded", type=options.PATH, help="Recordings made so far: a folder or a data dir.")
@click.option("--lang", type=options.PATH, help="For a Kaldi model dir: its lang dir.")
def prompts(am: str, **arguments: Any) -> None:
    """Print what to record next, one prompt a line.

    AM is a Vosk model, a profile, or a Kaldi model dir with --lang. The prompts are everyday English
    sentences, unless --text or --phrases gives others.

    e.g.: kaldi-ec prompts --recorded recordings vosk-model
    """
    for prompt in kaldi_ec.prompts(am, **arguments):
        click.echo(prompt)


COMMANDS = [prompts]
