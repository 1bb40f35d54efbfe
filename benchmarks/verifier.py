"""The verifier's confidences, rejection, reranking and speed. Needs Kaldi and the two corpora's audio."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import run
from unittest import mock

import numpy as np
from scipy.special import logit

from common import cpu_seconds, digit_audio, enter_pack, kaldi, link, parser, print_table, subset
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.scoring.confidence import detection, right_words
from kaldi_ec.scoring.wer import count_errors, sum_errors
from kaldi_ec.search.paths import best_path
from kaldi_ec.stages.common.confidences import confidence_scores
from kaldi_ec.stages.make_grammar import make_grammar
from kaldi_ec.stages.train_prior import train_prior
from kaldi_ec.stages.train_verifier import train_verifier
from kaldi_ec.stages.verify_words import verify_words
from kaldi_ec.verify import calibration
from kaldi_ec.verify.fitting import fit_confidence

GRAMMARS = {
    "0-4": "ZERO ONE TWO THREE FOUR",
    "5-9": "FIVE SIX SEVEN EIGHT NINE",
    "even": "ZERO TWO FOUR SIX EIGHT",
    "odd": "ONE THREE FIVE SEVEN NINE",
}
SUBSPACE_EVIDENCE = ("ncm", "margin", "similarity", "total_similarity", "neighbours_margin")
OUT = Path("exp/verified")


def verify(test: str, decode: str, **options: str) -> None:
    verify_words(verifier="exp/verifier", data=test, lang="data/lang", decode=decode, out=OUT, **options)


def wer(references: dict[str, list[str]], text: dict[str, list[str]]) -> float:
    return sum_errors(count_errors(words, text.get(utt, [])) for utt, words in references.items()).wer


def speed(test: str, decode: str) -> str:
    """Of the whole command, start-up and features included, with the kernels already compiled."""
    seconds = sum(len(wave.samples) / wave.rate for wave in Audio(test).values())
    command = [sys.executable, "-m", "kaldi_ec", "verify", "exp/verifier", test, "data/lang", decode, OUT]
    used = min(cpu_seconds(lambda: run(command, check=True, capture_output=True)) for _ in range(3))
    return f"verify: {seconds:.0f} s of audio in {used:.2f} s of CPU, {seconds / used:.0f} times real time\n"


@contextmanager
def without_subspaces() -> Iterator[None]:
    with mock.patch.dict(calibration.WORD_PRIOR), mock.patch.dict(calibration.PATH_PRIOR):
        for name in SUBSPACE_EVIDENCE:
            calibration.WORD_PRIOR.pop(name)
            calibration.PATH_PRIOR.pop(name, None)
        yield


def kaldi_posteriors(name: str) -> tuple[list[str], dict[str, np.ndarray], np.ndarray, float]:
    """lattice-to-ctm-conf's words, their posteriors as evidence, which are right, and the WER."""
    lattices = f"'ark:gunzip -c exp/tri3/decode_{name}/lat.*.gz |'"
    options = "--decode-mbr=false --inv-acoustic-scale=20 --confidence-digits=4"
    kaldi(f"lattice-to-ctm-conf {options} {lattices} - | int2sym.pl -f 5 data/lang/words.txt >exp/ctm")
    ctm, references = read_ctm("exp/ctm"), read_table(f"data/{name}/text")
    text = {utt: [entry.token for entry in entries] for utt, entries in ctm.items()}
    right = np.concatenate([right_words(references[utt], words) for utt, words in text.items()])
    values = np.array([entry.confidence for entries in ctm.values() for entry in entries])
    evidence = {"bias": np.ones(len(values)), "value": values, "logit": logit(values.clip(0.002, 0.998))}
    return [word for words in text.values() for word in words], evidence, right, wer(references, text)


