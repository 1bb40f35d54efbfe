"""The verifier's confidences and speed on `ocean`, against Kaldi's posteriors."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import run
from unittest import mock

import numpy as np
from scipy.special import logit

from common import cpu_seconds, enter_pack, kaldi, link, parser, print_table
from kaldi_ec.data.ctm_scores import confidence_scores
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.text import read_table
from kaldi_ec.scoring.confidence import detection, right_words
from kaldi_ec.scoring.wer import count_errors, sum_errors
from kaldi_ec.stages.train_prior import train_prior
from kaldi_ec.stages.train_verifier import train_verifier
from kaldi_ec.stages.verify_words import verify_words
from kaldi_ec.verify import calibration
from kaldi_ec.verify.fitting import fit_confidence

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


def main() -> None:
    arguments = parser(__doc__, audio=True).parse_args()
    logging.getLogger("kaldi_ec").setLevel(logging.ERROR)
    enter_pack(arguments, "ocean")
    link("corpus/WAVE", arguments.speechocean / "WAVE")
    ocean()


if __name__ == "__main__":
    main()
