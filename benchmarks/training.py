"""Training and starting, against an earlier commit of this repository, and the memory of a large LM."""

import os
import subprocess
import tempfile
from unittest.mock import patch

import kaldi_ec
from common import ROOT, enter_pack, parser, print_table, subset
from kaldi_ec.formats.text import read_table
from protocols import LANG, OCEAN
from speed import measured


def learning(command: str, data: str, out: str, *options: str) -> float:
    phones, first_pass = OCEAN.paths(data)
    return measured(command, *options, "--first-pass", first_pass, data, LANG, phones, out)[1]


def timings(arguments) -> list[float]:
    """With an empty compile cache at first."""
    enter_pack(arguments, "ocean")
    one = subset("data/dev_a", "data/dev_one", speakers=list(read_table("data/dev_a/spk2utt"))[:1])
    found = [learning("train", one, "ec/training/one") for _ in range(2)]
    found.append(learning("train-prior", "data/pool", "ec/training/prior"))
    found.append(learning("train", "data/dev_a", "ec/training/model", "--prior=ec/training/prior"))
    enter_pack(arguments, "arctic")
    return [*found, *measured("decode", "ec/training", "data/test", LANG, "data/test/phones", "ec/out")[1:]]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--against", default="e6272cb", help="the commit")
    options.add_argument("--repository", default=ROOT)
    arguments, columns = options.parse_args(), []
    enter_pack(arguments, "arctic")
    kaldi_ec.prepare_lang("data/local/lexicon.txt", "data/local/lm.arpa.gz", LANG)
    kaldi_ec.train("data/adapt10", LANG, "data/adapt10/phones", "ec/training", method="context")
    with tempfile.TemporaryDirectory() as old:
        files = subprocess.check_output(
            ["git", "-C", arguments.repository, "archive", arguments.against, "python"]
        )
        subprocess.run(["tar", "-xC", old], input=files, check=True)
        for code in (old, ROOT):
            with (
                tempfile.TemporaryDirectory() as cache,
                patch.dict(os.environ, PYTHONPATH=f"{code}/python", NUMBA_CACHE_DIR=cache),
            ):
                columns.append(timings(arguments))
    names = (
        "the first `train` after installing, one speaker",
        "the same again",
        "`train-prior`, 58 speakers",
        "`train`, 47 speakers",
        "`decode` of `arctic`",
        "its MB",
    )
    rows = [(name, before, now, before / now) for name, before, now in zip(names, *columns)]
    print_table(("CPU seconds", arguments.against, "now", "ratio"), rows)


if __name__ == "__main__":
    main()
