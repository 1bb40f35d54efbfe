"""Counts and transcripts whose report is known, and a reader of its HTML."""

from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree.ElementTree import Element, SubElement

import kaldi_ec
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.inventory import Inventory, Vocabulary, word_units
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.correct.confusion_dir import save_model
from kaldi_ec.formats.lang_dir import Lang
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


def build_task(root):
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
