"""A Vosk model folder, in the layout with ``am``, ``conf`` and ``graph`` or in the older, flat one."""

import os
import re
import shutil
from collections.abc import Collection
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.text import read_rows, read_symbols, read_text, require_dir, require_file
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.jobs.output import MANIFEST

COPY_AGAIN = "Copy or unpack the whole model again"
BOUNDARIES = {"nonword": "", "begin": "_B", "end": "_E", "internal": "_I", "singleton": "_S"}


def is_vosk(path: PathLike) -> bool:
    has = {
        name
        for name in ("am/final.mdl", "conf", "final.mdl", "word_boundary.int")
        if Path(path, name).exists()
    }
    return has >= {"am/final.mdl", "conf"} or has >= {"final.mdl", "word_boundary.int"}


class VoskDir:
    """Methods take a file's name in the usual layout, such as ``am/final.mdl``, for a flat folder too."""

    def __init__(self, path: PathLike) -> None:
        self.path = require_dir(path, "an unpacked Vosk model")
        self._is_flat = not any((self.path / name).is_dir() for name in ("am", "conf"))
        if self._is_flat and not self.find("graph/phones/word_boundary.int"):
            raise bad_file(path, "has no am/final.mdl", "Give the folder that you give to vosk.Model")

    def place(self, name: str) -> Path:
        """Where this folder's layout keeps the file, relative to its top."""
        is_moved = self._is_flat and not name.startswith(("ivector/", "rescore/"))
        return Path(Path(name).name if is_moved else name)

    def find(self, name: str) -> Path | None:
        path = self.path / self.place(name)
        return path if path.is_file() else None

    def file(self, name: str) -> Path:
        return self.find(name) or require_file(self.path / self.place(name), COPY_AGAIN)

    def _option(self, name: str, pattern: str, default: str) -> str:
        """The option's last value in ``model.conf`` that matches ``pattern``."""
        text = "" if self._is_flat else re.sub("#.*", "", read_text(self.file("conf/model.conf")))
        return [default, *re.findall(f"--{name.replace('-', '[-_]')}=({pattern})", text)][-1]

    @property
    def subsampling(self) -> int:
        return 3 if self._is_flat else int(self._option("frame-subsampling-factor", "[1-9][0-9]?", "1"))

    @property
    def beam(self) -> float:
        return float(self._option("beam", r"[1-9][0-9]?(?:\.[0-9]+)?", "13"))

    def boundaries(self) -> dict[int, str]:
        """``word_boundary.int``: from each phone id to a key of ``BOUNDARIES``."""
        path = self.file("graph/phones/word_boundary.int")
        found = {}
        for line, fields in read_rows(path):
            if len(fields) != 2 or not re.fullmatch("[0-9]{1,6}", fields[0]) or fields[1] not in BOUNDARIES:
                raise bad_file(path, "expected a phone's number and its place in a word", COPY_AGAIN, line)
            found[int(fields[0])] = fields[1]
        return found

    def words(self, stored: dict[int, str]) -> dict[int, str]:
        """The word table: the output symbols ``stored`` in the graph if it has any, or else ``words.txt``."""
        return stored or {index: word for word, index in read_symbols(self.file("graph/words.txt")).items()}

    def read_hclg(self) -> Fst | None:
        """``HCLG.fst``; None for a model with a lookahead graph."""
        path = self.find("graph/HCLG.fst")
        return None if path is None else read_vosk_fst(path)[0]

    def check_takes_words(self) -> None:
        """Refuse a model to which words cannot be added."""
        if path := self.find("graph/HCLG.fst") or self.find("rescore/G.carpa"):
            fix = "Leave out --words, or take a model with HCLr.fst and no rescore folder, as small ones are"
            raise bad_file(path, "has the words built in, and no more can be added", fix)

    def copy_to(self, out: Path, without: Collection[str] = ()) -> None:
        """Copy all but the files ``without`` and our own logs. Links are followed, and modes are not kept."""
        skipped = {Path(MANIFEST), *map(self.place, without)}
        for folder, _, names in os.walk(self.path, followlinks=True):
            for name in {Path(folder, each).relative_to(self.path) for each in names} - skipped:
                if name.parts[0] != "log":
                    (out / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(self.path / name, out / name)
