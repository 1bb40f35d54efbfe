"""The papers' protocol for error models: on a recogniser that was adapted with the same sentences.

As in the papers, the adapted model also recognises those sentences, and the phones alone are decoded.
Supervised fMLLR stands in for their MLLR.
"""

from pathlib import Path

import kaldi_ec
from common import enter_pack, marked, parser, print_table, run_parts
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.text import write_rows
from kaldi_ec.search.paths import best_path
from protocols import DIGITS, LANG, METHODS, OCEAN
from recogniser import OCEAN_BEAMS
from stock import Stock

SHOWN = (
    "context",
    "wfst, SI smoothing",
    "wfst, base smoothing",
    "metamodel, base smoothing",
    "metamodel, NMF",
)


def compare(protocol, am: str, adapt: str, test: str, **beams) -> None:
    transforms, prior, rows = Stock(am, "").supervised_transforms(adapt), protocol.prior(), []
    for part, data in (("adapt", adapt), ("test", test)):
        for kind, graph, width in (("words", "graph", 6.0), ("phones", "graph_phone", 4.0)):
            options = {"transform_dir": transforms, "lattice_beam": width, **beams}
            kaldi_ec.recognize(f"{am}/{graph}", am, data, f"{am}/{kind}_{part}", **options)
    Path(am, "words_test/text").unlink()  # or it would be scored in place of the lattices
    # The papers tune the baseline's grammar scale, so it gets the best for the test set.
    scores = (kaldi_ec.score(test, f"{am}/words_test", lang=LANG, lm_weight=w)[0] for w in range(8, 31, 2))
    best = min(scores, key=lambda score: score.wer)
    baseline = best_words(f"{am}/words_test", best.lm_weight)
    for name in (name for name in SHOWN if prior or not ("SI" in name or "NMF" in name)):
        decodes = []
        for first_passes in ((None, None), (f"{am}/words_adapt", f"{am}/words_test")):
            options = {"prior": prior, "realign": False, "first_pass": first_passes[0], **METHODS[name]}
            kaldi_ec.train(adapt, LANG, f"{am}/phones_adapt", "ec/adapted/model", **options)
            decodes.append(f"ec/adapted/decode{len(decodes)}")
            options = {"first_pass": first_passes[1], "unsupervised": False}
            kaldi_ec.decode("ec/adapted/model", test, LANG, f"{am}/phones_test", decodes[-1], **options)
        rows.append((name, *map(marked, kaldi_ec.score(test, baseline, *decodes)[1:])))
    title = f"{protocol.pack}, {adapt}; the adapted recogniser: {best.wer:.1f}"
    print_table((title, "phones alone", "with its word lattices"), rows)


def best_words(decode: str, lm_weight: int) -> Path:
    words, lattices = Lang(LANG).words, Lattices(decode).items()
    found = {utt: each.words(best_path(each, each.costs(lm_weight))) for utt, each in lattices}
    write_rows(
        text := Path(decode, "best"), ([utt, *(words[w] for w in path)] for utt, path in found.items())
    )
    return text


def ocean(arguments) -> None:
    enter_pack(arguments, "ocean")
    compare(OCEAN, "exp/tri3", "data/dev_a", "data/dev_b", **OCEAN_BEAMS)


def digits(arguments) -> None:
    enter_pack(arguments, "digits")
    compare(DIGITS, "exp/mono", "data/adapt30", "data/test")


if __name__ == "__main__":
    run_parts(parser(__doc__), (ocean, digits))
