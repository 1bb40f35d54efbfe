"""The search against OpenFst on `ocean`, decoding speed and memory, and the reference GA on `torgo`."""

import subprocess
import sys
import time
from dataclasses import replace

import kaldifst
import numpy as np

import kaldi_ec
from common import enter_pack, parser, print_table
from kaldi_ec.confusion.export import phone_rates
from kaldi_ec.correct.confusion_dir import load_model
from kaldi_ec.correct.inputs import CorrectionInputs
from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.formats.fst import Fst, to_kaldifst
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.search.paths import best_path
from protocols import LANG, OCEAN, TORGO, first_utterances

SAMPLE = 20  # strings given to OpenFst


def openfst_machines(edits, finder, weights):
    """C, and L composed with G. Insertions depend on the unit before them, so L has a loop for each."""
    symbols, columns = edits.substitute.shape
    loops = (edits.insert != edits.insert[:, :1]).any()
    c = [(0, 0, 0, k + 1, weights.scale * edits.delete[k]) for k in range(1, columns)]
    for h, k in np.ndindex(symbols, columns):
        c += [(0, 0, h + 1, k + 1, weights.scale * edits.substitute[h, k])] * (k > 0)
        if loops or not k:
            c.append((0, 0, h + 1, (columns + k + 1) * loops, weights.scale * edits.insert[h, k]))
    arcs, size = [(0, 1, 0, 0, 0.0)] + [(0, 0, columns + 1, 0, 0.0)] * int(loops), 2
    for word in finder.vocabulary.words:
        for units, cost in finder.spellings.of(word):
            state, label, cost = 1, word, cost + weights.word_penalty
            for index, k in enumerate(edits.column[units], 1):
                target = size if loops or index < len(units) else 1
                arcs.append((state, target, k + 1, label, cost))
                arcs += [(target, target, columns + k + 1, 0, 0.0)] * int(loops)
                state, size, label, cost = target, size + 1, 0, 0.0
            arcs += [(state, 1, 0, 0, 0.0)] * int(loops)
    grammar = finder.lang.grammar
    plain = grammar.arcs.copy()
    plain["ilabel"] = plain["olabel"]
    lexicon = to_kaldifst(Fst.from_arcs(arcs, {1: 0.0}).sorted_by("olabel"))
    lg = kaldifst.compose(lexicon, to_kaldifst(replace(grammar, arcs=plain).sorted_by("ilabel")))
    kaldifst.arcsort(lg, "ilabel")
    return to_kaldifst(Fst.from_arcs(c, {0: 0.0}).sorted_by("ilabel")), lg


def openfst_cost(symbols, c, lg):
    left = kaldifst.compose(kaldifst.make_linear_acceptor((symbols + 1).tolist()), c)
    kaldifst.arcsort(left, "olabel")
    return kaldifst.get_linear_symbol_sequence(kaldifst.shortest_path(kaldifst.compose(left, lg)))[3].value


def timed(work, items):
    start = time.process_time()
    results = np.array([work(item) for item in items])
    return results, 1000 * (time.process_time() - start) / len(items)


def against_openfst():
    inputs = CorrectionInputs("data/dev", LANG, OCEAN.paths("data/dev")[0])
    model = load_model(OCEAN.prior(), inputs.vocabulary)
    finder, weights = WordFinder(inputs.lang, inputs.vocabulary, model.inventory), model.unseen.alone
    weights = replace(
        weights, word_penalty=max(weights.word_penalty, 0.0)
    )  # a bonus has no exact twin in OpenFst
    strings = [example.best_phones for example in inputs.examples(model.inventory, finder.spellings)]
    sample, search, rows = strings[:: len(strings) // SAMPLE], finder.search(weights), []
    plain = phone_rates(model, None).transducer(model.inventory, model.inventory.phone)
    for name, edits in (("default (context)", model.transducer(None)), ("context-free", plain)):

        def ours(items, search, edits=edits):
            return timed(lambda heard: search.best(heard, edits, finder.tree)[1], items)

        ours(sample, search)
        exact, _ = ours(strings, replace(search, beam=np.inf))
        found, _ = ours(strings, search)
        machines = openfst_machines(edits, finder, weights)
        theirs, slow = timed(lambda heard, machines=machines: openfst_cost(heard.best, *machines), sample)
        _, fast = ours(sample * 10, search)
        _, unpruned = ours(sample, replace(search, beam=np.inf))
        agree = np.abs(exact[:: len(strings) // SAMPLE] - theirs) < 1e-2
        share = 100 * (found < exact + 1e-3).mean()
        times = round(slow), unpruned, round(slow / unpruned), fast, round(slow / fast)
        rows.append((name, f"{agree.sum()} of {len(sample)}", *times, share))
    header = ("C", "no beam = OpenFst", "OpenFst, ms", "no beam, ms", "ratio", "default beam, ms", "ratio")
    print_table((*header, "% exact"), rows)


def measured(*arguments):
    """Wall seconds, CPU seconds and peak megabytes of a kaldi-ec command, start-up included."""
    # A child starts with its parent's peak memory, so a small process stands between.
    program = (
        "import os, subprocess, sys, time; start = time.perf_counter();"
        "_, status, used = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0);"
        "print(status, time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss // 1024)"
    )
    command = [sys.executable, "-c", program, sys.executable, "-m", "kaldi_ec", *map(str, arguments)]
    status, wall, cpu, megabytes = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()
    if int(status):
        sys.exit(f"failed: kaldi-ec {arguments}")
    return float(wall), float(cpu), int(megabytes)


def audio_seconds(decode):
    return sum(len(x.alignment(best_path(x, x.graph))) for x in Lattices(decode).values()) / 100


def main():
    arguments = parser(__doc__).parse_args()
    enter_pack(arguments, "ocean")
    against_openfst()
    phones, first_pass = OCEAN.paths("data/dev")
    model, rows = OCEAN.train("data/dev_a", "ec/speed/model", method="context", realign=False), []
    for name, options in (
        ("phone lattices alone", ()),
        ("with the first pass", ("--first-pass", first_pass)),
    ):
        _, seconds, megabytes = measured("decode", *options, model, "data/dev", LANG, phones, "ec/speed/out")
        rows.append((name, round(audio_seconds(phones) / seconds), megabytes))
    print_table(("decode", "times real time", "MB"), rows)

    enter_pack(arguments, "torgo")
    data, phones = first_utterances("data/adapt100", 44), "data/adapt100/phones"
    kaldi_ec.train(data, LANG, phones, "ec/speed/model", prior=TORGO.prior(), method="extended")
    wall, seconds, _ = measured("tune", "--nj", 2, "ec/speed/model", data, LANG, phones, "ec/speed/tuned")
    print_table(
        ("reference GA, seconds a speaker", "CPU", "--help, seconds"),
        [(wall / 4, seconds / 4, measured("--help")[0])],
    )


if __name__ == "__main__":
    main()
