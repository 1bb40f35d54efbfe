"""A Vosk model folder, in the layout with ``am``, ``conf`` and ``graph`` or in the older, flat one."""

import logging
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.text import read_rows, read_symbols, read_text, require_dir, require_file
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.jobs.manifest import MANIFEST, is_output
from kaldi_ec.models.download import model_folder

log = logging.getLogger(__name__)

COPY_AGAIN = "Copy or unpack the whole model again"
BOUNDARIES = {"nonword": "", "begin": "_B", "end": "_E", "internal": "_I", "singleton": "_S"}
# The folders that Vosk reads, and the kinds of file that it reads in them.
_PARTS = ("am", "conf", "graph", "graph/phones", "ivector", "rescore", "rnnlm")
_MODEL_FILES = (
    *("final.*", "tree", "global_cmvn.stats", "HCL[Gr].fst", "Gr.fst", "G.fst", "G.carpa"),
    *("words.txt", "phones.txt", "disambig_tid.int", "word_boundary.int"),
    *("model.conf", "mfcc.conf", "fbank.conf", "online_cmvn.conf", "splice.conf", "splice_opts"),
    *("word_feats.txt", "feat_embedding.final.mat", "special_symbol_opts.conf"),
)


def is_vosk(path: PathLike) -> bool:
    """Also true of a zip of a Vosk model, and of the folder around one."""
    folder = model_folder(path)
    return ((folder / "am/final.mdl").exists() and (folder / "conf").exists()) or _is_flat_model(folder)


def _is_flat_model(folder: Path) -> bool:
    """Unlike a Kaldi model dir, it has the files of a graph dir too."""
    return (folder / "final.mdl").exists() and not (folder / "conf").is_dir() and _has_flat_graph(folder)


def _has_flat_graph(folder: Path) -> bool:
    has_only_hclg = (folder / "HCLG.fst").exists() and not (folder / "tree").exists()
    return has_only_hclg or (folder / "word_boundary.int").exists() or (folder / "HCLr.fst").exists()


class VoskDir:
    """Methods take a file's name in the usual layout, such as ``am/final.mdl``, for a flat folder too.

    ``elsewhere`` has the places of files that a profile keeps outside its copy of the folder.
    """

    def __init__(self, path: PathLike, elsewhere: Mapping[str, Path] | None = None) -> None:
        self._elsewhere = elsewhere or {}
        self.path = require_dir(model_folder(path), "a Vosk model, as a folder or a zip")
        self._is_flat = not any((self.path / name).is_dir() for name in ("am", "conf"))
        if self._is_flat and not _has_flat_graph(self.path):  # a profile's copy has no final.mdl
            raise bad_file(path, "has no am/final.mdl", "Give the folder that you give to vosk.Model")

    def place(self, name: str) -> Path:
        """Where this folder's layout keeps the file, relative to its top."""
        is_moved = self._is_flat and not name.startswith(("ivector/", "rescore/"))
        return Path(Path(name).name if is_moved else name)

    def find(self, name: str) -> Path | None:
        path = self._elsewhere.get(name) or self.path / self.place(name)
        return path if path.is_file() else None

    def file(self, name: str) -> Path:
        return self.find(name) or require_file(self.path / self.place(name), COPY_AGAIN)

    def _option(self, name: str, pattern: str, default: str) -> str:
        """The option's last value in ``model.conf`` that matches ``pattern``."""
        text = "" if self._is_flat else re.sub("#.*", "", read_text(self.file("conf/model.conf")))
        return [default, *re.findall(f"--{name.replace('-', '[-_]')}=({pattern})", text)][-1]

    def number(self, name: str, default: float) -> float:
        """The value of a numeric option in ``model.conf``."""
        return float(self._option(name, r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?", str(default)))

    @property
    def feature_config(self) -> Path:
        return self.find("conf/mfcc.conf") or self.find("conf/fbank.conf") or self.file("conf/mfcc.conf")

    @property
    def model_config(self) -> Path | None:
        """``model.conf``. Vosk reads none in a flat folder."""
        return None if self._is_flat else self.find("conf/model.conf")

    @property
    def subsampling(self) -> int:
        return 3 if self._is_flat else int(self._option("frame-subsampling-factor", "[1-9][0-9]?", "1"))

    @property
    def beam(self) -> float:
        return float(self._option("beam", r"[1-9][0-9]?(?:\.[0-9]+)?", "13"))

    @property
    def silence_phones(self) -> set[int]:
        """Those that end an utterance in Vosk."""
        return {
            int(each) for each in self._option("endpoint.silence-phones", "[0-9:]+", "").split(":") if each
        }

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

    @property
    def fixes_words(self) -> Path | None:
        """The file, if any, that has the words and the grammar built in."""
        return self.find("graph/HCLG.fst") or self.find("rescore/G.carpa")

    def check_takes_words(self) -> None:
        """Refuse a model to which words cannot be added."""
        if path := self.fixes_words:
            fix = (
                "Leave out --words and --text, or take a small model: one with HCLr.fst and no rescore folder"
            )
            raise bad_file(path, "has the words built in, and no more can be added", fix)

    def copy_to(self, out: Path, without: Collection[str] = ()) -> None:
        """Copy the model, but for the files ``without``. Modes are not kept.

        What kaldi-ec has written into the folder is no part of it. Links that lead out of it are followed
        only to what Vosk reads.
        """
        skipped = set(map(self.place, without))
        stray_links: list[str] = []
        for name in list(self._files(Path(), stray_links)):
            if name not in skipped:
                (out / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(self.path / name, out / name)
        warn_count(log, stray_links, f"links in {self.path} are not followed, since Vosk does not need them")

    def _files(self, folder: Path, stray_links: list[str]) -> Iterator[Path]:
        """The model's files under ``folder``. Both are relative to its top."""
        for entry in sorted((self.path / folder).iterdir()):
            name = folder / entry.name
            if name.as_posix() in _PARTS and entry.is_dir():
                yield from self._files(name, stray_links)
            elif entry.name == MANIFEST or name == Path("log") or is_output(entry):
                continue
            elif entry.is_symlink() and not self._is_link_to_own_file(entry):
                stray_links.append(str(name))
            elif entry.is_dir():
                yield from self._files(name, stray_links)
            elif entry.is_file():
                yield name

    def _is_link_to_own_file(self, link: Path) -> bool:
        is_inside = Path(os.path.realpath(link)).is_relative_to(self.path.resolve())
        is_read = any(fnmatchcase(link.name, pattern) for pattern in _MODEL_FILES)
        return (is_inside or is_read) and link.is_file()
