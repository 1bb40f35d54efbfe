"""The packs' protocols, as calls of the public API. Paths are relative to a pack's copy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kaldi_ec

LANG = "data/lang"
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
}


@dataclass(frozen=True)
class Protocol:
    pack: str
    phones: str  # may hold {data}, and {part}: the data dir's name up to an underscore
    first_pass: str | None
    lm_weight: int | None  # of the baseline
    amounts: dict[int, list[tuple[str, str]]]  # utterances a speaker -> (adaptation, test) pairs
    pool: str | None = "data/pool"

    def paths(self, data: str) -> tuple[str, str | None]:
        names = {"data": data, "part": Path(data).name.split("_")[0]}
        return self.phones.format(**names), self.first_pass and self.first_pass.format(**names)

    def prior(self) -> str | None:
        """Trained once, with default options."""
        if self.pool and not Path("ec/prior").exists():
            phones, first_pass = self.paths(self.pool)
            kaldi_ec.train_prior(self.pool, LANG, phones, "ec/prior", first_pass=first_pass)
        return self.pool and "ec/prior"

    def train(self, data: str, out: str, **options: Any) -> str:
        phones, first_pass = self.paths(data)
        kaldi_ec.train(data, LANG, phones, out, **{"prior": self.prior(), "first_pass": first_pass} | options)
        return out

    def decode(self, model: str, data: str, out: str, **options: Any) -> str:
        phones, first_pass = self.paths(data)
        kaldi_ec.decode(model, data, LANG, phones, out, **{"first_pass": first_pass} | options)
        return out


def first_utterances(data: str, count: int) -> str:
    """A data dir of each speaker's first utterances."""
    out = Path(f"{data}_{count}")
    out.mkdir(exist_ok=True)
    lines = Path(data, "spk2utt").read_text(encoding="utf-8").splitlines()
    kept = {utt for line in lines for utt in line.split()[1 : 1 + count]}
    for name in ("text", "utt2spk"):
        rows = Path(data, name).read_text(encoding="utf-8").splitlines(keepends=True)
        (out / name).write_text("".join(row for row in rows if row.split()[0] in kept), encoding="utf-8")
    return str(out)


def joined(texts: list[str], out: str) -> str:
    """The words of several decode dirs in one file, for adding up the errors of both halves."""
    Path(out).write_bytes(b"".join(Path(each, "text").read_bytes() for each in texts))
    return out


def _adapt(*sizes: int) -> dict[int, list[tuple[str, str]]]:
    return {size: [(f"data/adapt{size}", "data/test")] for size in sizes}


HALVES = [("data/dev_a", "data/dev_b"), ("data/dev_b", "data/dev_a")]
ARCTIC = Protocol("arctic", "{data}/phones", None, None, _adapt(10, 60), None)
TORGO = Protocol("torgo", "{data}/phones", None, None, _adapt(4, 10, 34, 100))
OCEAN = Protocol(
    "ocean",
    "exp/tri3/decode_phone_{part}",
    "exp/tri3/decode_{part}",
    20,
    {10: HALVES},
)
DIGITS = Protocol(
    "digits", "exp/mono/decode_phone_dev", "exp/mono/decode_fmllr_dev", 12, _adapt(10, 30, 100), None
)
