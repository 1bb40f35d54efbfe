"""The second pass of a Vosk model that has a ``rescore`` folder."""

import functools
import logging
import threading
from pathlib import Path
from typing import Any

from kaldi_ec.am.nnet3.model import CHAIN_SCALE
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.const_arpa import ConstArpaLm, read_const_arpa
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.text import require_file
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.models.vosk.folder import COPY_AGAIN, VoskDir
from kaldi_ec.search.rescoring import DamagedLmError, rescore

log = logging.getLogger(__name__)

_LOADING = threading.Lock()


@functools.cache
def _warn_of_rnnlm(path: Path) -> None:
    log.warning("Vosk also rescores with the RNNLM in %s, which kaldi-ec does not", path)


@functools.lru_cache(maxsize=1)
def _read_grammar(path: Path, version: tuple[int, ...]) -> Fst:
    """Cached, since a real one has hundreds of megabytes and each job may bring its own ``LmRescorer``.

    ``version`` only keeps a file that has changed from being taken for the cached one.
    """
    return read_vosk_fst(path)[0].sorted_by("olabel")


class LmRescorer:
    """Takes the costs of ``rescore/G.fst`` out of word lattices, and puts those of ``G.carpa`` in.

    The files are read on first use. Threads may share an instance, and a pickle holds only the paths.
    """

    def __init__(self, old_path: Path, new_path: Path) -> None:
        self.old_path = old_path.absolute()
        self.new_path = new_path.absolute()
        self._models: tuple[Fst, ConstArpaLm] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LmRescorer, (self.old_path, self.new_path)

    @staticmethod
    def of(folder: VoskDir) -> "LmRescorer | None":
        """None unless the folder has both files."""
        old_path = folder.find("rescore/G.fst")
        new_path = folder.find("rescore/G.carpa")
        if old_path is None or new_path is None:
            return None
        if (folder.path / "rnnlm").is_dir():
            _warn_of_rnnlm(folder.path.absolute() / "rnnlm")
        return LmRescorer(old_path, new_path)

    def _load(self) -> tuple[Fst, ConstArpaLm]:
        with _LOADING:
            if self._models is None:
                new = read_const_arpa(self.new_path)
                stat = require_file(self.old_path, COPY_AGAIN).stat()
                old = _read_grammar(self.old_path, (stat.st_ino, stat.st_size, stat.st_mtime_ns))
                self._models = (old, new)
            return self._models

    def __call__(self, lattice: Lattice) -> Lattice:
        """``lattice`` has the folder's word ids. If the models allow none of its paths, it is returned."""
        if not len(lattice):
            return lattice
        old, new = self._load()
        try:
            rescored = rescore(lattice, old, new, lm_weight=CHAIN_SCALE)
        except DamagedLmError:
            raise bad_file(self.new_path, "its n-grams are corrupt", COPY_AGAIN) from None
        return rescored if len(rescored) else lattice
