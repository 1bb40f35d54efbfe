"""What error models gain on a chain model, and why: on real speakers, and on synthetic ones."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import kaldi_ec
from common import ROOT, parser, print_table, run_parts
from kaldi_ec.correct.confusion_dir import load_model
from kaldi_ec.correct.inputs import CorrectionInputs
from kaldi_ec.formats.fst import read_fst, write_fst
from kaldi_ec.scoring.wer import count_errors, sum_errors
from kaldi_ec.search.edit_alignment import Reference, align_edits
from kaldi_ec.search.paths import best_path
from personalize import audio, enter_ocean
from protocols import HALVES, LANG, joined

OUT = Path("ec/chain_confusions")
WEAK = 0.3  # the weaker phone LM's costs, against the usual one's


def evidence(model, test, lang, phones, first_pass, lm_weight) -> tuple[float, float, float]:
    """In %: the phone decode's errors against the transcript and against the first pass's words, and the
    wrong sentences in which the error model finds the transcript likelier than those words."""
    inputs = CorrectionInputs(test, lang, phones, first_pass)
    loaded, spelled = load_model(model, inputs.vocabulary), inputs.vocabulary.first_pronunciations
    training, errors, wins = inputs.training_set(loaded.inventory), [], []
    for name, own in training.speakers.items():
        edits = loaded.transducer(name)
        for each in own:
            if each.reference is None or (lattice := training.lattice(each.utt)) is None:
                continue
            both = each.words, tuple(lattice.words(best_path(lattice, lattice.costs(lm_weight))))
            heard = [loaded.inventory.recognised[symbol] for symbol in each.phones.best]
            errors.append([count_errors([p for w in words for p in spelled[w]], heard) for words in both])
            if both[0] != both[1]:
                references = (Reference(words, training.finder.spellings) for words in both)
                said, found = (
                    align_edits(each.best_phones, edits, one, posteriors=True).cost for one in references
                )
                wins.append(said < found)
    return *(sum_errors(column).wer for column in zip(*errors)), 100 * float(np.mean(wins))


def phone_decodes(am: Path, graph: Path, sets: dict[str, Path], scale: float) -> dict[str, Path]:
    """With the graph's costs scaled."""
    weak = shutil.copytree(graph, am / f"graph_phone_{scale}", dirs_exist_ok=True)
    fst = read_fst(graph / "HCLG.fst")
    fst.arcs["weight"] *= scale
    write_fst(weak / "HCLG.fst", replace(fst, final=fst.final * scale))
    found = {name: am / f"phones_{scale}_{name}" for name in sets}
    for name, data in sets.items():
        kaldi_ec.recognize(weak, am, data, found[name], beam=8, lattice_beam=3, max_active=1000)
    return found


def corrected(name, lang, sets, phones, words, halves, lm_weight, **options) -> tuple:
    """A row: the pool's prior, each speaker's model, and then ``decode`` with the first pass."""
    home = OUT / name.replace(" ", "_").replace(",", "")
    shared = options | {"realign": False, "lm_weight": lm_weight}
    kaldi_ec.train_prior(
        sets["pool"], lang, phones["pool"], home / "prior", first_pass=words["pool"], **shared
    )
    rows = []
    for half, (adapt, test) in enumerate(halves):
        model, given = home / f"model{half}", {"first_pass": words["dev"]}
        kaldi_ec.train(
            adapt, lang, phones["dev"], model, prior=home / "prior", method="context", **given, **shared
        )
        kaldi_ec.decode(model, test, lang, phones["dev"], home / f"decode{half}", **given)
        rows.append(evidence(model, test, lang, phones["dev"], words["dev"], lm_weight))
    text = joined([home / f"decode{half}" for half in range(len(halves))], home / "text")
    reference = joined([test for _, test in halves], home / "reference")
    before = kaldi_ec.score(reference, words["dev"], lang=lang, lm_weight=lm_weight)[0].wer
    return name, *np.mean(rows, axis=0).tolist(), before, kaldi_ec.score(reference, text)[0].wer


def study(am: Path, lang, sets, phones, words, halves, contrast=()) -> None:
    given = lang, sets, phones, words, halves, 10
    weak = phone_decodes(am, am / "graph_phone", sets, WEAK)
    rows = [
        *contrast,
        corrected("chain", *given),
        corrected("chain, posteriors", *given, counts="posteriors"),
        corrected("chain, weak phone LM", lang, sets, weak, *given[3:]),
    ]
    header = "phone errors", "against the first pass", "sides with the transcript", "WER before", "`decode`"
    print_table(("%", *header), rows)

    reference, rows = joined([test for _, test in halves], OUT / "reference"), []
    for name, realign in (("no variants", None), ("heard counts", False), ("forced alignment", True)):
        graph, home = am / "graph", OUT / name.replace(" ", "_")
        if realign is not None:
            kaldi_ec.train_prior(sets["pool"], lang, phones["pool"], home / "prior", realign=realign)
            kaldi_ec.make_lang(home / "prior", lang, home / "lang")
            kaldi_ec.make_graph(home / "lang", am, graph := home / "graph")
        kaldi_ec.recognize(graph, am, sets["dev"], home / "decode", max_active=3000)
        rows.append((name, kaldi_ec.score(reference, home / "decode")[0].wer))
    print_table(("the pool's graph", "% WER"), rows)


def real(arguments) -> None:
    enter_ocean(arguments)
    sets = {name: audio(f"data/{name}", f"{name}_audio") for name in ("pool", "dev")}

    def decodes(am: str) -> list[dict[str, str]]:
        return [{name: f"{am}/decode_{kind}{name}" for name in sets} for kind in ("phone_", "")]

    contrast = corrected("Gaussian", LANG, sets, *decodes("exp/tri3"), HALVES, 20)
    study(Path("exp/chain"), LANG, sets, *decodes("exp/chain"), HALVES, [contrast])


def synthetic(arguments) -> None:
    """The demo's network never met a speaker who swaps or drops phones, and all of these do."""
    enter_ocean(arguments)
    demo, home = ROOT / "egs/demo/s5", OUT / "synthetic"
    subprocess.run([sys.executable, demo / "local/synthesize.py", home], check=True)
    am, lang = (
        shutil.copytree(demo / "fixtures/chain", home / "am", dirs_exist_ok=True),
        demo / "fixtures/lang",
    )
    sets = {"pool": home / "pool", "dev": home / "dev"}
    sets["dev"].mkdir(exist_ok=True)
    for table in ("wav.scp", "utt2spk", "text"):
        (sets["dev"] / table).write_bytes(
            b"".join((home / p / table).read_bytes() for p in ("adapt", "test"))
        )
    kaldi_ec.make_graph(lang, am, am / "graph")
    kaldi_ec.make_graph(lang, am, am / "graph_phone", phone_bigram=home / "train", bigram_scale=1)
    words = {name: am / f"decode_{name}" for name in sets}
    for name, data in sets.items():
        kaldi_ec.recognize(am / "graph", am, data, words[name])
    print("SYNTHETIC speech, which says nothing of real speakers:\n")
    phones = phone_decodes(am, am / "graph_phone", sets, 1.0)
    study(am, lang, sets, phones, words, [(home / "adapt", home / "test")])


if __name__ == "__main__":
    run_parts(parser(__doc__, audio=True), (real, synthetic))
