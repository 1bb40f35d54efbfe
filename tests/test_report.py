"""The report, read back from its HTML, on counts and transcripts whose answers are known."""

import itertools
import re
import shutil
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec import KaldiEcError
from kaldi_ec.confusion.articulation import describe
from kaldi_ec.confusion.context_model import Rates
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.inventory import Inventory, Vocabulary, word_units
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.correct.confusion_dir import save_model
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.report import confusable, prompts
from kaldi_ec.report import words as words_module
from kaldi_ec.report.charts import HEIGHT, WIDTH, Line, line_chart, ticks
from kaldi_ec.report.phonetics import change, heard_right
from kaldi_ec.report.words import WordStats
from toy import arpa

MARKUP = "<img/src=x>&amp;{{7*7}}\"'"
LEXICON = {
    "CAP": "K AE P",
    "TAP": "T AE P",
    "KEY": "K IY",
    "QUAY": "K IY",
    "TEA": "T IY",
    "SEA": "S IY",
    "SHE": "SH IY",
    "SEAT": "S IY T",
    "MOON": "M UW N",
    MARKUP: "P AE T",
}
IPA = dict(zip(["K", "T", "P", "S", "SH", "M", "N", "AE", "IY", "UW"], "ktpsʃmnæiu"))
SAID = ["CAP", "TAP", "KEY", "TEA", "SEA", "SHE", "SEAT", MARKUP]  # nobody recorded MOON
BOB = f"bob{MARKUP}"


class Page(HTMLParser):
    """A tree of the page. Fails on tags that do not nest."""

    def __init__(self, path):
        super().__init__()
        self.open = [Element("root")]
        self.source = path.read_text("utf-8")
        self.feed(self.source)
        (self.root,) = self.open

    def handle_starttag(self, tag, attributes):
        element = SubElement(self.open[-1], tag, dict(attributes))
        if tag not in ("meta", "br"):
            self.open.append(element)

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        SubElement(self.open[-1], "data").text = data

    def __getitem__(self, name):
        return self.root.find(f".//*[@id='{name}']")


def text(element):
    return " ".join("".join(element.itertext()).split())


def rows(element, label):
    found = element.find(f".//table[@aria-label='{label}']").findall("tr")
    return [
        [text(cell) for cell in row if cell.tag != "data"]
        for row in found
        if row.find("td[@class='note']") is None
    ]


