"""The ``score`` command."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options


@options.command("score", "ref_text")
@click.argument("hyps", metavar="HYP [HYP...]", nargs=-1, required=True, type=options.PATH)
@click.option("--utt2spk", type=options.PATH, help="For WER by speaker; by default the one beside REF_TEXT.")
@click.option("--lang", type=options.PATH, help="For the words of a decode dir that has only lattices.")
@click.option("--lm-weight", type=options.POSITIVE, help="For such a dir; by default the best from 7 to 20.")
@click.option("--exact", type=bool, default=False, help="Let letter case and punctuation count as errors.")
@click.option("--table", type=bool, default=False, help="Print one line for each system.")
@click.option("--name", "names", multiple=True, help="What to call the first HYP; again for the next.")
def score(
    ref_text: str, hyps: tuple[str, ...], table: bool, names: tuple[str, ...], **arguments: Any
) -> None:
    """Print word error rates, and compare each system with the first.

    A HYP is a text file, a CTM or a decode dir.

    e.g.: kaldi-ec score data/test/text exp/tri3/decode_test exp/tri3/decode_test_ec
    """
    from dataclasses import replace

    from kaldi_ec.scoring.score import results_table

    scores = kaldi_ec.score(ref_text, *hyps, **arguments)
    scores[: len(names)] = [replace(each, name=name) for each, name in zip(scores, names)]
    click.echo(results_table(scores) if table else "\n\n".join(map(str, scores)))


COMMANDS = [score]
