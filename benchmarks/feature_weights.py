"""Feature weighting: learned weights decoded by real Kaldi, the paper's tables, and the overlaps."""

import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import trapezoid

import kaldi_ec
from common import DIGIT_WORDS, cpu_seconds, enter_pack, kaldi, marked, parser, print_table, run_parts, subset
from kaldi_ec.adapt.units import make_units
from kaldi_ec.adapt.weights.overlap import overlaps
from kaldi_ec.am.likelihoods import GaussianScorer
from kaldi_ec.data.features import Features
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_yaml
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.stages.weight_features import weight_features
from recogniser import OCEAN_BEAMS, kaldi_wer

MATCHED = [(1, 1), (1, 2), (1, 3), (1, 5), (3, 2), (3, 3)]  # algorithms, and the paper's m
OCEAN_TRANSFORMS = "exp/tri3/decode_dev"
DECODE = "steps/decode.sh --nj 1 --skip-scoring true"
OCEAN_DECODE = f"{DECODE} --beam 12 --max-active 3000 --transform-dir {OCEAN_TRANSFORMS} exp/tri3/graph"


def learned_on_digits(arguments) -> None:
    enter_pack(arguments, "digits")
    speakers, rows = list(read_data_dir("data/test").spk2utt), []
    for speaker in speakers:
        kaldi(f"utils/subset_data_dir.sh --spk-list <(echo {speaker}) data/test data/test_{speaker}")
    for size in (10, 30, 100):
        learn = partial(weight_features, lang="data/lang", am="exp/mono", data=f"data/adapt{size}")
        seconds = cpu_seconds(partial(learn, out_am="exp/pooled"))
        kaldi(f"{DECODE} exp/mono/graph data/test exp/pooled/decode")
        for speaker in speakers:
            learn(out_am=f"exp/own_{speaker}", speaker=speaker)
            kaldi(f"{DECODE} exp/mono/graph data/test_{speaker} exp/own_{speaker}/decode")
        dirs = ("mono/decode_dev", "pooled/decode", "own_*/decode")
        rows.append((size, *(kaldi_wer("data/test", f"exp/{name}", 12) for name in dirs), seconds))
    print_table(
        ["digits: utterances a speaker", "unweighted", "pooled", "per speaker", "CPU s, pooled"], rows
    )


def learned_on_ocean(arguments) -> None:
    enter_pack(arguments, "ocean")
    learn = partial(weight_features, lang="data/lang", am="exp/tri3", transform_dir=OCEAN_TRANSFORMS)
    for adapt, test in ("ab", "ba"):
        seconds = cpu_seconds(partial(learn, data=f"data/dev_{adapt}", out_am=f"exp/half_{adapt}"))
        print(
            f"dev_{adapt}, {seconds:.0f} CPU s:",
            read_yaml(f"exp/half_{adapt}/feature_weights.yaml"),
            flush=True,
        )
        kaldi(f"{OCEAN_DECODE} data/dev_{test} exp/half_{adapt}/decode")
    dirs = (OCEAN_TRANSFORMS, "exp/half_?/decode")
    rows = [(weight, *(kaldi_wer("data/dev", name, weight) for name in dirs)) for weight in (12, 17, 20, 25)]
    print_table(["ocean: LM weight", "unweighted", "weighted"], rows)


def scoring_time(am: str, features: np.ndarray) -> float:
    """Microseconds a frame for all pdfs: the least of several runs."""
    score = partial(GaussianScorer(ModelDir(am).model.mixtures).columns, features)
    return 1e6 * min(cpu_seconds(score) for _ in range(15)) / len(features)


def paper_tables(am: str, adapt: str, test: str, lm_weight: int, removals: tuple, **decoding) -> None:
    def wer(model: str = "exp/paper", **options) -> float:
        if options.get("algorithm") == 3:
            options |= {"data": adapt, "phones": f"{am}/decode_phone_dev"}
        if options:
            weight_features(lang="data/lang", am=am, out_am=model, **options)
        kaldi_ec.recognize(graph=f"{am}/graph", am=model, data=test, out=f"{model}/decode_paper", **decoding)
        return kaldi_wer(test, f"{model}/decode_paper", lm_weight)

    baseline = wer(am)
    rows = [(m or "its own", *(wer(algorithm=a, rivals=m) for a in (1, 3))) for m in (1, 2, 3, 4, 5, 0)]
    print_table([f"m (unweighted: {baseline})", "Algorithm 1", "Algorithm 3"], rows)
    variants = [{"per_state": True}, {"weighting": "exponential"}, {"weighting": "complement"}]
    print_table(["Algorithm 1, m = 3", "WER"], [(each, wer(algorithm=1, **each)) for each in variants])
    source = Features(read_data_dir(test), ModelDir(am), decoding.get("transform_dir"))
    frames = np.concatenate([source[utt] for utt in list(source.utt2spk)[:200]])[:4096]
    rows = [(0, *[baseline] * 4, scoring_time(am, frames), "1.00")]
    for remove in removals:
        plain = wer(algorithm=2, remove=remove, background=False)
        one, three, two = (wer(algorithm=a, remove=remove) for a in (1, 3, 2))
        times = scoring_time("exp/paper", frames), scoring_time(am, frames)
        rows.append((remove, one, two, three, plain, times[0], times[0] / times[1]))
    print_table(["K", "Alg. 1", "Alg. 2", "Alg. 3", "Alg. 2, no background", "us a frame", "of K = 0"], rows)


def tables_on_digits(arguments) -> None:
    enter_pack(arguments, "digits")
    paper_tables("exp/mono", "data/adapt30", "data/test", 12, (1, 2, 3, 4, 5, 10, 20))


