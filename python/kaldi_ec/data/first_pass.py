"""The user's ordinary word decode."""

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

_PROBES = 20
_FIX = "Give the word decode as --first-pass, and the lang dir that it was decoded with"


class FirstPass:
    def __init__(self, path: PathLike, wanted: Container[str], lang: Lang, vocabulary: Vocabulary) -> None:
        self.path, self._limit = Path(path), vocabulary.num_words
        self._lattices = Lattices(path, wanted)
        self._check_words(lang, vocabulary)

    def __contains__(self, utt: str) -> bool:
        return utt in self._lattices

    def get(self, utt: str) -> Lattice | None:
        lattice = self._lattices.get(utt)
        if lattice is not None and lattice.label.max(initial=0) >= self._limit:
            raise self._lattices.error(utt, "has words that are not in words.txt", _FIX)
        return lattice or None

    def _check_words(self, lang: Lang, vocabulary: Vocabulary) -> None:
        """Ids from another words.txt would give wrong words silently; their alignments give them away."""
        try:
            path = model_file(self.path)
        except KaldiEcError:
            return  # the combination itself needs no model
        model, names = read_transition_model(path), lang.bases
        lang.check_model(model, path)
        spelled = vocabulary.first_pronunciations
        quiet = {names[phone] for phone in lang.silence}
        errors = []
        for lattice in filter(None, map(self.get, itertools.islice(self._lattices, _PROBES))):
            if len(lattice.tids) and lattice.tids.max() <= model.num_ids:
                best = best_path(lattice, lattice.costs(12.0))
                aligned = [names[phone] for phone in model.segments(lattice.alignment(best))[:, 0]]
                expected = [phone for word in lattice.words(best) for phone in spelled.get(word, "?")]
                errors.append(count_errors(*([p for p in s if p not in quiet] for s in (aligned, expected))))
        total = sum_errors(errors)
        if total.words >= 10 and total.wer > 70:
            raise bad_file(self.path, f"its word ids do not fit {lang.path / 'words.txt'}", _FIX)
