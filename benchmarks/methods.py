"""Every method against the amount of adaptation data, on all three packs: a table and docs/methods.svg."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kaldi_ec
from common import ROOT, enter_pack, parser, print_table
from kaldi_ec.confusion import nmf
from kaldi_ec.confusion.context_model import normalised
from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.confusion.smoothing import joint_counts
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.stages.common.confusion_dir import load_model
from protocols import DIGITS, HALVES, LANG, OCEAN, TORGO, first_utterances, joined

METHODS = {
    "context": {"method": "context"},
    "wfst": {"method": "wfst"},
    "wfst, SI smoothing": {"method": "wfst", "smoothing": "si"},
    "wfst, base smoothing": {"method": "wfst", "smoothing": "base"},
    "wfst, SI, P(intended|heard)": {"method": "wfst", "smoothing": "si", "direction": "intended"},
    "metamodel": {"method": "metamodel"},
    "metamodel, base smoothing": {"method": "metamodel", "smoothing": "base"},
    "metamodel, NMF": {"method": "metamodel", "smoothing": "nmf"},
    "extended": {"method": "extended"},
    "extended, GA": None,
}


def run(protocol, size, name):
    """The decoded text of one cell. Finished cells are kept, so an interrupted run goes on."""
    text, decodes = f"ec/methods/{size}_{list(METHODS).index(name)}", []
    if Path(text).exists():
        return text
    for half, (adapt, test) in enumerate(protocol.amounts[size]):
        model = f"{text}.model{half}"
        if METHODS[name] is None:
            phones, first_pass = protocol.paths(adapt)
            extended = f"ec/methods/{size}_{list(METHODS).index('extended')}.model{half}"
            kaldi_ec.tune(extended, adapt, LANG, phones, model, first_pass=first_pass, nj=1)
        else:
            protocol.train(adapt, model, realign=False, **METHODS[name])
        decodes.append(protocol.decode(model, test, f"{text}.decode{half}", unsupervised=False))
    return joined(decodes, text)


def measure(protocol):
    """The baseline's WER, and size -> method -> (WER, p against the baseline)."""
    test = "data/dev" if protocol is OCEAN else "data/test"
    baseline = protocol.paths(test)[1] or protocol.decode(
        protocol.prior(), test, "ec/pool_only", unsupervised=False
    )
    cells = {size: {} for size in protocol.amounts}
    for size, column in cells.items():
        for name in METHODS:
            if protocol.pool or "NMF" not in name:
                before, after = kaldi_ec.score(
                    test, baseline, run(protocol, size, name), lm_weight=protocol.lm_weight
                )
                column[name] = (after.wer, after.comparison.p_value)
    return before.wer, cells


def nmf_distances(protocol, full, partial):
    """Mean weighted distance to each speaker's full matrix, of the raw partial one and of NMF's."""
    vocabulary, phones = Vocabulary(Lang(LANG)), protocol.paths(full)[0]

    def learned(data):
        options = {"prior": protocol.prior(), "method": "context", "realign": False}
        kaldi_ec.train(data, LANG, phones, "ec/nmf", **options)
        return load_model("ec/nmf", vocabulary, heard)

    heard = ()
    whole = learned(full)
    heard = whole.inventory.heard
    for size in (5, 10):
        model, rows = learned(first_utterances(partial, size)), []
        for name, speaker in model.speakers.items():
            target = joint_counts(whole.speakers[name].counts, whole.inventory)[1:]
            counts = joint_counts(speaker.counts, model.inventory)
            estimates = (normalised(counts), model.estimator.matrix(counts, Settings(smoothing="nmf")))
            rows.append([nmf.weighted_distance(estimate[1:], target) for estimate in estimates])
        yield protocol.pack, size, *(f"{mean:.3f}" for mean in np.mean(rows, axis=0))


def untranscribed():
    """`torgo` without and with adaptation to the test utterances themselves."""
    for size, model in ((0, TORGO.prior()), (4, "ec/methods/4_0.model0")):
        outs = [
            TORGO.decode(model, "data/test", f"ec/self_{flag}", unsupervised=flag) for flag in (False, True)
        ]
        yield size, *(score.wer for score in kaldi_ec.score("data/test", *outs))


def plot(results, path):
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    for axis, (pack, (baseline, cells)) in zip(axes, results.items()):
        axis.axhline(baseline, color="black", linestyle=":", label="baseline")
        for index, name in enumerate(METHODS):
            points = [(size, column[name][0]) for size, column in cells.items() if name in column]
            style = {"marker": "osv^<>DPX*"[index], "color": f"C{index}", "linewidth": 1 if index else 2.5}
            axis.plot([x for x, _ in points], [y for _, y in points], label=name, **style)
        axis.set(title=pack, xlabel="utterances a speaker", ylabel="% WER", xscale="log")
        axis.set_xticks(list(cells), list(cells))
        axis.minorticks_off()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "0"})
    figure.savefig(path, metadata={"Date": None})


def main():
    options = parser(__doc__)
    options.add_argument("--only", action="append", help="fill in just this pack's cells, and print them")
    arguments, results, distances = options.parse_args(), {}, []
    for protocol in (TORGO, OCEAN, DIGITS):
        if arguments.only and protocol.pack not in arguments.only:
            continue
        enter_pack(arguments, protocol.pack)
        Path("ec/methods").mkdir(parents=True, exist_ok=True)
        for adapt, _ in HALVES if protocol is OCEAN else ():
            first_utterances(adapt, 4)
        results[protocol.pack] = measure(protocol)
        if protocol is TORGO and not arguments.only:
            print_table(("transcribed utterances", "--unsupervised false", "true"), untranscribed())
        if protocol.pool and not arguments.only:
            sets = ("data/dev", "data/dev_a") if protocol is OCEAN else ("data/adapt100",) * 2
            distances += nmf_distances(protocol, *sets)
    columns = [
        (pack, size, base, column)
        for pack, (base, cells) in results.items()
        for size, column in cells.items()
    ]

    def cell(name, baseline, column):
        wer, p_value = column.get(name, (None, 1))
        return (
            ""
            if wer is None
            else f"{wer:.1f}" + ("" if p_value >= 0.05 else " ↓" if wer < baseline else " ↑")
        )

    rows = [("baseline", *(f"{base:.1f}" for _, _, base, _ in columns))]
    rows += [(name.replace("|", r"\|"), *(cell(name, *each[2:]) for each in columns)) for name in METHODS]
    print_table(("method", *(f"{pack} {size}" for pack, size, _, _ in columns)), rows)
    if not arguments.only:
        print_table(("pack", "utterances", "raw", "NMF"), distances)
        plot(results, ROOT / "docs" / "methods.svg")


if __name__ == "__main__":
    main()
