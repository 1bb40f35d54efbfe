"""A stored error model: a PRIOR or a MODEL dir. docs/formats.md describes the files."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from kaldi_ec.confusion.counts import MAX_CONTEXT, Counts, Event, Rule
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.export import phone_rates, to_fst
from kaldi_ec.confusion.inventory import EDGE, Inventory, Vocabulary
from kaldi_ec.confusion.model import ConfusionModel, Policy
from kaldi_ec.confusion.settings import check_range
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.fst import write_fst
from kaldi_ec.formats.lang_dir import Lang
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

log = logging.getLogger(__name__)


FORMAT = "kaldi-ec confusion model"
VERSION = 1
MODEL_FILES = ("model.yaml", "counts.tsv", "pool_counts.tsv", "C.fst", "C", "heard.txt", "phones.txt")
NOTHING = "<eps>"
_COLUMNS = ("speaker", "event", "left", "phone", "right", "heard", "count")
_SCALES = ("scale", "first_pass_scale")
_MIN_COUNT = 0.02  # smaller counts are not stored
_GIVE_A_MODEL = "Give a directory written by kaldi-ec train or train-prior"


def save_model(model: ConfusionModel, out: Path) -> None:
    save_counts(model, out)
    _write_transducers(model, out)


def _speaker_entry(speaker: Speaker) -> dict[str, Any]:
    entry: dict[str, Any] = {"utterances": list(speaker.utterances)}
    for key in _SCALES:
        if getattr(speaker, key) is not None:
            entry[key] = getattr(speaker, key)
    if speaker.contexts:
        entry["contexts"] = {phone: list(pair) for phone, pair in speaker.contexts.items()}
    return entry


def save_counts(model: ConfusionModel, out: Path) -> None:
    """Write all that ``load_model`` reads. ``save_model`` adds the FSTs, which are for other tools."""
    content = {
        "format": FORMAT,
        "version": VERSION,
        "held_out": model.held_out,
        "adapted": asdict(model.adapted),
        "unseen": asdict(model.unseen),
        "phones": model.inventory.phones[1:],
        "heard": model.inventory.recognised[:-1],
        "speakers": {name: _speaker_entry(speaker) for name, speaker in model.speakers.items()},
    }
    write_yaml(out / "model.yaml", content)
    speaker_counts = {name: speaker.counts for name, speaker in model.speakers.items()}
    for name, counts in (("counts.tsv", speaker_counts), ("pool_counts.tsv", model.pool)):
        write_rows(out / name, [_COLUMNS, *_count_rows(counts, model.inventory), ["end"]], "\t")


def _count_rows(counts: Mapping[str, Counts], inventory: Inventory) -> Iterator[tuple[str, ...]]:
    outcomes = [*inventory.recognised, NOTHING]
    events = [event.name.lower() for event in Event]
    for name, speaker_counts in counts.items():
        merged = speaker_counts.merged(_MIN_COUNT)
        for (event, unit, outcome), count in zip(merged.rows.tolist(), merged.weight.tolist()):
            yield name, events[event], *inventory.units[unit], outcomes[outcome], f"{round(count, 3):.10g}"
        for (intended, recognised), count in sorted(speaker_counts.rules.items()):
            phones = (inventory.phones[p] for p in intended)
            symbols = (outcomes[h] for h in recognised)
            yield name, "rule", EDGE, " ".join(phones), EDGE, " ".join(symbols), str(count)


def _read_table(path: Path) -> list[tuple[int, list[str]]]:
    """The rows of a file of counts between its header and its line 'end', each with its line number."""
    lines = enumerate(nfc(read_text(require_file(path, _GIVE_A_MODEL))).split("\n"), 1)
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
    outcomes = inventory.recognised_ids | {NOTHING: inventory.nothing}
    by_speaker: dict[str, tuple[list[tuple[int, int, int]], list[float], Counter[Rule]]] = {}
    for line, (name, event, left, phone, right, heard, number) in table:
        if name not in by_speaker:
            by_speaker[name] = ([], [], Counter())
        rows, weights, rules = by_speaker[name]
        count = parse_number(number, path, line)
        if not 0 <= count <= 1e9:
            raise bad_file(path, f"the count is {number}", "Give one from 0 to 1e9", line)
        try:
            if event == "rule":
                intended = tuple(inventory.phone_ids[p] for p in phone.split() or [phone])
                recognised = tuple(inventory.recognised_ids[h] for h in heard.split() or [heard])
                rules[intended, recognised] += round(count)
            else:
                rows.append((events[event], inventory.unit_ids[left, phone, right], outcomes[heard]))
                weights.append(count)
        except KeyError as error:
            fix = "Use the events of the manual, and the phones and heard symbols of model.yaml"
            raise bad_file(path, f"{error.args[0]} is not known", fix, line) from None
    return {
        name: Counts(np.array(rows, np.int32).reshape(-1, 3), np.array(weights), +rules)
        for name, (rows, weights, rules) in by_speaker.items()
    }


def _parse_speaker(entry: dict[str, Any], counts: Counts, inventory: Inventory) -> Speaker:
    contexts = entry.get("contexts", {})
    for phone, (before, after) in contexts.items():
        if phone not in inventory.phone_ids:
            raise KeyError(phone)
        for length in (before, after):
            check_range(f"a context of {phone}", length, 0, MAX_CONTEXT)
    scales = {key: entry[key] for key in _SCALES if entry.get(key) is not None}
    for key, scale in scales.items():
        check_range(f"a speaker's {key}", scale, 0.01, 100)
    return Speaker(counts, [str(utt) for utt in entry.get("utterances", ())], contexts, **scales)


def _check_phones(path: Path, known: list[str], vocabulary: Vocabulary) -> None:
    new = set(vocabulary.phones) - set(known)
    if 4 * len(new) > len(vocabulary.phones):
        problem = (
            f"the lang dir does not fit this model, which lacks {len(new)} of its phones ({examples(new)})"
        )
        raise bad_file(path, problem, "Give the lang dir used in training, or train again with this one")
    warn_count(log, new, f"phones of the lang dir are new to {path.parent} and get default confusions")


def _read_model_yaml(path: PathLike) -> tuple[Path, dict[str, Any]]:
    source = require_file(
        require_dir(path, "a model from kaldi-ec train or train-prior") / "model.yaml", _GIVE_A_MODEL
    )
    content = read_yaml(source)
    if content.get("format") != FORMAT:
        raise bad_file(source, "is not a confusion model", _GIVE_A_MODEL)
    if content.get("version") != VERSION:
        problem = f"has format version {content.get('version')}, and this release reads version {VERSION}"
        raise bad_file(source, problem, "Upgrade kaldi-ec")
    return source, content


def _alphabets(source: Path, content: dict[str, Any]) -> list[list[str]]:
    """The model's intended phones, and its recognised symbols."""
    try:
        return [[nfc(str(name)) for name in content[key]] for key in ("phones", "heard")]
    except (KeyError, TypeError) as error:
        raise _bad_entry(source, error) from None


