"""Commands that rewrite a model: ``adapt-am``, ``weight-features`` and ``tune-am``."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options
from kaldi_ec.cli.options import PATH
from kaldi_ec.cli.recogniser import mfcc_config, transform_dir

COUNT = click.IntRange(min=0)


@options.command("adapt-am", "data", "lang", "am", "out_am")
@click.option("--speaker", help="Adapt to this speaker of DATA alone.")
@click.option("--pool", type=PATH, help="Other speakers' speech, used as far as they resemble that speaker.")
@transform_dir
@mfcc_config
@options.cmd
def adapt_am(**arguments: Any) -> None:
    """Adapt a model to transcribed speech, into a model dir that decodes with the same graph.

    DATA is a data dir, or a folder of recordings with a .txt or .lab beside each.

    e.g.: kaldi-ec adapt-am --speaker ann data/adapt data/lang_test exp/tri3 exp/tri3_ann
    """
    options.run_stage("adapt_am", "out_am", arguments)


@options.command("weight-features", "lang", "am", "out_am")
@click.option(
    "--algorithm",
    type=click.Choice(["auto", "1", "2", "3"]),
    default="auto",
    help="One of the paper's, or auto: learn weights from --data and keep them if held-out speech agrees.",
)
@click.option("--remove", type=COUNT, default=0, help="Drop this many features of each phone.")
@click.option("--data", type=PATH, help="Data dir of transcribed speech, for auto and Algorithm 3.")
@click.option(
    "--phones", type=PATH, help="Recognised phones of --data, for Algorithm 3; recognised here if not given."
)
@click.option("--speaker", help="Use only this speaker of --data.")
@transform_dir
@click.option(
    "--rivals",
    type=COUNT,
    default=3,
    help="The paper's m: competing phones for each phone; 0 chooses it for each phone.",
)
@click.option(
    "--weighting",
    type=click.Choice(["inverse", "exponential", "complement"]),
    default="inverse",
    help="How the paper's weights fall with overlap.",
)
@click.option("--per-state", is_flag=True, help="Weights for each HMM state, not for each phone.")
@click.option(
    "--background/--no-background",
    default=True,
    help="Score removed features with a density that all phones share.",
)
@mfcc_config
def weight_features(**arguments: Any) -> None:
    """Weight or remove each phone's features, into a model dir that decodes with the same graph."""
    kaldi_ec.weight_features(**arguments)


@options.command("tune-am", "data", "lang", "am", "out_am")
@click.option(
    "--search", type=click.Choice(["ga", "tabu"]), default="tabu", help="Genetic algorithm or tabu search."
)
@transform_dir
@click.option(
    "--generations", type=click.IntRange(min=1), default=100, help="Generations or steps for each HMM state."
)
@click.option("--seed", type=COUNT, default=0, help="Seed of the search.")
@mfcc_config
def tune_am(**arguments: Any) -> None:
    """Search for HMM parameters that make DATA likelier, if held-out speech agrees."""
    kaldi_ec.tune_am(**arguments)


COMMANDS = [adapt_am, weight_features, tune_am]
