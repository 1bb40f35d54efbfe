"""NCE, AUC and EER, against their definitions, the packs' figures and sclite."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from kaldi_ec.data.ctm_scores import confidence_scores
from kaldi_ec.formats.text import read_table
from kaldi_ec.scoring.confidence import detection


@pytest.mark.parametrize("seed", range(5))
def test_curve_and_auc_equal_counting(seed):
    rng = np.random.default_rng(seed)
    right = rng.random(60) < 0.6
    values = np.round(np.clip(rng.normal(0.4 + 0.2 * right, 0.2), 0, 1), 1)
    curve, good, bad = detection(values, right), values[right], values[~right]
    assert curve.auc == pytest.approx(np.mean([(g > b) + (g == b) / 2 for g in good for b in bad]))
    assert curve.frr == pytest.approx([100 * np.mean(good < t) for t in curve.thresholds])
    assert curve.far == pytest.approx([100 * np.mean(bad >= t) for t in curve.thresholds])
    assert np.minimum(curve.far, curve.frr).max() <= curve.eer <= np.maximum(curve.far, curve.frr).min()


def test_confidences_that_say_nothing_and_everything():
    flat = detection([0.75] * 4, [True, True, True, False])
    assert (flat.nce, flat.auc, flat.eer, flat.frr_at(5)) == pytest.approx((0, 0.5, 50, 100))
    perfect = detection([1, 0], [True, False])
    assert (perfect.auc, perfect.eer) == (1, 0) and perfect.nce > 0.99
    assert detection([-3, 2], [False, True]).nce is None
    assert detection([0.5, 0.6], [True, True]) is None


def test_commands_with_an_unknown_word_and_an_empty_hypothesis(tmp_path):
    references = {"a": ["go"], "b": ["stop"], "c": ["cat"], "d": ["go"], "elsewhere": ["go"]}
    (tmp_path / "text").write_text("a GO\nb STOP\nc GO\nd\n")
    (tmp_path / "ctm").write_text("a 1 0.0 0.5 GO 0.9\nb 1 0.0 0.5 STOP 0.8\nc 1 0.0 0.5 GO 0.3\n")
    scores = confidence_scores(references, tmp_path, str.lower)
    counts = {name: (curve.right, curve.wrong) for name, curve in scores.curves.items()}
    assert counts == {"words": (2, 1), "utterances": (2, 2), "out of vocabulary": (3, 1)}
    assert scores.vocabulary.frr_at(0) == pytest.approx(100 / 3)
    assert "AUC 1.000, %EER 0.00" in str(scores)
    assert confidence_scores(references, tmp_path / "text", str) is None
    (tmp_path / "ctm").write_text("a 1 0.0 0.5 GO\n")
    assert confidence_scores(references, tmp_path, str) is None


def test_kaldis_confidences_score_as_the_packs_say(packs):
    references = read_table(packs / "ocean/data/dev/text")
    words = confidence_scores(references, packs / "golden/dev_conf_lmwt20.ctm", str).words
    assert words.auc == pytest.approx(0.825, abs=0.003) and words.nce == pytest.approx(-0.01, abs=0.01)


def sclite_nce(references, ctm, folder):
    """sclite's NCE for a CTM whose recordings are utterances."""
    if not (program := ["sclite"] if shutil.which("sclite") else shutil.which("sctk") and ["sctk", "sclite"]):
        pytest.skip("sclite is not here (Debian package sctk)")
    lines = [f"{utt} 1 all 0 1000 {' '.join(words)}\n" for utt, words in sorted(references.items())]
    (folder / "stm").write_text("".join(lines))
    command = [*program, "-r", folder / "stm", "stm", "-h", ctm, "ctm", "-o", "sum", "stdout"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return float(re.search(r"Sum/Avg.*\| *(\S+) *\|", report)[1])


def test_nce_is_sclites(tmp_path):
    rng = np.random.default_rng(0)
    references = {f"u{n:02}": ["a", "b", "c"] for n in range(30)}
    with open(tmp_path / "ctm", "w") as ctm:
        for utt, words in references.items():
            for at, (word, chance) in enumerate(zip(words, rng.uniform(0.05, 0.95, 3))):
                print(utt, 1, at, 0.5, word if rng.random() < chance else "x", f"{chance:.3f}", file=ctm)
    ours = confidence_scores(references, tmp_path, str).words.nce
    assert ours == pytest.approx(sclite_nce(references, tmp_path / "ctm", tmp_path), abs=0.001)