def lang_for_model(path: PathLike, lang: Lang) -> tuple[Lang, list[str]]:
    """The lang dir with its phones named as in a stored model, and that model's recognised symbols."""
    phones, heard = _alphabets(*_read_model_yaml(path))
    return lang.as_stored(phones, path), heard


def learned_utterances(path: Path) -> dict[str, list[str]]:
    """The ids of those that each speaker of a model was learned from. Empty if there is no model."""
    if not (path / "model.yaml").exists():
        return {}
    speakers = _read_model_yaml(path)[1].get("speakers") or {}
    return {
        str(name): list(map(str, (entry or {}).get("utterances", ()))) for name, entry in speakers.items()
    }


def load_model(path: PathLike, vocabulary: Vocabulary, heard: Iterable[str] = ()) -> ConfusionModel:
    """Read a model for use with the lexicon of ``lang_for_model``. ``heard`` adds recognised symbols."""
    source, content = _read_model_yaml(path)
    phones, symbols = _alphabets(source, content)
    paths = [source.parent / name for name in ("counts.tsv", "pool_counts.tsv")]
    tables = [_read_table(each) for each in paths]
    try:
        entries = {nfc(str(name)): dict(entry or {}) for name, entry in content["speakers"].items()}
        unseen = Policy.parse(content["unseen"])
        adapted = Policy.parse(content["adapted"])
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
    speaker_counts, pool = (_parse_counts(each, table, inventory) for each, table in zip(paths, tables))
    try:
        speakers = {
            name: _parse_speaker(entries.get(name, {}), speaker_counts.get(name, Counts()), inventory)
            for name in sorted({*entries, *speaker_counts})
        }
    except (KaldiEcError, KeyError, TypeError, AttributeError, ValueError) as error:
        raise _bad_entry(source, error) from None
    return ConfusionModel(inventory, pool, speakers, unseen, adapted, content.get("held_out") or {})


def _bad_entry(path: Path, error: Exception) -> KaldiEcError:
    problem = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error).rstrip(".")
    return bad_file(path, problem, "Fix the entry, or train again")


def file_name(speaker: str) -> str:
    """A speaker id made safe as one part of a path."""
    return quote(speaker, safe="").replace(".", "%2E")[-200:]


def _write_transducers(model: ConfusionModel, out: Path) -> None:
    """``C.fst`` for a speaker never seen, and ``C/<speaker>.fst``, with their symbol tables."""
    inventory: Inventory = model.inventory
    write_rows(out / "heard.txt", ((name, i) for i, name in enumerate(["<eps>", *inventory.recognised])))
    write_rows(out / "phones.txt", ((name, i) for i, name in enumerate(["<eps>", *inventory.phones[1:]])))
    for name in (None, *model.speakers):
        if model.speaker(name)[1].settings.method == "context":
            edits = phone_rates(model, name).transducer(inventory, inventory.phone)
        else:
            edits = model.transducer(name)
        path = out / "C.fst" if name is None else out / "C" / f"{file_name(name)}.fst"
        path.parent.mkdir(exist_ok=True)
        write_fst(path, to_fst(edits))
