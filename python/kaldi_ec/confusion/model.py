"""A stored error model: a PRIOR or a MODEL dir. docs/formats.md describes the files."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.confusion.counts import FROM_ALIGNED, MAX_CONTEXT, Counts, Event, Rule
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.inventory import EDGE, Inventory, Vocabulary
from kaldi_ec.confusion.settings import ALONE, Settings, Weights, check_range
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import (
    parse_number,
    read_text,
    read_yaml,
    require_dir,
    require_file,
    write_rows,
    write_yaml,
)
from kaldi_ec.search.edit_transducer import EditTransducer

log = logging.getLogger(__name__)

FORMAT, VERSION = "kaldi-ec confusion model", 1
NOTHING = "<eps>"
_COLUMNS = ("speaker", "event", "left", "phone", "right", "heard", "count")
_LEAST_COUNT = 0.02
_TRAIN = "Give a directory written by kaldi-ec train or train-prior"


@dataclass(frozen=True)
class Policy:
    """How to treat a kind of speaker: the error model's settings, and its weights in decoding."""

    settings: Settings = field(default_factory=Settings)
    alone: Weights = ALONE
    first_pass: Weights | None = None  # None if no first pass was seen in training
    prefer_alone: bool = False  # held-out data did better without the first pass than with it

    @staticmethod
    def parse(content: dict[str, Any]) -> "Policy":
        first_pass = None if content.get("first_pass") is None else Weights(**content["first_pass"])
        alone = Weights(**content["alone"])
        check_range("the scale under 'alone'", alone.scale, 0.01, 100)
        return Policy(Settings(**content["settings"]), alone, first_pass, content["prefer_alone"] is True)


@dataclass(frozen=True)
class ConfusionModel:
    """``adapted`` is for the ``speakers``; anyone else gets the pool, under ``unseen``."""

    inventory: Inventory
    pool: Mapping[str, Counts] = field(default_factory=dict)
    speakers: Mapping[str, Speaker] = field(default_factory=dict)
    unseen: Policy = field(default_factory=Policy)
    adapted: Policy = field(default_factory=Policy)
    held_out: dict[str, Any] = field(default_factory=dict)  # what training measured; for people only

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.inventory, list(self.pool.values()))

    @cached_property
    def aligned_estimator(self) -> Estimator:
        """For the counts from forced alignment, once they are renamed with ``FROM_ALIGNED``."""
        return Estimator(self.inventory, [counts.renamed(FROM_ALIGNED) for counts in self.pool.values()])

    def speaker(self, name: str | None) -> tuple[Speaker, Policy]:
        if name is None or name not in self.speakers:
            return Speaker(), self.unseen
        speaker, policy = self.speakers[name], self.adapted
        if speaker.scale is not None:
            policy = replace(policy, alone=replace(policy.alone, scale=speaker.scale))
        return speaker, policy

    def transducer(self, name: str | None) -> EditTransducer:
        speaker, policy = self.speaker(name)
        return self.estimator.transducer(speaker, policy.settings)

    def save(self, out: Path) -> None:
        speakers = {
            name: {"utterances": list(speaker.utterances)}
            | ({"scale": speaker.scale} if speaker.scale is not None else {})
            | (
                {"contexts": {p: list(pair) for p, pair in speaker.contexts.items()}}
                if speaker.contexts
                else {}
            )
            for name, speaker in self.speakers.items()
        }
        content = {
            "format": FORMAT,
            "version": VERSION,
            "held_out": self.held_out,
            "adapted": asdict(self.adapted),
            "unseen": asdict(self.unseen),
            "phones": self.inventory.phones[1:],
            "heard": self.inventory.heard[:-1],
            "speakers": speakers,
        }
        write_yaml(out / "model.yaml", content)
        own = {name: speaker.counts for name, speaker in self.speakers.items()}
        for name, counts in (("counts.tsv", own), ("pool_counts.tsv", self.pool)):
            write_rows(out / name, [_COLUMNS, *_count_rows(counts, self.inventory), ["end"]], "\t")


def _count_rows(counts: Mapping[str, Counts], inventory: Inventory) -> Iterator[tuple[str, ...]]:
    outcomes, events = [*inventory.heard, NOTHING], [event.name.lower() for event in Event]
    for name, own in counts.items():
        merged = own.merged(_LEAST_COUNT)
        for (event, unit, outcome), count in zip(merged.rows.tolist(), merged.weight.tolist()):
            yield name, events[event], *inventory.units[unit], outcomes[outcome], f"{round(count, 3):.10g}"
        for (intended, heard), count in sorted(own.rules.items()):
            phones, symbols = (inventory.phones[p] for p in intended), (outcomes[h] for h in heard)
            yield name, "rule", EDGE, " ".join(phones), EDGE, " ".join(symbols), str(count)


