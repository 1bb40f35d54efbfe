"""Every method against the amount of adaptation data, on `torgo`: tables, and docs/methods.svg."""

import matplotlib.pyplot as plt
import numpy as np

import kaldi_ec
from common import ROOT, enter_pack, marked, parser, print_table
from kaldi_ec.confusion import nmf
from kaldi_ec.confusion.context_model import normalised
from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.confusion.smoothing import joint_counts
from kaldi_ec.correct.confusion_dir import load_model
from kaldi_ec.formats.lang_dir import Lang
from protocols import LANG, METHODS, OCEAN, TORGO, first_utterances


def decoded(model, out, unsupervised=False):
    return TORGO.decode(model, "data/test", f"ec/methods/{out}", unsupervised=unsupervised)


def measure():
    """The pool's score, and for each method its score at each size."""
    baseline, cells = decoded(TORGO.prior(), "pool"), {name: [] for name in METHODS}
    for name, options in METHODS.items():
        for ((adapt, _),) in TORGO.amounts.values():
            model = TORGO.train(adapt, "ec/methods/model", **options)
            before, after = kaldi_ec.score("data/test", baseline, decoded(model, "out"))
            cells[name].append(after)
    return before, cells


def nmf_distances(protocol, full, partial):
    """Mean weighted distance to each speaker's full matrix, of the raw partial one and of NMF's."""
    vocabulary, phones = Vocabulary(Lang(LANG)), protocol.paths(full)[0]

    def learned(data):
        options = {"prior": protocol.prior(), "method": "context", "realign": False}
        kaldi_ec.train(data, LANG, phones, "ec/nmf", **options)
        return load_model("ec/nmf", vocabulary, heard)

    heard = ()
    whole = learned(full)
    heard = whole.inventory.recognised
    for size in (5, 10):
        model, rows = learned(first_utterances(partial, size)), []
        for name, speaker in model.speakers.items():
            target = joint_counts(whole.speakers[name].counts, whole.inventory)[1:]
            counts = joint_counts(speaker.counts, model.inventory)
            estimates = (normalised(counts), model.estimator.matrix(counts, Settings(smoothing="nmf")))
            rows.append([nmf.weighted_distance(estimate[1:], target) for estimate in estimates])
        yield protocol.pack, size, *(f"{mean:.3f}" for mean in np.mean(rows, axis=0))


def untranscribed():
    """Without and with adaptation to the test utterances themselves."""
    for size, model in ((0, TORGO.prior()), (4, TORGO.train("data/adapt4", "ec/methods/model"))):
        outs = [decoded(model, f"self_{flag}", flag) for flag in (False, True)]
        yield size, *(score.wer for score in kaldi_ec.score("data/test", *outs))


def plot(before, cells, path):
    figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
    sizes = list(TORGO.amounts)
    axis.axhline(before.wer, color="black", linestyle=":", label="the pool alone")
    for index, (name, scores) in enumerate(cells.items()):
        style = {"marker": "osv^<>DPX"[index], "linewidth": 1 if index else 2.5}
        axis.plot(sizes, [score.wer for score in scores], label=name, **style)
    axis.set(xlabel="utterances a speaker", ylabel="% WER", xscale="log")
    axis.set_xticks(sizes, sizes)
    axis.minorticks_off()
    figure.legend(loc="outside right center")
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "0"})
    figure.savefig(path, metadata={"Date": None})


def main():
    enter_pack(arguments := parser(__doc__).parse_args(), "torgo")
    before, cells = measure()
    rows = [(name.replace("|", r"\|"), *map(marked, scores)) for name, scores in cells.items()]
    print_table((f"the pool alone: {before.wer:.1f}", *TORGO.amounts), rows)
    plot(before, cells, ROOT / "docs" / "methods.svg")
    print_table(("transcribed utterances", "`--unsupervised false`", "`true`"), untranscribed())
    distances = list(nmf_distances(TORGO, "data/adapt100", "data/adapt100"))
    enter_pack(arguments, "ocean")
    print_table(
        ("pack", "utterances", "raw", "NMF"), [*distances, *nmf_distances(OCEAN, "data/dev", "data/dev_a")]
    )


if __name__ == "__main__":
    main()
