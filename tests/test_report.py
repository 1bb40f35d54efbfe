"""The report, read back from its HTML, on counts and transcripts whose answers are known."""

import re
import shutil

import pytest

from kaldi_ec import KaldiEcError
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.correct.confusion_dir import save_model
from report_task import BOB, MARKUP, Page, rows, text, write


@pytest.fixture(scope="module")
def page(report_task, tmp_path_factory, cli):
    out = tmp_path_factory.mktemp("out") / "the report.html"
    cli(
        "report",
        "--model",
        report_task.model,
        "--",
        report_task.data,
        report_task.lang,
        report_task.before,
        report_task.after,
        out,
    )
    return Page(out)


def test_results_and_significance(page):
    assert [row[:6] for row in rows(page["results"], "Results")] == [
        ["before (before)", "33.3%", "8", "0", "0", ""],
        ["after (after)", "4.2%", "1", "0", "0", "−29.2"],
    ]
    assert [row[:6] for row in rows(page["speakers"], "Speakers")] == [
        ["ann", "20", "40.0%", "0.0%", "< 0.001", "better"],
        [BOB, "3", "0.0%", "33.3%", "0.317", "could be chance"],
        ["cy", "1", "0.0%", "0.0%", "1.000", "no change"],
    ]


def test_utterances_fixed_and_broken(page):
    fixed = rows(page["speaker-1"], "Fewer errors after")
    assert fixed == [[f"KEY SEAann-{k}", "TEA SEA", "KEY SEA", "1 → 0"] for k in range(8)]
    assert rows(page["speaker-2"], "More errors after")[0][2:] == [f"SEA {MARKUP}", "0 → 1"]
    assert rows(page["speaker-1"], "Word mistakes") == [["KEY", "TEA", "8", "0", "KEY SEA → TEA SEA ann-0"]]


def test_few_changed_utterances_prove_nothing(report_task, report, tmp_path):
    lines = report_task.before.read_text("utf-8").splitlines()
    five = write(tmp_path / "five", [line.replace("TEA", "KEY") for line in lines[:5]] + lines[5:])
    assert rows(report(report_task.before, five)["speakers"], "Speakers")[0][4:] == [
        "0.003",
        "too few to tell",
    ]


def test_confusions_across_alphabets(page):
    ((*ann, examples),) = rows(page["speaker-1"], "Sound confusions")
    assert ann == ["K /k/", "t", "8 of 8", "100%", "0%", "fronting; mostly at the start of a word"]
    assert set(examples.split(", ")) == {"KEY* K IY", "CAP K AE P"}
    assert rows(page["speaker-2"], "Sound confusions")[0][:3] == ["T /t/", "dropped", "8 of 16"]
    assert "mostly at the end of a word" in text(page["speaker-2"])
    assert [text(item) for item in page["speaker-1"].iter("li")] == [
        "K /k/: said 8 times, most often heard as t"
    ]
    assert not list(page["speaker-2"].iter("li"))
    assert "Not in the recordings at all: M /m/, N /n/, UW /u/." in text(page["speaker-1"])


def test_heat_map_cells_stand_under_their_labels(page):
    svg = page["speaker-1"].find(".//svg[@class='map']")
    (cell,) = svg.findall("rect")
    assert text(cell) == "K → t: 8 of 8"
    (column,) = (label for label in svg.iter("text") if text(label) == "t")
    (row,) = (label for label in svg.iter("text") if text(label) == "K /k/")
    for axis, label in (("x", column), ("y", row)):
        assert 0 < int(label.get(axis)) - int(cell.get(axis)) < int(cell.get("width"))
    assert "SH → ʃ: 4 of 4" in map(text, svg.findall("circle"))


def test_confusable_words_follow_each_speaker(page):
    ann, bob = (rows(page[name], "Confusable words") for name in ("speaker-1", "speaker-2"))
    assert {row[0] for row in ann[:2]} == {"KEY / TEA", "CAP / TAP"}
    assert {row[0]: row[-1] for row in ann}["KEY / TEA"] == "8 of 10"
    assert bob[0][:2] == ["SEA / SEAT", "– / T"]
    assert not any("QUAY" in row[0] for row in ann + bob)


def test_prompts_start_with_what_was_never_recorded(page):
    assert rows(page["speaker-1"], "Prompts")[0][0] == "MOON"
    assert "no recordings of this speaker" in text(page["speaker-3"])
    assert rows(page["first"], "Prompts")[0][0] != "MOON"  # with nothing known, the commoner sounds lead


def test_page_is_self_contained_and_text_stays_text(page):
    elements = list(page.root.iter())
    assert not {"img", "script", "link", "iframe"} & {element.tag for element in elements}
    assert not any("src" in element.attrib for element in elements)
    assert not re.search(r"url\(|@import|https?:|a report_task", page.source)
    links = [link.get("href") for link in page.root.iter("a")]
    assert links and all(link[0] == "#" and page[link[1:]] is not None for link in links)
    assert page["speaker-2"].find("nav").get("aria-label") == f"From {BOB}"


