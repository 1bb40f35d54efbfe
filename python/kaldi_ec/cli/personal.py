"""Profiles: ``personalize``, ``transcribe`` and ``export``."""

from pathlib import Path
from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options
from kaldi_ec.cli.options import PATH
from kaldi_ec.cli.recogniser import mfcc_config

_words = click.option(
    "--words", type=PATH, help="Words to add: lines of 'word phones' or 'word = similar words'."
)


@options.command("personalize", "am", "data", "profile")
@click.option("--lang", type=PATH, help="A Kaldi model's lang dir, with the grammar of use.")
@click.option(
    "--pool", type=PATH, help="Other speakers' transcribed speech, or a profile that has learned them."
)
@_words
@mfcc_config
@options.nj
@options.cmd
def personalize(**given: Any) -> None:
    """Learn the speakers of DATA, and print what each stage added. A killed run resumes.

    AM is a Kaldi model dir or a Vosk model. DATA is a data dir, or a folder with a subfolder of
    recordings for each speaker and a .txt beside each.

    e.g.: kaldi-ec personalize --lang data/lang_test exp/tri3 recordings profile
    """
    kaldi_ec.personalize(**given)
    click.echo(Path(given["profile"], "RESULTS").read_text(encoding="utf-8"), nl=False)


@options.command("transcribe", "profile")
@click.argument("paths", metavar="(DATA OUT | FILE...)", nargs=-1, required=True, type=PATH)
@click.option("--speaker", help="Whose speech it is; by default as DATA says, or the profile's only speaker.")
@click.option("--lang", type=PATH, help="For a plain model dir in place of PROFILE: its lang dir.")
@click.option(
    "--lm-weight", type=options.POSITIVE, help="For a plain model; 12 if not given, or 10 for a network."
)
@click.option(
    "--unsupervised", type=bool, help="Go on adapting to the new speech; by default, with a profile."
)
@mfcc_config
@options.nj
@options.cmd
def transcribe(profile: str, paths: tuple[str, ...], nj: int, cmd: str | None, **given: Any) -> None:
    """Recognise a data dir or a folder into OUT; or print the words of each FILE, a line for each.

    e.g.: kaldi-ec transcribe --speaker ann profile tomorrow.flac
    """
    from kaldi_ec.stages.transcribe import transcribe_files

    if Path(paths[0]).is_dir():
        if len(paths) != 2:
            raise click.UsageError(f"{paths[0]} is a directory, so give one OUT after it.")
        kaldi_ec.transcribe(profile, *paths, nj=nj, cmd=cmd, **given)
    else:
        click.echo("\n".join(transcribe_files(profile, paths, **given)))


@options.command("export", "profile", "out")
@click.option("--speaker", help="Whose model to write, if the profile has several.")
@_words
@options.cmd
def export(**given: Any) -> None:
    """Write one speaker's Vosk model; or a Kaldi model dir, with OUT/lang and OUT/graph.

    e.g.: kaldi-ec export --speaker ann profile exp/tri3_ann
    """
    options.run_stage("export", "out", given)


COMMANDS = [personalize, transcribe, export]