def ocean() -> None:
    references, rows = read_table("data/dev/text"), []

    def add(name: str, errors: float, curve, passed: tuple = ("", "")) -> None:
        rows.append((name, errors, f"{curve.auc:.3f}", f"{curve.nce:.3f}", curve.eer, *passed))

    def tried(name: str, tuned: bool = True, **extra: str) -> None:
        tuning = {"tune_data": "data/pool", "tune_decode": "exp/tri3/decode_pool"} if tuned else {}
        tuning |= extra | ({"tune_phones": "exp/tri3/decode_phone_pool"} if extra else {})
        train_verifier(data="data/am", lang="data/lang", ali="exp/tri3", verifier="exp/verifier", **tuning)
        verify(
            "data/dev",
            "exp/tri3/decode_dev",
            **extra,
            **{"phones": "exp/tri3/decode_phone_dev"} if extra else {},
        )
        text, refused, rejected = (
            read_table(OUT / "text"),
            read_ctm(OUT / "rejected_words"),
            read_table(OUT / "rejected"),
        )
        passed = [
            entry not in refused.get(utt, ())
            for utt, entries in read_ctm(OUT / "ctm").items()
            for entry, right in zip(entries, right_words(references[utt], text[utt]))
            if not right
        ]
        whole = [utt not in rejected for utt in references if text[utt] != references[utt]]
        rates = (100 * float(np.mean(passed)), 100 * float(np.mean(whole))) if tuned else ("", "")
        add(name, wer(references, text), confidence_scores(references, OUT, str).words, rates)

    words, evidence, right, _ = kaldi_posteriors("pool")
    fitted = calibration.Calibration(
        {}, *fit_confidence([evidence], right, dict.fromkeys(evidence, 0.0), words)
    )
    words, evidence, right, errors = kaldi_posteriors("dev")
    add("Kaldi's `lattice-to-ctm-conf`, LM weight 20", errors, detection(evidence["value"].clip(0, 1), right))
    add(
        "Kaldi's posterior after the same calibration",
        errors,
        detection(fitted.probabilities(words, evidence), right),
    )
    with without_subspaces():
        tried("all the evidence but the subspaces")
    tried("`verify`, not tuned", tuned=False)
    tried("`verify`")
    print(speed("data/dev", "exp/tri3/decode_dev"))
    train_prior("data/pool", "data/lang", "exp/tri3/decode_phone_pool", "exp/prior")
    tried("`verify --confusions`, the pool's prior", confusions="exp/prior")
    print_table(("ocean", "WER", "AUC", "NCE", "EER", "FAR, words", "FAR, utterances"), rows)


class Commands:
    """The digits under one grammar."""

    def __init__(self, name: str) -> None:
        self.words, self.decode = GRAMMARS[name].split(), f"exp/mono/decode_{name}"
        self.references = read_table("data/test/text")
        self.inside = {utt: words for utt, words in self.references.items() if words[0] in self.words}
        if not Path(self.decode, "num_jobs").exists():
            write_rows(Path("exp/commands.txt"), ([word] for word in self.words))
            make_grammar(commands="exp/commands.txt", lang="data/lang", out_lang=f"data/lang_{name}")
            kaldi(f"utils/mkgraph.sh data/lang_{name} exp/mono exp/mono/graph_{name}")
            kaldi(f"steps/decode.sh --nj 1 --skip-scoring true exp/mono/graph_{name} data/dev {self.decode}")

    def result(self, *pairs: tuple[str | None, str], **options: str) -> tuple[float, float, float]:
        """EER of words inside against outside, WER inside, and FAR, for pairs of tuning and test data."""
        values, text, rejected = {}, {}, set()
        for tune, test in pairs:
            digit_verifier(tune, self.decode, **options)
            verify(
                test, self.decode, **({"phones": options["tune_phones"]} if "tune_phones" in options else {})
            )
            values |= {utt: entries[0].confidence for utt, entries in read_ctm(OUT / "ctm").items()}
            text |= read_table(OUT / "text")
            rejected |= read_table(OUT / "rejected").keys()
        passed = [utt not in rejected for utt, words in self.references.items() if text[utt] != words]
        return self.eer(values), wer(self.inside, text), 100 * float(np.mean(passed))

    def eer(self, values: dict[str, float]) -> float:
        inside = [utt in self.inside for utt in self.references]
        return detection([values.get(utt, 0.0) for utt in self.references], inside).eer

    def bigram_normalised(self) -> float:
        """The EER of whole-word normalisation by the phone decode's best path under its bigram."""
        likelihoods = []
        for lattices in (Lattices(self.decode), Lattices("exp/mono/decode_phone_dev")):
            found = {}
            for utt in self.references:
                path = best_path(lattice := lattices[utt], lattice.costs(12))
                found[utt] = -lattice.acoustic[path].sum() / len(lattice.alignment(path))
            likelihoods.append(found)
        return self.eer({utt: likelihoods[0][utt] - likelihoods[1][utt] for utt in self.references})


