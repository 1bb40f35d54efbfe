"""Reads the word lattices of the user's own decode, which error correction is combined with."""

import itertools
from collections.abc import Container
from pathlib import Path

from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.transitions import model_file, read_transition_model
from kaldi_ec.scoring.wer import count_errors, sum_errors
from kaldi_ec.search.paths import best_path

_PROBES = 20  # lattices that are checked against words.txt
_FIX = "Give the word decode as --first-pass, and the lang dir that it was decoded with"


class FirstPass:
    """The lattices of the ``wanted`` utterances in a word decode dir, checked against the lang dir."""

    def __init__(self, path: PathLike, wanted: Container[str], lang: Lang, vocabulary: Vocabulary) -> None:
        self.path = Path(path)
        self._num_words = vocabulary.num_words
        self._lattices = Lattices(path, wanted)
        self._check_words(lang, vocabulary)

    def __contains__(self, utt: str) -> bool:
        return utt in self._lattices

    def get(self, utt: str) -> Lattice | None:
        lattice = self._lattices.get(utt)
        if lattice is not None and lattice.label.max(initial=0) >= self._num_words:
            raise self._lattices.error(utt, "has words that are not in words.txt", _FIX)
        return lattice or None

    def _check_words(self, lang: Lang, vocabulary: Vocabulary) -> None:
        """Refuse lattices made with another ``words.txt``, which would silently give wrong words.

        They are detected by comparing the phones of the alignment with the pronunciations of the word labels.
        """
        try:
            path = model_file(self.path)
        except KaldiEcError:
            return  # the combination itself needs no model
        model = read_transition_model(path)
        names = lang.bases
        lang.check_model(model, path)
        pronunciations = vocabulary.first_pronunciations
        silence = {names[phone] for phone in lang.silence}
        errors = []
        for lattice in filter(None, map(self.get, itertools.islice(self._lattices, _PROBES))):
            if len(lattice.tids) and lattice.tids.max() <= model.num_ids:
                best = best_path(lattice, lattice.costs(12.0))
                aligned = [names[phone] for phone in model.segments(lattice.alignment(best))[:, 0]]
                expected = [phone for word in lattice.words(best) for phone in pronunciations.get(word, "?")]
                aligned = [phone for phone in aligned if phone not in silence]
                expected = [phone for phone in expected if phone not in silence]
                errors.append(count_errors(aligned, expected))
        total = sum_errors(errors)
        if total.words >= 10 and total.wer > 70:
            raise bad_file(self.path, f"its word ids do not fit {lang.path / 'words.txt'}", _FIX)
