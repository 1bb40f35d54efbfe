"""The embedded recogniser: ``make-graph``, ``recognize`` and ``align``."""

from typing import Any

import click

import kaldi_ec
from kaldi_ec.cli import options
from kaldi_ec.cli.options import PATH, POSITIVE

transform_dir = click.option("--transform-dir", type=PATH, help="Dir with the speakers' fMLLR trans.* files.")
mfcc_config = click.option(
    "--mfcc-config",
    type=PATH,
    help="MFCC options, for DATA without feats.scp; AM/mfcc.conf or conf/mfcc.conf if not given.",
)
bigram_scale = click.option(
    "--bigram-scale",
    type=click.FloatRange(min=0),
    help="Scale on a phone bigram's costs; 1 if not given, or 0.3 for a chain model.",
)


@options.command("make-graph", "lang", "am", "graph")
@click.option(
    "--phone-bigram", type=PATH, help="Recognise phones, with a bigram from this alignment or data dir."
)
@bigram_scale
@click.option(
    "--self-loop-scale", type=click.FloatRange(min=0), help="0.1 if not given, or 1 for a chain model."
)
@click.option(
    "--max-growth", type=POSITIVE, default=10.0, help="Stop a determinization that grows this many times."
)
def make_graph(**arguments: Any) -> None:
    """Make GRAPH/HCLG.fst from a lang dir and a model dir, without Kaldi."""
    kaldi_ec.make_graph(**arguments)


@options.command("recognize", "graph", "am", "data", "out")
@transform_dir
@click.option("--fmllr", is_flag=True, help="Estimate each speaker's transform first, and write trans.*.")
@click.option(
    "--model", type=PATH, help="Score with this file, such as AM/final.alimdl, and not AM/final.mdl."
)
@mfcc_config
@click.option("--beam", type=POSITIVE, default=13.0, help="Beam of the search.")
@click.option("--lattice-beam", type=POSITIVE, default=6.0, help="Beam of the lattices.")
@click.option("--max-active", type=click.IntRange(min=1), default=7000, help="Most states kept in a frame.")
@click.option(
    "--acwt",
    type=POSITIVE,
    default=0.083333,
    help="Acoustic scale, for pruning and OUT/text; for a network 0.1, or 1 if chain.",
)
@options.nj
@options.cmd
def recognize(**arguments: Any) -> None:
    """Decode DATA into lattices and text, without Kaldi."""
    kaldi_ec.recognize(**arguments)


@options.command("align", "data", "lang", "am", "out_ali")
@transform_dir
@click.option("--fmllr", is_flag=True, help="Estimate each speaker's transform from the transcripts.")
@mfcc_config
@options.nj
@options.cmd
def align(**arguments: Any) -> None:
    """Align DATA to its transcripts into a Kaldi alignment dir, without Kaldi."""
    kaldi_ec.align(**arguments)


COMMANDS = [make_graph, recognize, align]
