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
    help="Probability of optional silence between words.",
)
@click.option("--am", type=options.PATH, help="A Kaldi or MFA model whose phones the lang dir is to have.")
def prepare_lang(**arguments: Any) -> None:
    """Make a lang dir from a lexicon and an ARPA model.

    e.g.: kaldi-ec prepare-lang lexicon.txt lm.arpa.gz data/lang
    """
    kaldi_ec.prepare_lang(**arguments)


@options.command("make-lang", "model", "lang", "out_lang")
@click.option("--speaker", help="Whose confusions to use; the prior's if not given.")
@click.option(
    "--growth",
    type=click.FloatRange(1, 100),
    help="Budget: about how many times the graph may grow.  [default: 2.5]",
)
@click.option(
    "--cost-scale", type=click.FloatRange(0, 100), help="Scale on the variants' costs.  [default: 1.2]"
)
@click.option("--tune-data", type=options.PATH, help="Held-out data on which to choose the cost scale.")
@click.option("--am", type=options.PATH, help="Model dir for --tune-data.")
@click.option("--transform-dir", type=options.PATH, help="fMLLR transforms of --tune-data.")
@click.option("--lexicon", type=options.PATH, help="An edited lexiconp.txt to use in place of the variants.")
@click.option(
    "--unchecked",
    type=bool,
    default=False,
    help="Use confusions even if they come from a few of the grammar's words.",
)
@options.nj
@options.cmd
def make_lang(**arguments: Any) -> None:
    """Make a lang dir with the confusions in its lexicon, for the stock utils/mkgraph.sh.

    e.g.: kaldi-ec make-lang --speaker spk01 exp/ec/model data/lang data/lang_spk01
    """
    options.run_stage("make_lang", "out_lang", arguments)


COMMANDS = [prepare_lang, make_lang]
