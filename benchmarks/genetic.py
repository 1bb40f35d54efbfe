"""The chapter's genetic algorithm by its own schemes (4.1.3), on `torgo`."""

import logging

import numpy as np

import kaldi_ec
from common import enter_pack, marked, parser, print_table
from kaldi_ec.formats.text import read_rows
from protocols import LANG, TORGO, first_utterances

SCHEMES = ((5, 15), (10, 30), (14, 44))
PHONES = "data/adapt100/phones"


def fitness_gain(tuned: str) -> float:
    """The mean over speakers, from the first generation's best to the last's."""
    curves = {}
    for _, (name, _, best, _) in list(read_rows(f"{tuned}/tuning.tsv"))[1:]:
        curves.setdefault(name, []).append(float(best))
    return float(np.mean([curve[-1] - curve[0] for curve in curves.values()]))


def scheme(counted: int, judged: int, smoothing: str) -> tuple:
    few, many = (first_utterances("data/adapt100", size) for size in (counted, judged))
    for data, model in ((few, "ec/ga/few"), (many, "ec/ga/many")):
        kaldi_ec.train(data, LANG, PHONES, model, prior=TORGO.prior(), method="extended", smoothing=smoothing)
    for model, unchecked in (("ec/ga/searched", True), ("ec/ga/guarded", False)):
        kaldi_ec.tune("ec/ga/few", many, LANG, PHONES, model, unchecked=unchecked, nj=1)
    decodes = [
        TORGO.decode(f"ec/ga/{name}", "data/test", f"ec/ga/{name}_out", unsupervised=False)
        for name in ("few", "searched", "guarded", "many")
    ]
    before, *others = kaldi_ec.score("data/test", *decodes)
    gain = f"{fitness_gain('ec/ga/searched'):.1f}"
    return f"{counted}-{judged}", smoothing, gain, f"{before.wer:.1f}", *map(marked, others)


def main() -> None:
    enter_pack(parser(__doc__).parse_args(), "torgo")
    logging.getLogger("kaldi_ec").setLevel(logging.ERROR)
    header = ("scheme", "smoothing", "fitness gained", "before", "`tune --unchecked true`", "`tune`")
    rows = (scheme(*sizes, smoothing) for smoothing in ("base", "prior") for sizes in SCHEMES)
    print_table((*header, "no search, counting all"), rows)


if __name__ == "__main__":
    main()
