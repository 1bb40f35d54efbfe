"""Commands that learn confusions and decode with them."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options
from kaldi_ec.confusion.settings import DIRECTIONS, METHODS, SMOOTHINGS

first_pass = click.option("--first-pass", type=options.PATH, help="The ordinary word decode dir of DATA.")
am = click.option("--model", "am", type=options.PATH, help="final.mdl of PHONES, if not in its parent.")
counts = click.option(
    "--counts",
    type=click.Choice(["best-path", "posteriors"]),
    default="best-path",
    help="Count confusions in a phone lattice's best path, or in all paths.",
)
lm_weight = click.option(
    "--lm-weight",
    type=options.POSITIVE,
    help="The LM weight you score the first pass at; learned if not given.",
)


realign = click.option(
    "--realign",
    type=bool,
    help="Also count confusions in forced alignment, for make-lang. By default, whenever that is possible.",
)
transform_dir = click.option(
    "--transform-dir", type=options.PATH, help="fMLLR transforms for --realign; by default the first pass's."
)


def iterations(default: int) -> Any:
    return click.option("--iterations", type=click.IntRange(1, 100), default=default, help="Rounds of EM.")


@options.command("train-prior", "data", "lang", "phones", "prior")
@first_pass
@lm_weight
@counts
@iterations(4)
@realign
@transform_dir
@am
@options.nj
@options.cmd
def train_prior(**arguments: Any) -> None:
    """Learn what a pool of speakers has in common.

    PHONES is a decode dir of phone lattices, a file of 'utt p1 p2 ...' lines, or a phone CTM.

    e.g.: kaldi-ec train-prior data/pool data/lang exp/tri3/decode_phone_pool exp/ec/prior
    """
    options.run_stage("train_prior", "prior", arguments)


@options.command("train", "data", "lang", "phones", "model")
@click.option("--prior", type=options.PATH, help="From train-prior.")
@first_pass
@click.option(
    "--method", type=click.Choice(["auto", *METHODS]), default="auto", help="auto picks by cross-validation."
)
@click.option("--smoothing", type=click.Choice(SMOOTHINGS), default="prior", help="For the papers' methods.")
@click.option("--si-weight", type=click.FloatRange(0, 1), default=0.25, help="Lambda of --smoothing si.")
@click.option(
    "--direction",
    type=click.Choice(DIRECTIONS),
    default="heard",
    help="For wfst: P(heard | intended), or P(intended | heard).",
)
@lm_weight
@counts
@iterations(2)
@realign
@transform_dir
@am
@options.nj
@options.cmd
def train(**arguments: Any) -> None:
    """Learn the confusions of every speaker in DATA.

    PHONES is a decode dir of phone lattices, a file of 'utt p1 p2 ...' lines, or a phone CTM.

    e.g.: kaldi-ec train --prior exp/ec/prior data/adapt data/lang exp/tri3/decode_phone_adapt exp/ec/model
    """
    options.run_stage("train", "model", arguments)


@options.command("decode", "model", "data", "lang", "phones", "out")
@first_pass
@click.option("--beam", type=options.POSITIVE, help="Decoding beam.  [default: 9.5]")
@click.option("--lattice-beam", type=click.FloatRange(0, 100), help="Lattice beam.  [default: 6]")
@click.option(
    "--unsupervised",
    type=bool,
    help="Adapt to DATA itself. By default: with no first pass, for speakers with few transcripts.",
)
@click.option(
    "--keep-alignments",
    type=bool,
    default=False,
    help="Use the first pass even if the phones alone do better.",
)
@am
@options.nj
@options.cmd
def decode(**arguments: Any) -> None:
    """Write corrected word lattices and text.

    e.g.: kaldi-ec decode exp/ec/model data/test data/lang exp/tri3/decode_phone_test exp/tri3/decode_test_ec
    """
    kaldi_ec.decode(**options.given(arguments))


@options.command("tune", "model", "data", "lang", "phones", "out_model")
@click.option("--search", type=click.Choice(["ga", "tabu"]), default="ga", help="Genetic or tabu search.")
@first_pass
@click.option(
    "--genes",
    type=click.Choice(["auto", "metamodels", "weights"]),
    default="auto",
    help="What to search. auto: the metamodels of an extended model, otherwise the weights.",
)
@click.option("--generations", type=click.IntRange(min=1), default=15, help="Most generations or tabu steps.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The same seed gives the same result.")
@am
@click.option("--nj", type=click.IntRange(min=1), help="Threads; by default one for each core, up to 8.")
@click.option("--unchecked", type=bool, default=False, help="Keep the result whatever held-out data says.")
@options.cmd
def tune(**arguments: Any) -> None:
    """Search for a better model, and keep it if held-out data agrees.

    e.g.: kaldi-ec tune exp/ec/model data/adapt data/lang exp/tri3/decode_phone_adapt exp/ec/tuned
    """
    options.run_stage("tune", "out_model", arguments)


COMMANDS = [train_prior, train, tune, decode]