def _read_table(path: Path) -> list[tuple[int, list[str]]]:
    lines = enumerate(nfc(read_text(require_file(path, _TRAIN))).split("\n"), 1)
    rows = [
        (n, line.strip().split("\t") if "\t" in line else line.split()) for n, line in lines if line.strip()
    ]
    if not rows or tuple(rows[0][1]) != _COLUMNS:
        raise bad_file(path, f"the header is not: {' '.join(_COLUMNS)}", "Restore it, with tabs", 1)
    if ["end"] not in (fields for _, fields in reversed(rows)):
        raise bad_file(
            path, "has no line 'end', so it may be cut short", "Copy it again, or restore that line"
        )
    rows = [(line, fields) for line, fields in rows[1:] if fields != ["end"]]
    for line, fields in rows:
        if len(fields) != len(_COLUMNS):
            raise bad_file(
                path, f"found {len(fields)} columns", f"Give {len(_COLUMNS)}, with tabs between", line
            )
    return rows


def _parse_counts(path: Path, table: list[tuple[int, list[str]]], inventory: Inventory) -> dict[str, Counts]:
    events = {event.name.lower(): event.value for event in Event}
    outcomes = inventory.heard_ids | {NOTHING: inventory.nothing}
    found: dict[str, tuple[list[tuple[int, int, int]], list[float], Counter[Rule]]] = {}
    for line, (name, event, left, phone, right, heard, number) in table:
        rows, weights, rules = found.get(name) or found.setdefault(name, ([], [], Counter()))
        if not 0 <= (count := parse_number(number, path, line)) <= 1e9:
            raise bad_file(path, f"the count is {number}", "Give one from 0 to 1e9", line)
        try:
            if event == "rule":
                intended = tuple(inventory.phone_ids[p] for p in phone.split() or [phone])
                rules[intended, tuple(inventory.heard_ids[h] for h in heard.split() or [heard])] += round(
                    count
                )
            else:
                rows.append((events[event], inventory.unit_ids[left, phone, right], outcomes[heard]))
                weights.append(count)
        except KeyError as error:
            fix = "Use the events of the manual, and the phones and heard symbols of model.yaml"
            raise bad_file(path, f"{error.args[0]} is not known", fix, line) from None
    return {
        name: Counts(np.array(rows, np.int32).reshape(-1, 3), np.array(weights), +rules)
        for name, (rows, weights, rules) in found.items()
    }


def _parse_speaker(entry: dict[str, Any], counts: Counts, inventory: Inventory) -> Speaker:
    contexts = entry.get("contexts", {})
    for phone, (before, after) in contexts.items():
        inventory.phone_ids[phone]
        for length in (before, after):
            check_range(f"a context of {phone}", length, 0, MAX_CONTEXT)
    if (scale := entry.get("scale")) is not None:
        check_range("a speaker's scale", scale, 0.01, 100)
    return Speaker(counts, [str(utt) for utt in entry.get("utterances", ())], contexts, scale)


def _check_phones(path: Path, known: list[str], vocabulary: Vocabulary) -> None:
    new = set(vocabulary.phones) - set(known)
    if 4 * len(new) > len(vocabulary.phones):
        problem = (
            f"the lang dir does not fit this model, which lacks {len(new)} of its phones ({examples(new)})"
        )
        raise bad_file(path, problem, "Give the lang dir used in training, or train again with this one")
    warn_count(log, new, f"phones of the lang dir are new to {path.parent} and get default confusions")


def load_model(path: PathLike, vocabulary: Vocabulary, heard: Iterable[str] = ()) -> ConfusionModel:
    """Read a model for use with a lexicon, adding ``heard`` to its alphabet."""
    source = require_file(
        require_dir(path, "a model from kaldi-ec train or train-prior") / "model.yaml", _TRAIN
    )
    content = read_yaml(source)
    if content.get("format") != FORMAT:
        raise bad_file(source, "is not a confusion model", _TRAIN)
    if content.get("version") != VERSION:
        problem = f"has format version {content.get('version')}, and this release reads version {VERSION}"
        raise bad_file(source, problem, "Upgrade kaldi-ec")
    paths = [source.parent / name for name in ("counts.tsv", "pool_counts.tsv")]
    tables = [_read_table(each) for each in paths]
    try:
        phones, symbols = ([nfc(str(name)) for name in content[key]] for key in ("phones", "heard"))
        entries = {nfc(str(name)): dict(entry or {}) for name, entry in content["speakers"].items()}
        policies = [Policy.parse(content[key]) for key in ("unseen", "adapted")]
    except (KaldiEcError, KeyError, TypeError, AttributeError, ValueError) as error:
        raise _bad_entry(source, error) from None
    _check_phones(source, phones, vocabulary)
    known = {EDGE, *phones}
    units = {(row[2], row[3], row[4]) for table in tables for _, row in table}
    inventory = Inventory(
        [*phones, *vocabulary.phones],
        [*symbols, *heard],
        vocabulary.units.union(filter(known.issuperset, units)),
    )
    own, pool = (_parse_counts(each, table, inventory) for each, table in zip(paths, tables))
    try:
        speakers = {
            name: _parse_speaker(entries.get(name, {}), own.get(name, Counts()), inventory)
            for name in sorted({*entries, *own})
        }
    except (KaldiEcError, KeyError, TypeError, AttributeError, ValueError) as error:
        raise _bad_entry(source, error) from None
    return ConfusionModel(inventory, pool, speakers, policies[0], policies[1], content.get("held_out") or {})


def _bad_entry(path: Path, error: Exception) -> KaldiEcError:
    problem = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error).rstrip(".")
    return bad_file(path, problem, "Fix the entry, or train again")
