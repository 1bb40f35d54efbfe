"""The report's plots, read back from their SVG."""

import itertools
import shutil

import numpy as np

from kaldi_ec.report.charts import HEIGHT, WIDTH, Line, line_chart, ticks
from report_task import text, write


def figures(section):
    return {text(figure.find("figcaption")): figure for figure in section.iter("figure")}


def test_tuning_plots(report_task, report, tmp_path):
    model = shutil.copytree(report_task.model, tmp_path / "ga")
    table = ["speaker\tgeneration\tbest\tmean", "ann\t0\t50\t0", "ann\t5\t100\t50", "gone\t0\t1\t1"]
    write(model / "tuning.tsv", [*table, "weights\t0\t5\t5"])
    verdict = "held_out: {tuning: {ann: {errors_before: 4, errors_after: 9, accepted: false}}}"
    write(model / "model.yaml", [(model / "model.yaml").read_text("utf-8").replace("held_out: {}", verdict)])
    write(tmp_path / "am" / "tune_am.yaml", ["{accepted: false, wer_before: 20, wer_after: 21}"])
    page = report(model=model, tuning=[model, tmp_path / "am"])
    own = figures(page["speaker-1"])["Tuning: ga"]
    assert own.find(".//polyline").get("points").split() == [f"0,{HEIGHT // 2}", f"{WIDTH},0"]
    assert "from 4 to 9. The result was refused" in text(own)
    assert len(list(page["stages"].iter("figure"))) == 2
    assert "from 20.0% to 21.0%" in text(figures(page["stages"])["Tuning: am"])


def test_feature_weight_plots(report, tmp_path):
    write(tmp_path / "am" / "feature_weights.tsv", ["unit\t0\t1\t2", "AA\t0.5\t1\t1.5", "K\t0\t1\t2"])
    curve = ["start\tstrength\twer\tchosen", "unit\tinf\t20\t0", "unit\t3\t10\t1", "unit\t30\t15\t0"]
    write(tmp_path / "am" / "feature_weights_curve.tsv", curve)
    section = report(feature_weights=tmp_path / "am")["weights"]
    cells = section.find(".//svg[@class='map']")
    assert [[text(c) for c in cells.findall(tag)] for tag in ("rect", "circle")] == [
        ["0.50", "0.00"],
        ["1.50", "2.00"],
    ]
    choice = figures(section)["Choosing the weights"]
    assert choice.find(".//polyline").get("points").split() == ["0,0", "150,85", "300,170"]
    assert "not checked on held-out speech" in text(section)


def test_rejection_plots(report_task, report, tmp_path):
    verified = tmp_path / "verified"
    lines = [line.split() for line in report_task.before.read_text("utf-8").splitlines() if line[:2] != "cy"]
    write(verified / "text", map(" ".join, lines))
    ctm = [
        f"{utt} 1 {at} 1 {word} {0.2 if word == 'TEA' else 0.9}"
        for utt, *words in lines
        for at, word in enumerate(words)
    ]
    write(verified / "ctm", ctm)
    write(verified / "rejected", [*(f"ann-{k}" for k in range(6)), "ann-9"])
    page = report(report_task.before, verified)
    ann, bob, everyone = (text(page[name].find(".//figure")) for name in ("speaker-1", "speaker-2", "stages"))
    assert "words (AUC 1.00)" in ann and "6 of 8 wrong utterances, and 1 of 2 right ones" in ann
    assert "takes both right and wrong" in bob
    assert "6 of 8 wrong utterances, and 1 of 4 right ones" in everyone


def test_charts_hold_their_data():
    rng = np.random.default_rng(2)
    for scale, spread in itertools.product((1e-4, 1, 1e6), (0, 1)):
        low = rng.normal() * scale
        found = ticks(low, high := low + spread * scale * rng.random())
        assert found[0] <= low <= high <= found[-1] and 2 <= len(found) <= 8
    long = np.linspace(0, 100, 100_000)
    assert len(line_chart("", "", "", "", [Line("", long, long)]).lines[0][1]) <= WIDTH + HEIGHT + 1
