"""Every learner on `digits`, taught half of the vocabulary and tested on all ten words."""

import logging
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import kaldi_ec
from common import DIGIT_WORDS, digit_audio, enter_pack, parser, print_table, subset, test_digits
from protocols import DIGITS, LANG

AM, GRAPH, UNADAPTED = "exp/mono", "exp/mono/graph", "exp/mono/decode_dev"
PHONES, FMLLR = DIGITS.paths("data/dev")


def errors(test: str, decode: Path | str) -> np.ndarray:
    """Errors and words; of a decode dir of Kaldi's, at the LM weight that ours uses."""
    (score,) = kaldi_ec.score(test, decode, lang=LANG, lm_weight=12)
    return np.array([score.total.total, score.total.words])


def recognised(test: str, home: Path, am: Path | str = AM, lang: Path | str | None = None) -> np.ndarray:
    if lang:
        kaldi_ec.make_graph(lang, am, home / "graph")
    kaldi_ec.recognize(home / "graph" if lang else GRAPH, am, test, home / "decode")
    return errors(test, home / "decode")


def by_speaker(test: str, home: Path, work: Callable[[str, str], np.ndarray]) -> np.ndarray:
    names = sorted({line.split()[1] for line in Path(test, "utt2spk").read_text().splitlines()})
    return sum(work(name, subset(test, home / name, speakers=[name])) for name in names)


def weight_features(adapt: str, test: str, home: Path, speaker: str | None = None) -> np.ndarray:
    kaldi_ec.weight_features(LANG, AM, home / "am", data=adapt, speaker=speaker)
    return recognised(test, home, home / "am")


def weight_features_speaker(adapt: str, test: str, home: Path) -> np.ndarray:
    return by_speaker(test, home, lambda name, own: weight_features(adapt, own, home, name))


def tune_am(adapt: str, test: str, home: Path) -> np.ndarray:
    kaldi_ec.tune_am(adapt, LANG, AM, home / "am")
    return recognised(test, home, home / "am", LANG)


def corrected(model: Path, test: str, home: Path) -> np.ndarray:
    return errors(test, DIGITS.decode(str(model), test, str(home / "decode")))


def train(adapt: str, test: str, home: Path) -> np.ndarray:
    return corrected(Path(DIGITS.train(adapt, str(home / "model"))), test, home)


def train_prior(adapt: str, test: str, home: Path) -> np.ndarray:
    kaldi_ec.train_prior(adapt, LANG, PHONES, home / "prior", first_pass=FMLLR)
    return corrected(home / "prior", test, home)


def tune(adapt: str, test: str, home: Path) -> np.ndarray:
    model = DIGITS.train(adapt, str(home / "model"))
    kaldi_ec.tune(model, adapt, LANG, PHONES, home / "tuned", first_pass=FMLLR, nj=1)
    return corrected(home / "tuned", test, home)


def make_lang(adapt: str, test: str, home: Path, **options: str) -> np.ndarray:
    kaldi_ec.train(adapt, LANG, PHONES, home / "model", first_pass=UNADAPTED)

    def work(name: str, own: str) -> np.ndarray:
        tuning = {"tune_data": subset(adapt, home / "own", speakers=[name])} if options else {}
        kaldi_ec.make_lang(home / "model", LANG, home / "lang", speaker=name, **options, **tuning)
        return recognised(own, home, lang=home / "lang")

    return by_speaker(test, home, work)


def verify(adapt: str, test: str, home: Path) -> np.ndarray:
    kaldi_ec.train_verifier("data/am_8k", LANG, AM, home / "verifier", tune_data=adapt, tune_decode=FMLLR)
    kaldi_ec.verify_words(home / "verifier", test, LANG, FMLLR, home / "verified")
    return errors(test, home / "verified")


# Each stage, and the decode that its user had before.
STAGES = {
    "weight-features": (weight_features, UNADAPTED),
    "weight-features --speaker": (weight_features_speaker, UNADAPTED),
    "tune-am": (tune_am, UNADAPTED),
    "make-lang --speaker": (make_lang, UNADAPTED),
    "make-lang --tune-data": (partial(make_lang, am=AM), UNADAPTED),
    "train-prior": (train_prior, FMLLR),
    "train": (train, FMLLR),
    "tune": (tune, FMLLR),
    "verify": (verify, FMLLR),
}


def wer(stage: str, size: int, test: str, words: list[str]) -> float:
    home = Path("ec/unspoken", "".join(str(DIGIT_WORDS.index(word)) for word in words))
    adapt = subset(f"data/adapt{size}", home / "adapt", words=words)
    wrong, total = STAGES[stage][0](adapt, test, home)
    return 100 * wrong / total


def main() -> None:
    options = parser(__doc__, audio=True)
    options.add_argument("--size", type=int, choices=[10, 30, 100], default=100, help="of the set to halve")
    options.add_argument("--words", type=int, default=5, help="how many of the ten make a half")
    options.add_argument("--halves", type=int, default=10)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--only", choices=STAGES, action="append")
    options.add_argument("--spare", action="store_true", help="test on the utterances that no set uses")
    options.add_argument("--nj", type=int, default=2)
    arguments = options.parse_args()
    logging.getLogger("kaldi_ec").setLevel(logging.ERROR)
    enter_pack(arguments, "digits")
    digit_audio(arguments)
    test, rng, halves, rows = test_digits(arguments.spare), np.random.default_rng(arguments.seed), [], []
    while len(halves) < arguments.halves:
        half = [DIGIT_WORDS[digit] for digit in sorted(rng.choice(10, arguments.words, replace=False))]
        halves += [half] * (half not in halves)
    with ProcessPoolExecutor(arguments.nj) as pool:
        for stage in arguments.only or STAGES:
            before = 100 * np.divide(*errors(test, STAGES[stage][1]))
            whole, *rates = pool.map(partial(wer, stage, arguments.size, test), [DIGIT_WORDS, *halves])
            changed = int(np.sum(np.abs(np.array(rates) - before) > 0.3))
            rows.append((f"`{stage}`", before, whole, min(rates), float(np.mean(rates)), max(rates), changed))
    print_table(
        ("% WER", "before", "all ten words", "best half", "mean", "worst half", "halves changed"), rows
    )


if __name__ == "__main__":
    main()
