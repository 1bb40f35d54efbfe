"""PHONES, what the recogniser heard: a decode dir of phone lattices, a table of strings, or a CTM."""

import itertools
from collections.abc import Collection, Container, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.confusion.phone_lattices import (
    PHONE_LM_WEIGHT,
    likely_paths,
    phones_of_alignments,
    to_phone_lattice,
)
from kaldi_ec.confusion.symbols import heard_names, is_quiet
from kaldi_ec.data.phone_strings import WORDS_GIVEN, read_phone_strings
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import linear_lattice
from kaldi_ec.formats.lattice_archive import Lattices, is_archive
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.formats.text import read_symbols, require_file
from kaldi_ec.formats.transitions import model_file, read_transition_model
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.phone_lattice import PhoneLattice

ABSENT = "have no phone lattice or string"
_PROBES = 20  # lattices looked at to tell phones from words


class PhoneSource:
    """Heard symbols lose their marks, and silence is left out.

    ``trained`` is the alphabet of the model that they are for, and ``text`` has their transcripts. Either
    helps to tell what the symbols are.
    """

    def __init__(
        self,
        path: PathLike,
        wanted: Container[str],
        lang: Lang,
        model: PathLike | None = None,
        trained: Collection[str] = (),
        text: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.path = Path(path)
        self._lattices: Lattices | None = None
        self._strings: dict[str, list[int]] = {}
        self._from_alignments = False
        self.model_path: Path | None = None  # the acoustic model behind lattices
        if self.path.is_dir() or is_archive(
            require_file(path, "Give a phone decode dir, or a file of strings")
        ):
            names = self._open_lattices(wanted, lang, model)
        else:
            strings = read_phone_strings(self.path, wanted, lang, trained, text or {})
            names = dict(enumerate(sorted({token for string in strings.values() for token in string}), 1))
            ids = {token: label for label, token in names.items()}
            self._strings = {utt: [ids[token] for token in string] for utt, string in strings.items()}
        heard = heard_names(set(names.values()), lang, trained)
        self._names = {label: heard[name] for label, name in names.items() if name in heard}
        self._size = max(names, default=0) + 1

    @property
    def symbols(self) -> set[str]:
        return set(self._names.values())

    def __contains__(self, utt: str) -> bool:
        return utt in (self._strings if self._lattices is None else self._lattices)

    def lack(self, utt: str) -> str:
        """Why ``heard`` gave nothing, to follow a number of utterances."""
        return "have an empty phone string" if utt in self else ABSENT

    def labels(self, inventory: Inventory) -> np.ndarray:
        """The table that ``heard`` needs to speak in an inventory's symbols."""
        table = np.zeros(self._size, np.int32)
        for label, name in self._names.items():
            table[label] = 1 + inventory.stand_in(name)
        return table

    def heard(self, utt: str, labels: np.ndarray, best_only: bool = False) -> PhoneLattice | None:
        """None if there is no lattice, or no string or an empty one. Hearing only silence is evidence."""
        if utt not in self or self._strings.get(utt) == []:
            return None
        if self._lattices is None:
            symbols = labels[self._strings[utt]]
            return PhoneLattice(linear_lattice(symbols[symbols > 0]))
        if not len(lattice := self._lattices[utt]):
            return None
        lattice = likely_paths(lattice, best_only)
        if self._from_alignments:
            self._model.check_ids(lattice.tids, self.path)
            lattice = phones_of_alignments(lattice, self._model)
        if lattice.label.max() >= self._size:
            raise self._lattices.error(utt, "has labels that are not phones", WORDS_GIVEN)
        return to_phone_lattice(lattice, labels)

    def _open_lattices(self, wanted: Container[str], lang: Lang, model: PathLike | None) -> dict[int, str]:
        self._lattices = Lattices(self.path, wanted)
        path = self.model_path = model_file(self.path if self.path.is_dir() else self.path.parent, model)
        self._model = read_transition_model(path)
        # The phone recogniser may have a phone set of its own, which its model dir then names.
        if (table := path.parent / "phones.txt").exists():
            names = {label: name for name, label in read_symbols(table).items()}
            if not self._model.topology.keys() <= names.keys():
                raise bad_file(table, f"does not fit the phones of {path}", "Copy the model's own phones.txt")
            # Nearly the same phones under other ids are more often a wrong lang dir than a second recogniser.
            marks = PhoneMarks.of(names[p] for p in self._model.topology)
            theirs, ours = {marks.base(names[p]) for p in self._model.topology}, set(lang.bases.values())
            if model is None and len(theirs & ours) > 0.8 * len(theirs | ours):
                try:
                    lang.check_model(self._model, path)
                except KaldiEcError as error:
                    raise KaldiEcError(
                        f"{error} If they differ on purpose, name the model with --model."
                    ) from None
        else:
            lang.check_model(self._model, path)
            names = lang.phones
        labelled = sounds = 0
        quiet = lang.silence | {p for p in self._model.topology if is_quiet(names[p], lang)}
        for lattice in itertools.islice(filter(len, self._lattices.values()), _PROBES):
            self._model.check_ids(lattice.tids, self.path)
            best = best_path(lattice, lattice.costs(PHONE_LM_WEIGHT))
            labels, phones = lattice.words(best), self._model.segments(lattice.alignment(best))[:, 0].tolist()
            speech = [p for p in phones if p not in quiet]
            self._from_alignments |= not set(labels) <= set(phones) and bool(phones)
            self._from_alignments |= not set(speech) <= set(labels)
            labelled, sounds = labelled + len(labels), sounds + len(speech)
        if self._from_alignments and labelled < 0.8 * sounds:
            raise bad_file(self.path, "holds word lattices, not phone lattices", WORDS_GIVEN)
        return {label: names[label] for label in self._model.topology}
