"""A Vosk model's phones: their names, their places in a word, and which are silence."""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.marks import PhoneMarks, position_tag, without_position
from kaldi_ec.formats.text import read_symbols
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.graph.word_edges import position_tags_in
from kaldi_ec.models.phone_names import placeholder_names
from kaldi_ec.models.vosk.folder import BOUNDARIES, COPY_AGAIN, VoskDir

log = logging.getLogger(__name__)

_NAMED_SILENCES = 4  # SIL, SPN, NSN and LAU


class VoskPhones(NamedTuple):
    tags: dict[int, str] | None  # each phone's position tag; None if the model has none
    names: dict[int, str]
    has_placeholders: bool  # the model has no names of its own
    silence: list[int]
    optional_silence: int

    @staticmethod
    def of(source: VoskDir, graph: Fst, model: TransitionModel) -> "VoskPhones":
        """``graph`` is the model's HCL or HCLG."""
        phones = sorted(model.topology)
        path = source.find("graph/phones.txt") or source.find("am/phones.txt")
        table = {phone: name for name, phone in read_symbols(path).items()} if path else {}
        tags = _listed_tags(source, model) or _tags_in_names(table, phones) or position_tags_in(graph, model)
        own_names = _fitting_names(table, phones, tags)
        if path and own_names is None:
            log.warning("%s is not of this model's phones, and is passed over, as Vosk does", path)
        if tags:
            names = own_names or placeholder_names(tags)
            nonwords = [phone for phone in phones if not tags[phone]]
            silence_names = {names[phone] for phone in nonwords}
            silence = [phone for phone in phones if without_position(names[phone]) in silence_names]
        else:
            nonwords = silence = [phone for phone in phones if phone in source.silence_phones] or phones[:1]
            names = own_names or _untagged_placeholders(phones, silence)
        tids = graph.arcs["ilabel"]
        in_graph = set(model.phone[np.flatnonzero(np.bincount(tids[tids <= model.num_ids]))].tolist())
        optional_silence = next((phone for phone in nonwords if phone in in_graph), nonwords[0])
        return VoskPhones(tags, names, own_names is None, silence, optional_silence)

    @property
    def boundaries(self) -> dict[int, str]:
        """As in ``word_boundary.int``. Empty for phones without position tags."""
        kinds = {tag: kind for kind, tag in BOUNDARIES.items()}
        return {phone: kinds[tag] for phone, tag in sorted((self.tags or {}).items())}

    def named_as(self, table: Mapping[int, str]) -> "VoskPhones | None":
        """With the names of another import; None if that has other phones."""
        names = _fitting_names(table, sorted(self.names.keys() - {0}), self.tags)
        return self._replace(names=names) if names else None


def _listed_tags(source: VoskDir, model: TransitionModel) -> dict[int, str] | None:
    if (path := source.find("graph/phones/word_boundary.int")) is None:
        return None
    boundaries = source.boundaries()
    if boundaries.keys() != model.topology.keys() or "nonword" not in boundaries.values():
        raise bad_file(path, "does not fit the model's phones", COPY_AGAIN)
    return {phone: BOUNDARIES[kind] for phone, kind in boundaries.items()}


def _tags_in_names(table: Mapping[int, str], phones: Sequence[int]) -> dict[int, str] | None:
    if {phone for phone, name in table.items() if phone and not name.startswith("#")} != set(phones):
        return None
    tags = {phone: position_tag(table[phone]) for phone in phones}
    is_tagged = PhoneMarks.of(table.values()).positions and {"", "_B", "_E"} <= set(tags.values())
    return tags if is_tagged else None


def _fitting_names(
    table: Mapping[int, str], phones: Sequence[int], tags: Mapping[int, str] | None
) -> dict[int, str] | None:
    """The model's phones in ``table``; None unless each is there with the right position tag."""
    names = {0: "<eps>"}
    for phone in phones:
        name = table.get(phone)
        if name is None or name.startswith(("#", "<eps>")) or (tags and position_tag(name) != tags[phone]):
            return None
        names[phone] = name
    return names


def _untagged_placeholders(phones: Sequence[int], silence: Sequence[int]) -> dict[int, str]:
    """Placeholders for phones that have one form each."""
    tagged = placeholder_names(dict.fromkeys(phones, "_S"))  # a tag that repeats begins the next phone
    names = {phone: without_position(name) for phone, name in tagged.items()}
    return names | placeholder_names(dict.fromkeys(silence[:_NAMED_SILENCES], ""))
