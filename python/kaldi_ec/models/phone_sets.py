"""The phones of a lang dir that is being made, and those of a trained model that it is to fit."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.lexicon import Entry
from kaldi_ec.formats.marks import PhoneMarks, position_tags
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_symbols, require_file
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.models.model_dir import ModelDir

log = logging.getLogger(__name__)

_MAX_LISTED = 100
_SILENCE = ("SIL", "SP", "SPN", "NSN")


class PhoneSets(NamedTuple):
    """Each set holds the stress and position variants of one phone, which share a root of the tree."""

    ids: dict[str, int]  # with <eps>, and without disambiguation symbols
    silence: list[list[str]]
    speech: list[list[str]]
    marks: PhoneMarks
    optional_silence: str
    noise: str  # the unknown word's pronunciation

    def _lacking(self, entry: Entry) -> list[str]:
        tags = position_tags(len(entry.phones)) if self.marks.positions else [""] * len(entry.phones)
        return [phone for phone, tag in zip(entry.phones, tags) if phone + tag not in self.ids]

    def sayable(self, entries: Sequence[Entry], lexicon: PathLike) -> list[Entry]:
        """Without the entries that have other phones, as a dictionary newer than its model may."""
        others = [entry for entry in entries if self._lacking(entry)]
        if 2 * len(others) > len(entries):
            known = examples({self.marks.plain(name) for line in self.speech for name in line}, _MAX_LISTED)
            problem = (
                f"the model has no phone {self._lacking(others[0])[0]}, and cannot say most of the words"
            )
            fix = f"Give the model's own dictionary, whose phones are {known}"
            raise bad_file(lexicon, problem, fix, others[0].line)
        phones = examples({phone for entry in others for phone in self._lacking(entry)})
        what = f"words of {lexicon} lose a pronunciation, since the model lacks {phones}"
        warn_count(log, {entry.word for entry in others}, what)
        return [entry for entry in entries if not self._lacking(entry)]


def model_phone_sets(am: PathLike) -> PhoneSets:
    """Silence is known by its name, or by having a form without a position tag."""
    model = ModelDir(am)
    table = require_file(model.layout["phones.txt"], "Copy it from the model's lang dir")
    modelled = read_transition_model(model.file).topology.keys()
    ids = {nfc(name): index for name, index in read_symbols(table).items() if index in modelled}
    if len(ids) != len(modelled):
        raise bad_file(table, f"does not fit the phones of {model.file}", "Copy it from the model's lang dir")
    marks = PhoneMarks.of(ids)
    marks = marks._replace(positions=marks.positions and any(marks.plain(name) != name for name in ids))
    sets: dict[str, list[str]] = {}
    for name in sorted(ids, key=ids.__getitem__):
        sets.setdefault(marks.base(name), []).append(name)
    silence = [base for base in sets if base in ids and (marks.positions or base.upper() in _SILENCE)]
    if not silence:
        raise bad_file(table, "has no silence phone, such as SIL", "Give the model's own lang dir")
    spelled = {base.upper(): base for base in silence}
    return PhoneSets(
        {"<eps>": 0} | ids,
        [sets[base] for base in silence],
        [names for base, names in sets.items() if base not in silence],
        marks,
        spelled.get("SIL", silence[0]),
        spelled.get("SPN", silence[-1]),
    )
