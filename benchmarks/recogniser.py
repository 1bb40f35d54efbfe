"""make-graph and recognize against real Kaldi: agreement, word errors and CPU time."""

from functools import partial
from pathlib import Path

import numpy as np

import kaldi_ec
from common import cpu_seconds, enter_pack, kaldi, parser, print_table
from kaldi_ec.am.likelihoods import GaussianScorer
from kaldi_ec.data.features import Features
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.fst import read_fst
from kaldi_ec.formats.matrices import read_archive
from kaldi_ec.models.model_dir import ModelDir

OCEAN_BEAMS = {"beam": 12.0, "max_active": 3000}


def kaldi_wer(data: str, decode_dirs: str, lm_weight: int) -> float:
    """Scored by Kaldi's own programs. ``decode_dirs`` may be a shell pattern."""
    line = kaldi(
        f"gzip -dc {decode_dirs}/lat.*.gz | lattice-best-path --lm-scale={lm_weight} ark:- ark,t:- | "
        f"int2sym.pl -f 2- data/lang/words.txt | compute-wer --text --mode=all ark:{data}/text ark:-"
    )
    return float(line.split()[1])


def golden(packs: Path) -> None:
    ((utt, features),), ((_, likes),) = (
        read_archive(packs / "golden" / f) for f in ("fmllr_feats.ark", "loglikes.ark")
    )
    am = ModelDir("exp/tri3")
    ours = Features(read_data_dir("data/dev"), am, "exp/tri3/decode_dev")[utt]
    rows = [
        ("features, against their largest", f"{np.abs(ours - features).max() / np.abs(features).max():.0e}"),
        ("log-likelihoods", f"{np.abs(GaussianScorer(am.model.mixtures)(ours) / likes - 1).max():.0e}"),
    ]
    print_table(["golden", "largest relative error"], rows)


def graphs(am: str) -> None:
    kaldi(f"rm -rf data/lang/tmp {am}/graph_kaldi")
    commands = {"kaldi": f"utils/mkgraph.sh data/lang {am}", "ours": f"kaldi-ec make-graph data/lang {am}"}
    rows = []
    for name, command in commands.items():
        seconds = cpu_seconds(partial(kaldi, f"{command} {am}/graph_{name}"))
        graph = read_fst(f"{am}/graph_{name}/HCLG.fst")
        rows.append((name, graph.num_states, len(graph.arcs), seconds))
    print_table([f"graph of {am}", "states", "arcs", "CPU s"], rows)


def speed(am: str, data: str, transforms: str, beam: float = 13.0, max_active: int = 7000) -> None:
    """Whole commands on Kaldi's graph; Kaldi gets its features ready-made, and we do not."""
    feats = f"apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- | "
    lda = f"splice-feats ark:- ark:- | transform-feats {am}/final.mat ark:- ark:- | "
    feats += lda if Path(am, "final.mat").exists() else "add-deltas ark:- ark:- | "
    kaldi(f"cat {transforms}/trans.* >trans.ark")
    kaldi(f"{feats} transform-feats --utt2spk=ark:{data}/utt2spk ark:trans.ark ark:- ark:feats.ark")
    beams = f"--beam={beam} --max-active={max_active}"
    theirs = f"gmm-latgen-faster {beams} --lattice-beam=6 --acoustic-scale=0.083333 --allow-partial=true "
    theirs += f"{am}/final.mdl {am}/graph/HCLG.fst ark:feats.ark 'ark:|gzip -c >lat.gz'"
    ours = f"kaldi-ec recognize {beams} --transform-dir {transforms} {am}/graph {am} {data} {am}/decode_speed"
    times = [cpu_seconds(partial(kaldi, command)) for command in (theirs, ours)]
    audio = int(kaldi("feat-to-len ark:feats.ark")) / 100
    print_table(["audio s", "Kaldi CPU s", "ours CPU s", "ratio"], [(audio, *times, times[0] / times[1])])


def word_errors(am: str, data: str, lm_weight: int, runs: dict[str, tuple[str, dict]]) -> None:
    rows = []
    for name, (theirs, options) in runs.items():
        out = f"{am}/decode_ours"
        seconds = cpu_seconds(
            partial(kaldi_ec.recognize, graph=f"{am}/graph_ours", am=am, data=data, out=out, **options)
        )
        rows.append(
            (name, kaldi_wer(data, f"{am}/{theirs}", lm_weight), kaldi_wer(data, out, lm_weight), seconds)
        )
    print_table([f"WER of {am}", "Kaldi", "make-graph and recognize", "CPU s"], rows)


def main() -> None:
    arguments = parser(__doc__).parse_args()
    enter_pack(arguments, "digits")
    graphs("exp/mono")
    runs = {"unadapted": ("decode_dev", {}), "--fmllr": ("decode_fmllr_dev", {"fmllr": True})}
    runs["Kaldi's transforms"] = ("decode_fmllr_dev", {"transform_dir": "exp/mono/decode_fmllr_dev"})
    word_errors("exp/mono", "data/test", 12, runs)
    speed("exp/mono", "data/dev", "exp/mono/decode_fmllr_dev")
    enter_pack(arguments, "ocean")
    golden(arguments.packs)
    graphs("exp/tri3")
    runs = {"Kaldi's transforms": ("decode_dev", {"transform_dir": "exp/tri3/decode_dev", **OCEAN_BEAMS})}
    word_errors(
        "exp/tri3", "data/dev", 20, runs | {"--fmllr": ("decode_dev", {"fmllr": True, **OCEAN_BEAMS})}
    )
    kaldi("awk 'NR % 5 == 0' data/dev/utt2spk >fifth")
    kaldi("utils/subset_data_dir.sh --utt-list fifth data/dev data/fifth")
    speed("exp/tri3", "data/fifth", "exp/tri3/decode_dev", **OCEAN_BEAMS)


if __name__ == "__main__":
    main()
