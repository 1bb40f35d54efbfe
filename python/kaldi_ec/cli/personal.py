"""The commands that make and use profiles: ``personalize``, ``transcribe`` and ``export``."""

import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options
from kaldi_ec.cli.options import PATH
from kaldi_ec.cli.recogniser import mfcc_config

_words = click.option(
    "--words", type=PATH, help="Words to add: lines of 'word', 'word phones' or 'word = similar words'."
)
_dictate = click.option(
    "--dictate", is_flag=True, help="Dictation, though the profile was made with --phrases."
)


@options.command("personalize", "am", "data", "profile")
@click.option("--lang", type=PATH, help="A Kaldi model's lang dir, with the grammar to be used.")
@click.option(
    "--pool", type=PATH, help="Other speakers' transcribed speech, or a profile that has learned them."
)
@_words
@click.option("--phrases", type=PATH, help="The commands that will be used, one a line.")
@click.option("--text", type=PATH, help="Writing like what will be said, to mix into the grammar.")
@mfcc_config
@options.nj
@options.cmd
def personalize(**arguments: Any) -> None:
    """Learn the speakers of DATA, and print what each stage added. A killed run resumes.

    AM is a Kaldi model dir or a Vosk model; or an earlier profile, and DATA then only the new recordings.
    DATA is a data dir, or a folder with a subfolder of recordings for each speaker and a .txt beside each.

    e.g.: kaldi-ec personalize --lang data/lang_test exp/tri3 recordings profile
    """
    kaldi_ec.personalize(**arguments)
    click.echo(Path(arguments["profile"], "RESULTS").read_text(encoding="utf-8"), nl=False)


@options.command("transcribe", "profile")
@click.argument("paths", metavar="(DATA OUT | FILE... | -)", nargs=-1, required=True, type=PATH)
@click.option("--speaker", help="Whose speech it is; by default as DATA says, or the profile's only speaker.")
@click.option("--lang", type=PATH, help="For a plain model dir in place of PROFILE: its lang dir.")
@click.option(
    "--lm-weight", type=options.POSITIVE, help="For a plain model; 12 if not given, or 10 for a network."
)
@click.option(
    "--unsupervised", type=bool, help="Go on adapting to the new speech; by default, with a profile."
)
@click.option("--phrases", type=PATH, help="Sentences to recognise, one a line; anything else is rejected.")
@_dictate
@click.option(
    "--strictness",
    type=click.FloatRange(0, 100),
    default=1.0,
    help="With phrases: above 1 more is rejected, below 1 less, and at 0 nothing.",
)
@click.option(
    "--pause",
    type=click.FloatRange(0.05, 1000),
    help="Seconds of silence that end an utterance; if not given, 0.8 or more for slow speech.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "ctm", "json", "srt", "vtt"]),
    default="text",
    help="Output format.",
)
@click.option(
    "--keep", type=PATH, help="A folder to save each utterance in, with a .txt to correct and learn from."
)
@click.option(
    "--rate", type=click.IntRange(min=1000), help="Sample rate of raw piped audio; the model's if not given."
)
@mfcc_config
@options.nj
@options.cmd
def transcribe(
    paths: tuple[str, ...], form: str, rate: int | None, nj: int, cmd: str | None, **arguments: Any
) -> None:
    """Recognise a data dir or a folder into OUT; or print the words of each FILE, a line for each.

    With -, read an audio file or raw 16-bit samples from a pipe, and print each utterance when it ends.

    e.g.: kaldi-ec transcribe --speaker ann profile tomorrow.flac
    """
    from kaldi_ec.stages.transcribe_files import print_files, print_pipe

    if paths == ("-",):
        if sys.stdin.isatty():
            raise click.UsageError(
                "Pipe audio in: arecord -f S16_LE -r 16000 | kaldi-ec transcribe PROFILE -"
            )
        pieces = print_pipe(_standard_input(), rate, form, **arguments)
    elif rate is not None:
        raise click.UsageError("--rate is for raw audio from a pipe. Files say their own.")
    elif not Path(paths[0]).is_dir():
        pieces = print_files(paths, form, **arguments)
    elif len(paths) == 2:
        return kaldi_ec.transcribe(data=paths[0], out=paths[1], format=form, nj=nj, cmd=cmd, **arguments)
    else:
        raise click.UsageError(f"{paths[0]} is a directory, so give one OUT after it.")
    for piece in pieces:
        click.echo(piece, nl=False)


def _standard_input() -> Callable[[], bytes]:
    """A function that reads the next audio. A first Ctrl-C ends the audio, so the last words still print."""
    interrupts: list[int] = []

    def interrupt(number: int, _: object) -> None:
        interrupts.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def read() -> bytes:
        if interrupts:
            return b""
        signal.signal(signal.SIGINT, interrupt)
        return os.read(sys.stdin.fileno(), 1 << 16)

    return read


@options.command("export", "profile", "out")
@click.option("--speaker", help="Whose model to write, if the profile has several.")
@_words
@_dictate
@options.cmd
def export(**arguments: Any) -> None:
    """Write one speaker's Vosk model; or a Kaldi model dir, with OUT/lang and OUT/graph.

    With --words, PROFILE may also be a plain Vosk model.

    e.g.: kaldi-ec export --speaker ann profile exp/tri3_ann
    """
    options.run_stage("export", "out", arguments)


COMMANDS = [personalize, transcribe, export]