def test_each_input_is_enough_alone(report_task, report, tmp_path):
    only_hyp = report(report_task.before, note=MARKUP)
    assert MARKUP in text(only_hyp["top"])
    assert rows(only_hyp["speaker-1"], "Word mistakes")[0][:3] == ["KEY", "TEA", "8"]
    assert "Sound" not in text(only_hyp.root.find(".//main"))
    shutil.copytree(report_task.data, tmp_path / "data", ignore=shutil.ignore_patterns("text"))
    only_prior = report(model=report_task.prior, data=tmp_path / "data")
    assert only_prior["results"] is None
    assert rows(only_prior["pool"], "Sound confusions")[0][:3] == ["SH /ʃ/", "s", "4 of 8"]
    # A speaker of the pool is compared with the rest of it.
    assert rows(only_prior["speaker-1"], "Sound confusions")[0][2:5] == ["4 of 4", "100%", "0%"]


def test_an_unknown_alphabet_is_not_called_wrong(report_task, report, tmp_path):
    inventory = Inventory(report_task.inventory.phones, ["17", "23"], report_task.inventory.units)
    counts = Counts.of(Event.HEARD, inventory.unit_ids["#", "K", "IY"], [0, 1], [5, 1])
    (tmp_path / "model").mkdir()
    save_model(ConfusionModel(inventory, {}, {"ann": Speaker(counts)}), tmp_path / "model")
    section = report(model=tmp_path / "model")["speaker-1"]
    assert rows(section, "Every sound") == [["K /k/", "6", "–", "17"]]
    assert "symbols cannot be matched" in text(section) and not list(section.iter("li"))


def test_after_and_speaker(report_task, report):
    page = report(
        report_task.before,
        report_task.before,
        report_task.after,
        after=report_task.after,
        speaker="ann",
        model=report_task.model,
    )
    assert [row[1] for row in rows(page["results"], "Results")] == ["40.0%", "40.0%", "0.0%"]
    assert "from 40.0% to 0.0% on 20 words: better" in text(page["speaker-1"])
    assert "bob" not in page.source


def test_lang_without_a_grammar(report_task, report, tmp_path):
    shutil.copytree(report_task.lang, tmp_path / "lang", ignore=shutil.ignore_patterns("G.fst"))
    page = report(model=report_task.model, lang=tmp_path / "lang")
    assert "There was no grammar" in text(page["guide"])
    assert rows(page["speaker-1"], "Prompts")[0][0] == "MOON"


HEADER = "speaker\tgeneration\tbest\tmean"


@pytest.mark.parametrize(
    ("option", "files", "message"),
    [
        ("tuning", {"other": ""}, r"tuning.tsv: no such file. Give --tuning"),
        ("tuning", {"tuning.tsv": HEADER}, r"tuning.tsv:1: is not a table"),
        ("tuning", {"tuning.tsv": f"{HEADER}\nann\t0\t1"}, r"tuning.tsv:2: found 3 columns"),
        ("tuning", {"tuning.tsv": f"{HEADER}\nann\t0\tnan\t1"}, r"tuning.tsv:2: 'nan' is not a number"),
        ("tuning", {"tuning.tsv": f"{HEADER}\nann\t0\t1e308\t-1e308"}, r"tuning.tsv:2: .* too large"),
        ("tuning", {"tune_am.yaml": "format_version: 2"}, r"version 2.*Upgrade"),
        ("feature_weights", {"feature_weights.tsv": "unit\t0\nAA\t0,5"}, r"tsv:2: '0,5' is not a number"),
        ("prompts", {"file": "no such words"}, r"no prompt made of the lexicon's words \(it lacks no, such"),
        ("prompts", {"file": ""}, r"no prompt"),
        ("after", {"file": ""}, r"--after is not among"),
        ("speaker", {"file": ""}, r"has no speaker .* Give one of ann"),
    ],
)
def test_bad_input_leaves_the_old_report(report_task, report, tmp_path, option, files, message):
    for name, content in files.items():
        write(tmp_path / "in" / name, [content])
    given = tmp_path / ("in/file" if "file" in files else "in")
    old = write(tmp_path / "out.html", ["old"])
    with pytest.raises(KaldiEcError, match=message):
        report(report_task.before, model=report_task.model, **{option: str(given)})
    assert old.read_text() == "old\n" and {path.name for path in tmp_path.iterdir()} == {"in", "out.html"}


def test_a_forgotten_output_does_not_replace_a_hyp(report_task, cli, tmp_path):
    kept = report_task.after.read_bytes()
    assert (
        "must end in .html"
        in cli(
            "report", report_task.data, report_task.lang, report_task.before, report_task.after, ok=False
        ).stderr
    )
    assert report_task.after.read_bytes() == kept
    assert (
        "nothing to report"
        in cli("report", report_task.data, report_task.lang, tmp_path / "r.html", ok=False).stderr
    )