def digit_verifier(tune: str | None, decode: str, **options: str) -> None:
    tuning = {"tune_data": tune, "tune_decode": decode} if tune else {}
    train_verifier(
        data="data/am_8k", lang="data/lang", ali="exp/mono", verifier="exp/verifier", **tuning, **options
    )


def rejection() -> None:
    grammars = [Commands(name) for name in GRAMMARS]
    speakers = read_table("data/test/spk2utt").keys()
    others = [
        (
            subset("data/adapt100", f"data/not_{n}", speakers=speakers - {name}),
            subset("data/test", f"data/test_{n}", speakers=[name]),
        )
        for n, name in enumerate(speakers)
    ]
    baseline = {"score": "whole-word", "tune_phones": "exp/mono/decode_phone_dev"}
    systems = {
        "whole-word normalisation": ([("data/adapt100", "data/test")], baseline),
        "`verify`, not tuned": ([(None, "data/test")], {}),
        "tuned on the two other speakers": (others, {}),
        **{f"tuned on `adapt{n}`": ([(f"data/adapt{n}", "data/test")], {}) for n in (10, 30, 100)},
    }
    eers = [grammar.bigram_normalised() for grammar in grammars]
    rows = [("whole-word, by the bigram's best phones", *eers, float(np.mean(eers)), "", "")]
    for name, (pairs, options) in systems.items():
        results = np.array([grammar.result(*pairs, **options) for grammar in grammars])
        rows.append((name, *results[:, 0], *results.mean(axis=0)))
    print_table(("digits", *(f"EER {name}" for name in GRAMMARS), "mean EER", "mean WER", "mean FAR"), rows)
    print(speed("data/test", grammars[-1].decode))


def reranking() -> None:
    five, ten, rows = Commands("0-4"), "exp/mono/decode_dev", []
    paper = [
        (kind, score)
        for kind in ("local", "compressed", "mfcc")
        for score in ("cm", "ncm-mean", "ncm", "full")
    ]
    for features, score in [("first pass", ""), *paper]:
        options, tune = ({"features": features, "score": score}, "data/adapt100") if score else ({}, None)
        eer, errors, _ = five.result((tune, "data/test"), **options)
        digit_verifier(tune, ten, **options)
        verify("data/test", ten)
        rows.append(
            (features, score, eer if score else "", errors, wer(five.references, read_table(OUT / "text")))
        )
    print_table(("features", "score", "EER, five words", "WER, five words", "WER, ten words"), rows)


def main() -> None:
    options = parser(__doc__, audio=True)
    options.add_argument("part", choices=["ocean", "rejection", "reranking"])
    arguments = options.parse_args()
    logging.getLogger("kaldi_ec").setLevel(logging.ERROR)
    enter_pack(arguments, "ocean" if arguments.part == "ocean" else "digits")
    if arguments.part == "ocean":
        link("corpus/WAVE", arguments.speechocean / "WAVE")
        ocean()
    else:
        digit_audio(arguments)
        rejection() if arguments.part == "rejection" else reranking()


if __name__ == "__main__":
    main()
