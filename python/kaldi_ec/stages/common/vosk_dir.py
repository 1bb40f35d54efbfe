"""A Vosk model folder, in the layout with ``am``, ``conf`` and ``graph`` or in the older, flat one."""

import re
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.text import read_rows, read_text, require_dir, require_file

WHOLE = "Copy or unpack the whole model again"
BOUNDARIES = {"nonword": "", "begin": "_B", "end": "_E", "internal": "_I", "singleton": "_S"}


class VoskDir:
    def __init__(self, path: PathLike) -> None:
        self.path = require_dir(path, "an unpacked Vosk model")
        self._is_flat = not (self.path / "am" / "final.mdl").exists()
        if self._is_flat and not (self.path / "final.mdl").exists():
            raise bad_file(path, "has no am/final.mdl", "Give the folder that you give to vosk.Model")

    def find(self, name: str) -> Path | None:
        """``name`` is the file's path in the usual layout."""
        is_moved = self._is_flat and not name.startswith(("ivector/", "rescore/"))
        return path if (path := self.path / (Path(name).name if is_moved else name)).is_file() else None

    def file(self, name: str) -> Path:
        return self.find(name) or require_file(self.path / name, WHOLE)

    @property
    def subsampling(self) -> int:
        if self._is_flat:
            return 3
        options = re.sub("#.*", "", read_text(self.file("conf/model.conf")))
        return int(["1", *re.findall("--frame[-_]subsampling[-_]factor=([1-9][0-9]?)", options)][-1])

    def boundaries(self) -> dict[int, str]:
        """Each phone's place in a word."""
        path, found = self.file("graph/phones/word_boundary.int"), {}
        for line, fields in read_rows(path):
            if len(fields) != 2 or not re.fullmatch("[0-9]{1,6}", fields[0]) or fields[1] not in BOUNDARIES:
                raise bad_file(path, "expected a phone's number and its place in a word", WHOLE, line)
            found[int(fields[0])] = fields[1]
        return found
