"""A stored profile. docs/formats.md describes the files."""

import zlib
from collections.abc import Mapping
from pathlib import Path

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_yaml, require_dir, write_yaml
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.graphs import Graphs, WholeGraphs
from kaldi_ec.profile.profile import STEPS, Profile
from kaldi_ec.profile.results import StepResult
from kaldi_ec.profile.store import Store
from kaldi_ec.verify.verifier_dir import verifier_phones

_FORMAT = "kaldi-ec profile"
_VERSION = 2
INDEX = "profile.yaml"
_PARTS = ("am", "lang", "vosk", "graphs", "arrays", "speakers", "confusions", "verifier", "pool_verifier")
PROFILE_FILES = (INDEX, *_PARTS)
_AGAIN = "Copy the whole profile again, or run personalize again"


def is_profile(path: PathLike) -> bool:
    """Also true of one that has lost its index, so that opening it says so."""
    return Path(path, INDEX).exists() or (Path(path, "am", "final.mdl").exists() and not is_vosk(path))


def _checksum(path: Path) -> list[int]:
    content = path.read_bytes()
    return [len(content), zlib.crc32(content)]


def write_profile(out: Path, profile: Profile, dirs: BaseDirs, left_out: Mapping[str, str]) -> None:
    """``dirs`` are those of its base, and ``left_out`` says why some recordings were not learned from."""
    dirs.copy_to(out)
    store = Store.new(out, profile.speakers)
    for name, graph in profile.base.graphs.stored.items():
        store.add_graph(f"{name}.fst", graph)
    for step in profile.steps:
        step.save(store)
    store.flush()
    files = sorted(path for part in _PARTS for path in (out / part).rglob("*") if path.is_file())
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "held_out": [result._asdict() for result in profile.results],
        **store.index,
        "left_out": dict(left_out),
        "pool_speakers": list(profile.pool_speakers),
        "files": {path.relative_to(out).as_posix(): _checksum(path) for path in files},
        "whole": True,
    }
    write_yaml(out / INDEX, content)


class ProfileDir:
    """Opening it checks that every file is as it was written."""

    def __init__(self, path: PathLike, mfcc_config: PathLike | None = None) -> None:
        self.path = require_dir(path, "a profile from kaldi-ec personalize")
        self.index = self.path / INDEX
        if not self.index.is_file():
            raise bad_file(path, f"has no {INDEX}, so it is cut short or is no profile", _AGAIN)
        try:
            content = read_yaml(self.index)
        except KaldiEcError:
            raise bad_file(self.index, "is cut short or damaged", _AGAIN) from None
        version = content.get("version")
        if isinstance(version, int) and version > _VERSION:
            problem = f"has format version {version}, and this release reads up to {_VERSION}"
            raise bad_file(self.index, problem, "Upgrade kaldi-ec")
        is_whole = content.get("whole") is True and isinstance(content.get("files"), dict)
        if content.get("format") != _FORMAT or not is_whole:
            raise bad_file(self.index, "is cut short or damaged", _AGAIN)
        for name, expected in content["files"].items():
            if not (file := self.path / str(name)).is_file():
                raise bad_file(file, "is missing, so the profile is cut short", _AGAIN)
            if _checksum(file) != expected:
                raise bad_file(file, "is cut short, or was changed", _AGAIN)
        self._store = Store(self.path, content)
        vosk = VoskDir(self.path / "vosk") if (self.path / "vosk").exists() else None
        lang = Lang(self.path / "lang").as_stored(verifier_phones(self.path / "verifier"), path)
        self.dirs = BaseDirs(ModelDir(self.path / "am", None, mfcc_config), lang, vosk)
        self.speakers = [str(name) for name in content.get("speakers") or ()]
        self.has_hclg = self._store.has("graphs/base.fst")

    def _graphs(self) -> Graphs:
        if hclg := self._store.graph("base.fst"):
            return WholeGraphs(self.dirs.lang, self.dirs.am.hmms, hclg)
        return self.dirs.large_graphs(self._store.graph("hcl.fst"))

    def read(self, with_graphs: bool = True) -> Profile:
        """Without its graphs it is quicker to read, and cannot decode."""
        base = self.dirs.base(self._graphs() if with_graphs else None)
        index = self._store.index
        try:
            steps = [kind.load(self._store, base) for kind in STEPS]
            results = [StepResult(**entry) for entry in index["held_out"]]
            return Profile(
                base, steps, self.speakers, [str(name) for name in index["pool_speakers"]], results
            )
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            raise bad_file(self.index, f"an entry is missing or wrong ({error})", "Undo the edit") from None
