"""The rival: what stock Kaldi's programs make of the same transcripts, at their default settings."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from common import kaldi, subset
from kaldi_ec.formats.text import read_table
from protocols import LANG

HOME = Path("ec/stock")


class Stock(NamedTuple):
    am: str
    decoding: str  # options of gmm-latgen-faster

    def _features(self, data: str, transforms: str) -> str:
        speakers, lda = f"--utt2spk=ark:{data}/utt2spk", f"{self.am}/final.mat"
        middle = f"splice-feats ark:- ark:- | transform-feats {lda}" if Path(lda).exists() else "add-deltas"
        return (
            f"'ark:apply-cmvn {speakers} scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- | "
            f"{middle} ark:- ark:- | "
            f'transform-feats {speakers} "ark:cat {transforms}/trans.* |" ark:- ark:- |\''
        )

    def adapted(self, model: str, data: str, transforms: str, out: Path) -> str:
        """Forced alignment, and then gmm-est-map on the means."""
        features, oov = self._features(data, transforms), Path(LANG, "oov.int").read_text().strip()
        out.parent.mkdir(parents=True, exist_ok=True)
        kaldi(
            f"sym2int.pl --map-oov {oov} -f 2- {LANG}/words.txt {data}/text | compile-train-graphs "
            f"--read-disambig-syms={LANG}/phones/disambig.int "
            f"{self.am}/tree {model} {LANG}/L.fst ark:- ark:- |"
            "gmm-align-compiled --transition-scale=1 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 "
            f"--retry-beam=40 {model} ark:- {features} ark:{out}.ali;"
            f"gmm-acc-stats-ali {model} {features} ark:{out}.ali - | "
            f"gmm-est-map --update-flags=m {model} - {out}"
        )
        return str(out)

    def decode(self, name: str, pairs: list[tuple[str, str]], transforms: str, model: str = "") -> Path:
        """The lattices of each (adaptation, test) pair, by a model for each speaker."""
        (out := HOME / name).mkdir(parents=True, exist_ok=True)

        def work(job: int, speaker: str, adapt: str, test: str) -> None:
            adapt, test = (
                subset(data, out / f"{job}.{n}", speakers=[speaker]) for n, data in enumerate((adapt, test))
            )
            own = self.adapted(model or f"{self.am}/final.mdl", adapt, transforms, out / f"{job}.mdl")
            kaldi(
                f"gmm-latgen-faster {self.decoding} --acoustic-scale=0.083333 --lattice-beam=6 "
                f"--allow-partial=true {own} {self.am}/graph/HCLG.fst {self._features(test, transforms)} "
                f"'ark:|gzip >{out}/lat.{job}.gz';"
                f"rm {own}"
            )

        kaldi("true")  # sets up the links, which threads would race for
        tasks = [(speaker, *pair) for pair in pairs for speaker in read_table(f"{pair[1]}/spk2utt")]
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(work, range(1, len(tasks) + 1), *zip(*tasks)))
        return out

    def supervised_transforms(self, data: str) -> str:
        out = HOME / f"ali_{Path(data).name}"
        kaldi(f"steps/align_fmllr.sh --nj 1 {data} {LANG} {self.am} {out}")
        return str(out)
