"""Reads the PHONES argument: a decode dir of phone lattices, a table of phone strings, or a phone CTM."""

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
from kaldi_ec.confusion.symbols import is_silence_symbol, recognised_names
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
    """The recognised phones of the ``wanted`` utterances, without silence or position and stress marks.

    ``model`` is the ``final.mdl`` that made the lattices, if it is not in their parent dir. ``trained`` is
    the phone alphabet of the error model that will read them, and ``text`` holds the transcripts. These two
    are optional, and only help to work out which alphabet the symbols are in.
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
        self._from_alignments = False  # whether phones come from transition-ids, not from output labels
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
        base_names = recognised_names(set(names.values()), lang, trained)
        self._names = {label: base_names[name] for label, name in names.items() if name in base_names}
        self._size = max(names, default=0) + 1

    @property
    def symbols(self) -> set[str]:
        return set(self._names.values())

    def __contains__(self, utt: str) -> bool:
        return utt in (self._strings if self._lattices is None else self._lattices)

    def why_missing(self, utt: str) -> str:
        """Why ``lattice`` returned None for an utterance, worded to follow "N utterances"."""
        return "have an empty phone string" if utt in self else ABSENT

    def labels(self, inventory: Inventory) -> np.ndarray:
        """Maps this source's labels to 1 + the inventory's recognised-phone ids, and silence to 0."""
        table = np.zeros(self._size, np.int32)
        for label, name in self._names.items():
            table[label] = 1 + inventory.nearest_recognised_id(name)
        return table

    def lattice(self, utt: str, labels: np.ndarray, best_only: bool = False) -> PhoneLattice | None:
        """An utterance's recognised phones, mapped through the table from ``labels``.

        None if its lattice or string is missing or empty. A result with only silence still counts as
        evidence, and gives a lattice without phones.
        """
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
        """Open the lattices and their model, and return the name of each phone id."""
        self._lattices = Lattices(self.path, wanted)
        path = model_file(self.path if self.path.is_dir() else self.path.parent, model)
        self.model_path = path
        self._model = read_transition_model(path)
        # The phone recogniser may have a phone set of its own, which its model dir then names.
        if (table := path.parent / "phones.txt").exists():
            names = {label: name for name, label in read_symbols(table).items()}
            if not self._model.topology.keys() <= names.keys():
                raise bad_file(table, f"does not fit the phones of {path}", "Copy the model's own phones.txt")
            # Nearly the same phones under other ids are more often a wrong lang dir than a second recogniser.
            marks = PhoneMarks.of(names[p] for p in self._model.topology)
            model_phones = {marks.base(names[p]) for p in self._model.topology}
            lang_phones = set(lang.bases.values())
            if model is None and len(model_phones & lang_phones) > 0.8 * len(model_phones | lang_phones):
                try:
                    lang.check_model(self._model, path)
                except KaldiEcError as error:
                    raise KaldiEcError(
                        f"{error} If they differ on purpose, name the model with --model."
                    ) from None
        else:
            lang.check_model(self._model, path)
            names = lang.phones
        # If the output labels are not the aligned phones, the phones are read from the alignments.
        # Far fewer labels than phones means that the labels are words.
        num_labels = num_phones = 0
        silence = lang.silence | {p for p in self._model.topology if is_silence_symbol(names[p], lang)}
        for lattice in itertools.islice(filter(len, self._lattices.values()), _PROBES):
            self._model.check_ids(lattice.tids, self.path)
            best = best_path(lattice, lattice.costs(PHONE_LM_WEIGHT))
            labels = lattice.words(best)
            phones = self._model.segments(lattice.alignment(best))[:, 0].tolist()
            speech = [p for p in phones if p not in silence]
            self._from_alignments |= not set(labels) <= set(phones) and bool(phones)
            self._from_alignments |= not set(speech) <= set(labels)
            num_labels += len(labels)
            num_phones += len(speech)
        if self._from_alignments and num_labels < 0.8 * num_phones:
            raise bad_file(self.path, "holds word lattices, not phone lattices", WORDS_GIVEN)
        return {label: names[label] for label in self._model.topology}