def write(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def counts_of(inventory, habit, times=4):
    """Every word of SAID, heard through a habit that maps a phone, or a final one, to a symbol or None."""
    found = []
    for unit in (unit for word in SAID for unit in word_units(LEXICON[word].split())):
        heard = habit.get(unit[1:], habit.get(unit[1], IPA[unit[1]]))
        outcome = inventory.nothing if heard is None else inventory.recognised_ids[heard]
        found.append(Counts.of(Event.HEARD, inventory.unit_ids[unit], outcome, times))
    return Counts.total(found)


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    root = tmp_path_factory.mktemp("a task")
    made = SimpleNamespace(**{name: root / name for name in ("lang", "data", "model", "prior")})
    lexicon = write(root / "lexicon", (f"{word} {phones}" for word, phones in LEXICON.items()))
    kaldi_ec.prepare_lang(lexicon, write(root / "arpa", [arpa(list(LEXICON))]), made.lang)
    vocabulary = Vocabulary(Lang(made.lang))
    made.inventory = inventory = Inventory(vocabulary.phones, IPA.values(), vocabulary.units)
    made.words = WordStats(Lang(made.lang), vocabulary)
    pool = {"ann": counts_of(inventory, {"SH": "s"}), "other": counts_of(inventory, {})}
    speakers = {
        "ann": Speaker(counts_of(inventory, {"K": "t"}), ["ann-0"]),
        BOB: Speaker(counts_of(inventory, {("T", "#"): None}), ["x"]),
    }
    for path, own in ((made.model, speakers), (made.prior, {})):
        path.mkdir()
        save_model(ConfusionModel(inventory, pool, own), path)
    # Ann has 8 of 10 utterances fixed; Bob has one broken; Cy is not in the model.
    said = {f"ann-{k}": "KEY SEA" for k in range(10)} | {
        "bob-0": f"SEAT {MARKUP}",
        "bob-1": "TAP",
        "cy-0": "SHE",
    }
    names = {"ann": "ann", "bob": BOB, "cy": "cy"}
    write(made.data / "utt2spk", (f"{utt} {names[utt.split('-')[0]]}" for utt in said))
    write(made.data / "text", map(" ".join, said.items()))
    made.before = write(
        root / "before", map(" ".join, (said | {f"ann-{k}": "TEA SEA" for k in range(8)}).items())
    )
    made.after = write(root / "after", map(" ".join, (said | {"bob-0": f"SEA {MARKUP}"}).items()))
    return made


@pytest.fixture
def report(task, tmp_path):
    def run(*hyps, data=task.data, lang=task.lang, **options):
        kaldi_ec.write_report(data, lang, *hyps, out=tmp_path / "out.html", **options)
        return Page(tmp_path / "out.html")

    return run


@pytest.fixture(scope="module")
def page(task, tmp_path_factory, cli):
    out = tmp_path_factory.mktemp("out") / "the report.html"
    cli("report", "--model", task.model, "--", task.data, task.lang, task.before, task.after, out)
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


def test_few_changed_utterances_prove_nothing(task, report, tmp_path):
    lines = task.before.read_text("utf-8").splitlines()
    five = write(tmp_path / "five", [line.replace("TEA", "KEY") for line in lines[:5]] + lines[5:])
    assert rows(report(task.before, five)["speakers"], "Speakers")[0][4:] == ["0.003", "too few to tell"]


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
    assert not re.search(r"url\(|@import|https?:|a task", page.source)
    links = [link.get("href") for link in page.root.iter("a")]
    assert links and all(link[0] == "#" and page[link[1:]] is not None for link in links)
    assert page["speaker-2"].find("nav").get("aria-label") == f"From {BOB}"


def test_each_input_is_enough_alone(task, report, tmp_path):
    only_hyp = report(task.before, note=MARKUP)
    assert MARKUP in text(only_hyp["top"])
    assert rows(only_hyp["speaker-1"], "Word mistakes")[0][:3] == ["KEY", "TEA", "8"]
    assert "Sound" not in text(only_hyp.root.find(".//main"))
    shutil.copytree(task.data, tmp_path / "data", ignore=shutil.ignore_patterns("text"))
    only_prior = report(model=task.prior, data=tmp_path / "data")
    assert only_prior["results"] is None
    assert rows(only_prior["pool"], "Sound confusions")[0][:3] == ["SH /ʃ/", "s", "4 of 8"]
    # A speaker of the pool is compared with the rest of it.
    assert rows(only_prior["speaker-1"], "Sound confusions")[0][2:5] == ["4 of 4", "100%", "0%"]


def test_an_unknown_alphabet_is_not_called_wrong(task, report, tmp_path):
    inventory = Inventory(task.inventory.phones, ["17", "23"], task.inventory.units)
    counts = Counts.of(Event.HEARD, inventory.unit_ids["#", "K", "IY"], [0, 1], [5, 1])
    (tmp_path / "model").mkdir()
    save_model(ConfusionModel(inventory, {}, {"ann": Speaker(counts)}), tmp_path / "model")
    section = report(model=tmp_path / "model")["speaker-1"]
    assert rows(section, "Every sound") == [["K /k/", "6", "–", "17"]]
    assert "symbols cannot be matched" in text(section) and not list(section.iter("li"))


def test_after_and_speaker(task, report):
    page = report(task.before, task.before, task.after, after=task.after, speaker="ann", model=task.model)
    assert [row[1] for row in rows(page["results"], "Results")] == ["40.0%", "40.0%", "0.0%"]
    assert "from 40.0% to 0.0% on 20 words: better" in text(page["speaker-1"])
    assert "bob" not in page.source


def test_lang_without_a_grammar(task, report, tmp_path):
    shutil.copytree(task.lang, tmp_path / "lang", ignore=shutil.ignore_patterns("G.fst"))
    page = report(model=task.model, lang=tmp_path / "lang")
    assert "There was no grammar" in text(page["guide"])
    assert rows(page["speaker-1"], "Prompts")[0][0] == "MOON"


@pytest.mark.parametrize("ids", [False, True])
def test_prompts_as_people_type_them(task, report, tmp_path, caplog, ids):
    lines = ["Tap, tap!", "She, moon.", "tap TAP", "the moon"]
    content = "\r\n\r\n".join(f"p{k} {line}" if ids else line for k, line in enumerate(lines))
    (tmp_path / "prompts").write_text(content, encoding="utf-16")
    page = report(model=task.model, prompts=tmp_path / "prompts")
    assert [row[0] for row in rows(page["speaker-1"], "Prompts")] == ["She, moon.", "Tap, tap!"]
    assert "are left out (the)" in caplog.text


def test_prompts_are_the_greedy_choice(task):
    """Against the formula, counted with dictionaries."""

    def features(words):
        units = [unit for word in words for unit in task.words.units(word)]
        return [key for a, p, b in units for key in (("", p, ""), (a, p, ""), ("", p, b))]

    def risk(recorded):
        tries = features(recorded)
        used = zip(task.words.common, task.words.share)
        return sum(share / (tries.count(key) + 3) for word, share in used for key in features([word]))

    rng = np.random.default_rng(0)
    offered = {str(k): list(rng.choice(list(LEXICON), rng.integers(1, 5))) for k in range(25)}
    chooser = prompts.PromptChooser(task.inventory, task.words, [prompts.Prompt(*p) for p in offered.items()])
    recorded, advice = list(SAID), chooser.advise(counts_of(task.inventory, {}, times=1))
    assert len(advice.choices) == prompts.SHOWN
    for choice in advice.choices:
        worth = {
            name: (risk(recorded) - risk(recorded + words)) / (len(features(words)) / 3 + 4)
            for name, words in offered.items()
        }
        assert worth[choice.text] == pytest.approx(max(worth.values()))
        recorded += offered.pop(choice.text)
    assert advice.covered_before < advice.covered_after == pytest.approx(1)


def test_overlap_is_the_best_of_all_alignments(task):
    rng, inventory = np.random.default_rng(1), task.inventory
    rates = Rates(*rng.dirichlet(np.full(inventory.nothing + 1, 0.3), (2, len(inventory.units))))

    def best(first, second):
        options = [] if first or second else [1.0]
        if first and second:
            options.append(np.sqrt(first[0] * second[0]).sum() * best(first[1:], second[1:]))
        for one, other in ((first, second), (second, first)):
            if one:
                options.append(np.sqrt(one[0] * rates.inserted.mean(axis=0)).sum() * best(one[1:], other))
        return max(options)

    found = confusable.Confusable(inventory, task.words)
    assert len(found.pairs) == 9 * 8 / 2
    heard = {w: [rates.recognised[inventory.unit_ids[u]] for u in task.words.units(w)] for w in LEXICON}
    assert found.overlaps(rates) == pytest.approx([best(heard[a], heard[b]) for a, b in found.pairs])


@pytest.mark.parametrize("most", [1, 3])
def test_work_is_bounded_by_the_commonest_words(task, report, monkeypatch, most):
    monkeypatch.setattr(words_module, "MAX_WORDS", most)
    advised = rows(report(model=task.model)["speaker-1"], "Prompts")
    assert {row[0] for row in advised} == set(task.words.common[:most])
    assert task.words.common[0] == "CAP"  # the grammar's one bigram


@pytest.mark.parametrize(
    ("meant", "heard", "name"),
    [
        ("K", "t", "fronting"),
        ("T", "ɡ", "backing, voicing"),
        ("F", "p", "stopping"),
        ("S", "k", "stopping, backing"),
        ("Z", "s", "devoicing"),
        ("R", "w", "gliding"),
        ("CH", "ʃ", "deaffrication"),
        ("M", "b", "denasalisation"),
        ("T", "ɾ", "flapping"),
        ("IH", "i", "vowel raised"),
        ("EY", "e", "vowel without its glide"),
        ("L", "u", "vowel for a consonant"),
        ("K", "@7", ""),
    ],
)
def test_changes_have_their_textbook_names(meant, heard, name):
    assert change(describe([meant])[0], describe([heard])[0]) == name


def test_notation_is_not_an_error():
    def right(phones, heard):
        inventory = Inventory(phones, heard, [])
        return {
            (inventory.phones[p], inventory.recognised[h]) for p, h in np.argwhere(heard_right(inventory))
        }

    pairs = {("AH", "ʌ"), ("AH", "ə"), ("AA", "ɑ"), ("AA", "ɑːɹ")}
    assert right(["AH", "AA"], ["ʌ", "ə", "ɑ", "ɑːɹ"]) == pairs
    assert right(["ʌ", "ə"], ["ʌ", "ə"]) == {("ʌ", "ʌ"), ("ə", "ə")}


def figures(section):
    return {text(figure.find("figcaption")): figure for figure in section.iter("figure")}


def test_tuning_plots(task, report, tmp_path):
    model = shutil.copytree(task.model, tmp_path / "ga")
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


def test_rejection_plots(task, report, tmp_path):
    verified = tmp_path / "verified"
    lines = [line.split() for line in task.before.read_text("utf-8").splitlines() if line[:2] != "cy"]
    write(verified / "text", map(" ".join, lines))
    ctm = [
        f"{utt} 1 {at} 1 {word} {0.2 if word == 'TEA' else 0.9}"
        for utt, *words in lines
        for at, word in enumerate(words)
    ]
    write(verified / "ctm", ctm)
    write(verified / "rejected", [*(f"ann-{k}" for k in range(6)), "ann-9"])
    page = report(task.before, verified)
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
def test_bad_input_leaves_the_old_report(task, report, tmp_path, option, files, message):
    for name, content in files.items():
        write(tmp_path / "in" / name, [content])
    given = tmp_path / ("in/file" if "file" in files else "in")
    old = write(tmp_path / "out.html", ["old"])
    with pytest.raises(KaldiEcError, match=message):
        report(task.before, model=task.model, **{option: str(given)})
    assert old.read_text() == "old\n" and {path.name for path in tmp_path.iterdir()} == {"in", "out.html"}


def test_a_forgotten_output_does_not_replace_a_hyp(task, cli, tmp_path):
    kept = task.after.read_bytes()
    assert (
        "must end in .html" in cli("report", task.data, task.lang, task.before, task.after, ok=False).stderr
    )
    assert task.after.read_bytes() == kept
    assert "nothing to report" in cli("report", task.data, task.lang, tmp_path / "r.html", ok=False).stderr
