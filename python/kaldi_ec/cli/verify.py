"""Confidences and rejection: ``train-verifier``, ``verify``, and ``make-grammar`` for commands."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options
from kaldi_ec.cli.options import PATH

confusions = click.option(
    "--confusions", type=PATH, help="MODEL or PRIOR: also weigh how well the recognised phones fit each word."
)


@options.command("train-verifier", "data", "lang", "ali", "verifier")
@click.option("--tune-data", type=PATH, help="Held-out transcribed speech; its speakers are adapted to.")
@click.option("--tune-decode", type=PATH, help="Word decode dir of --tune-data, with the grammar to be used.")
@click.option(
    "--tune-phones", type=PATH, help="Phone decode dir of --tune-data; any PHONES with --confusions."
)
@confusions
@click.option(
    "--features",
    type=click.Choice(["local", "compressed", "mfcc"]),
    default="local",
    help="25 local features, their compression to 12, or 13 MFCCs.",
)
@click.option(
    "--score",
    type=click.Choice(["full", "cm", "ncm", "ncm-mean", "whole-word"]),
    default="full",
    help="All the evidence, or one of the paper's scores alone.",
)
@click.option("--eigenvectors", type=int, default=8, help="Eigenvectors for each phone.")
@click.option("--nbest", type=int, default=100, help="Paths reranked for each utterance.")
@click.option("--lm-weight", type=float, help="LM weight of the decode; tuned if not given, or else 12.")
@options.model
@options.nj
@options.cmd
def train_verifier(**arguments: Any) -> None:
    """Train a word verifier on the audio of DATA and its alignment dir ALI."""
    kaldi_ec.train_verifier(**arguments)


@options.command("verify", "verifier", "data", "lang", "decode", "out")
@click.option(
    "--false-accept", type=float, help="Share of wrong utterances or words to let through; 0.05 if not given."
)
@click.option("--phones", type=PATH, help="Phone decode of DATA, if VERIFIER was tuned with --tune-phones.")
@confusions
@options.model
@options.nj
@options.cmd
def verify(**arguments: Any) -> None:
    """Rerank DECODE, and write text, a ctm with confidences, and the rejected utterances."""
    kaldi_ec.verify_words(**arguments)


@options.command("make-grammar", "commands", "lang", "out_lang")
def make_grammar(**arguments: Any) -> None:
    """Copy LANG with a grammar of the lines of the file COMMANDS."""
    kaldi_ec.make_grammar(**arguments)


COMMANDS = [train_verifier, verify, make_grammar]