def tables_on_ocean(arguments) -> None:
    enter_pack(arguments, "ocean")
    kaldi("awk 'NR % 2' data/dev_b/utt2spk >half")
    kaldi("utils/subset_data_dir.sh --utt-list half data/dev_b data/quarter")
    paper_tables(
        "exp/tri3",
        "data/dev_a",
        "data/quarter",
        20,
        (1, 3, 5, 10, 20),
        transform_dir=OCEAN_TRANSFORMS,
        **OCEAN_BEAMS,
    )


def matched(arguments) -> None:
    """As in the paper, Kaldi trains monophones on other takes of the test's own speakers and words.

    Its grammar-free mode is a loop of words. `ocean`'s adults are of the corpus that its model learned from.
    """
    enter_pack(arguments, "digits")
    kaldi(
        "utils/filter_scp.pl --exclude data/test/utt2spk data/dev/utt2spk >rest &&"
        "utils/subset_data_dir.sh --utt-list rest data/dev data/rest &&"
        "steps/train_mono.sh --nj 1 --totgauss 200 data/rest data/lang exp/matched"
    )
    arpa = "".join(f"-1.04 {word}\n" for word in ["</s>", *DIGIT_WORDS])
    Path("loop.arpa").write_text(f"\\data\\\nngram 1=12\n\n\\1-grams:\n-99 <s>\n{arpa}\n\\end\\\n")
    kaldi(
        "rm -rf data/loop; cp -r data/lang data/loop &&"
        "arpa2fst --disambig-symbol=#0 --read-symbol-table=data/lang/words.txt loop.arpa data/loop/G.fst"
    )
    columns = {}
    for name, lang in (("`digits`, one word", "data/lang"), ("`digits`, a loop", "data/loop")):
        kaldi_ec.make_graph(lang, "exp/matched", "exp/matched/graph")
        columns[name] = by_rivals("exp/matched", "data/rest", "data/test", 12)
    enter_pack(arguments, "ocean")
    adults = [name for name in read_data_dir("data/dev").spk2utt if name.startswith("adult")]
    adapt, test = (subset(f"data/dev_{half}", f"data/adults_{half}", speakers=adults) for half in "ab")
    decoding = {"transform_dir": OCEAN_TRANSFORMS, **OCEAN_BEAMS}
    columns["`ocean`'s adults"] = by_rivals("exp/tri3", adapt, test, 20, **decoding)
    names = ("unweighted", *(f"Algorithm {a}, m = {m}" for a, m in MATCHED))
    print_table(("% WER", *columns), zip(names, *columns.values()))


def by_rivals(am: str, adapt: str, test: str, lm_weight: int, **decoding) -> list[str]:
    def words(model: str, out: str) -> str:
        kaldi_ec.recognize(f"{am}/graph", model, test, out, **decoding)
        Path(out, "text").unlink()  # it is at another LM weight
        return out

    decodes = [words(am, f"{am}/decode_plain")]
    for algorithm, rivals in MATCHED:
        heard = {"data": adapt, "transform_dir": decoding.get("transform_dir")} if algorithm == 3 else {}
        weight_features("data/lang", am, "exp/paper", algorithm=algorithm, rivals=rivals, **heard)
        decodes.append(words("exp/paper", f"{am}/decode_{algorithm}_{rivals}"))
    before, *others = kaldi_ec.score(test, *decodes, lang="data/lang", lm_weight=lm_weight)
    return [f"{before.wer:.1f}", *map(marked, others)]


def overlaps_on_ocean(arguments) -> None:
    """The paper's rule in numpy, with each phone's densities computed only once, on three features."""
    enter_pack(arguments, "ocean")
    model, x = ModelDir("exp/tri3").model, np.linspace(-100, 100, 20001)
    mixtures = model.mixtures
    units = make_units(model.transitions, mixtures.num_pdfs, Lang("data/lang").bases)
    overlaps(mixtures, units, [0])
    rows = []
    for feature in (0, 10, 39):
        begin = time.process_time()
        ours = overlaps(mixtures, units, [feature])[0]
        middle, densities = time.process_time(), []
        for unit in range(len(units)):
            share = (
                units.state_pdfs[units.unit_of_state == unit][:, mixtures.pdf] * mixtures.normalized_weights
            )
            used = share.any(axis=0)
            mean, variance = mixtures.means[used, feature, None], mixtures.variances[used, feature, None]
            curves = np.exp(-0.5 * (x - mean) ** 2 / variance) / np.sqrt(2 * np.pi * variance)
            densities.append(units.evolution[:, units.unit_of_state == unit] @ (share[:, used] @ curves))
        error = max(
            abs(trapezoid(np.minimum(densities[i], densities[j]), dx=0.01).sum() - ours[i, j])
            for i, j in zip(*np.tril_indices(len(units)))
        )
        theirs = time.process_time() - middle
        rows.append((feature, f"{error:.1e}", theirs, f"{middle - begin:.3f}", theirs / (middle - begin)))
    print_table(["feature", "largest error", "trapezoid CPU s", "ours CPU s", "ratio"], rows)
    command = "kaldi-ec weight-features --algorithm 1 data/lang exp/tri3 exp/paper"
    print("whole model:", kaldi(f"/usr/bin/time -f '%U + %S CPU s, %M kB' {command} 2>&1"))


PARTS = [learned_on_digits, learned_on_ocean, tables_on_digits, tables_on_ocean, matched, overlaps_on_ocean]


if __name__ == "__main__":
    run_parts(parser(__doc__), PARTS)
