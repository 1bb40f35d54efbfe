"""The ``report`` command."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options


@options.command("report", "data", "lang")
@click.argument("hyps", metavar="[HYP...]", nargs=-1, type=options.PATH)
@click.argument("out", metavar="OUT_HTML", type=options.PATH)
@click.option("--model", type=options.PATH, help="A PROFILE, MODEL or PRIOR, for the parts about sounds.")
@click.option("--tuning", type=options.PATH, multiple=True, help="An output of tune or tune-am; repeatable.")
@click.option("--feature-weights", type=options.PATH, help="An output of weight-features.")
@click.option("--after", type=options.PATH, help="The HYP to compare with the first; by default the second.")
@click.option("--prompts", type=options.PATH, help="Prompts to choose from, one a line; by default words.")
@click.option("--speaker", help="Report on this speaker of DATA alone.")
@click.option("--note", help="A line to show under the title, such as whose speech this is.")
@click.option("--name", "names", multiple=True, help="What to call the first HYP; again for the next.")
def report(data: str, lang: str, hyps: tuple[str, ...], **arguments: Any) -> None:
    """Write one HTML page on each speaker's confusions, results and next recordings.

    DATA is a data dir or a folder of recordings. LANG is a lang dir, a Vosk model or a profile.
    A HYP is a text file, a CTM or a decode dir; the first is "before".

    e.g.: kaldi-ec report recordings profile before after report.html
    """
    kaldi_ec.write_report(data, lang, *hyps, **arguments)


COMMANDS = [report]
