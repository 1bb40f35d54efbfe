"""adapt-am, a speaker at a time from audio, against stock Kaldi's fMLLR and MAP with the same transcripts."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kaldi_ec
from common import (
    DIGIT_WORDS,
    cpu_seconds,
    digit_audio,
    enter_pack,
    kaldi,
    parser,
    print_table,
    subset,
    test_digits,
)
from kaldi_ec.formats.text import read_table
from protocols import LANG

HOME = Path("ec/adapt_am")


def own(data: str, speaker: str, name: str, **wanted: list[str]) -> str:
    """One speaker's data dir, with nothing but the audio."""
    out = Path(subset(data, HOME / name, speakers=[speaker], **wanted))
    for table in ("feats.scp", "cmvn.scp"):
        (out / table).unlink()
    return str(out)


def own_features(data: str, speaker: str, name: str) -> str:
    """The same for Kaldi: the pack's features, with the mean of just these utterances, as ours has it."""
    out = subset(data, HOME / name, speakers=[speaker])
    kaldi(
        f"rm -rf {out}/split1; utt2spk_to_spk2utt.pl {out}/utt2spk >{out}/spk2utt; compute-cmvn-stats "
        f"--spk2utt=ark:{out}/spk2utt scp:{out}/feats.scp ark,scp:{out}/cmvn.ark,{out}/cmvn.scp"
    )
    return out


class Task(NamedTuple):
    """Each method gives one speaker's errors, words and CPU seconds of adaptation."""

    am: str
    lm_weight: int
    beam: float = 13.0
    max_active: int = 7000

    def _errors(self, test: str, decode: Path, seconds: float = 0.0) -> np.ndarray:
        (decode / "text").unlink(missing_ok=True)  # so that the lattices are scored at this weight
        total = kaldi_ec.score(test, decode, lang=LANG, lm_weight=self.lm_weight)[0].total
        return np.array([total.total, total.words, seconds])

    def before(self, _: str, test: str, speaker: str, am: Path | None = None) -> np.ndarray:
        am, test = am or Path(self.am), own(test, speaker, "test_audio")
        options = {"fmllr": (am / "final.alimdl").exists(), "beam": self.beam, "max_active": self.max_active}
        kaldi_ec.recognize(f"{self.am}/graph", am, test, HOME / "decode", **options)
        return self._errors(test, HOME / "decode")

    def ours(
        self, adapt: str, test: str, speaker: str, pool: str | None = None, **wanted: list[str]
    ) -> np.ndarray:
        data = own(adapt, speaker, "audio", **wanted)
        seconds = cpu_seconds(partial(kaldi_ec.adapt_am, data, LANG, self.am, HOME / "am", pool=pool))
        return self.before(adapt, test, speaker, HOME / "am") + np.array([0, 0, seconds])

    def stock(self, adapt: str, test: str, speaker: str) -> np.ndarray:
        """Supervised fMLLR, then gmm-est-map on the means, with Kaldi's defaults."""
        adapt, test = own_features(adapt, speaker, "adapt"), own_features(test, speaker, "test")
        ali, am, speakers = HOME / "ali", HOME / "stock", f"--utt2spk=ark:{adapt}/utt2spk"
        features = (
            f"ark:apply-cmvn {speakers} scp:{adapt}/cmvn.scp scp:{adapt}/feats.scp ark:- | "
            f"add-deltas ark:- ark:- | transform-feats {speakers} ark:{ali}/trans.1 ark:- ark:- |"
        )
        kaldi(
            f"rm -rf {ali} {am}; mkdir {am}; cp {self.am}/cmvn_opts {am};"
            f"steps/align_fmllr.sh --nj 1 {adapt} {LANG} {self.am} {ali};"
            f"gmm-acc-stats-ali {ali}/final.mdl '{features}' 'ark:gunzip -c {ali}/ali.1.gz |' - |"
            f"gmm-est-map --update-flags=m {ali}/final.mdl - {am}/final.mdl;"
            f"steps/decode.sh --nj 1 --skip-scoring true --transform-dir {ali} "
            f"{self.am}/graph {test} {am}/decode"
        )
        return self._errors(test, am / "decode")


def wer(found: np.ndarray) -> float:
    return float(100 * found[:, 0].sum() / found[:, 1].sum())


def digits(arguments) -> None:
    enter_pack(arguments, "digits")
    digit_audio(arguments)
    task, test, rng, rows = Task("exp/mono", 12), test_digits(arguments.spare), np.random.default_rng(0), []
    halves = [rng.choice(DIGIT_WORDS, 5, replace=False).tolist() for _ in range(arguments.halves)]

    def run(method: Callable[..., np.ndarray], size: int, **options: list[str]) -> np.ndarray:
        speakers = read_table("data/test/spk2utt")
        return np.array([method(f"data/adapt{size}", test, name, **options) for name in speakers])

    for size in (10, 30, 100):
        before, stock, ours = (run(method, size) for method in (task.before, task.stock, task.ours))
        worst = max(wer(run(task.ours, size, words=half)) for half in halves)
        rows.append((size, wer(before), wer(stock), wer(ours), worst, ours[:, 2].mean()))
    print_table(("utterances", "before", "stock", "`adapt-am`", "worst half", "CPU s a speaker"), rows)


def main() -> None:
    options = parser(__doc__, audio=True)
    options.add_argument("--halves", type=int, default=10, help="of the vocabulary, to adapt on")
    options.add_argument("--spare", action="store_true", help="test on the utterances that no set uses")
    arguments = options.parse_args()
    logging.getLogger("kaldi_ec").setLevel(logging.ERROR)
    digits(arguments)


if __name__ == "__main__":
    main()
