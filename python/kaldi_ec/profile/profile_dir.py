"""A stored profile. docs/formats.md describes the files."""

import logging
import os
import zlib
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_ec.data.utterance import Cohort
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_yaml, require_dir, write_yaml
from kaldi_ec.jobs.derived import file_pieces
from kaldi_ec.jobs.scratch import lasting_temp_dir
from kaldi_ec.models.download import model_folder, unwrapped
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.vosk.derived import DerivedVosk
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.base_dirs import SHARED_WITH_VOSK, BaseDirs
from kaldi_ec.profile.graphs import Graphs, WholeGraphs
from kaldi_ec.profile.profile import STEPS, Profile
from kaldi_ec.profile.results import StepResult
from kaldi_ec.profile.speech import save_speech
from kaldi_ec.profile.store import AGAIN, Store
from kaldi_ec.profile.stored_checks import arrays_fault, graph_fault
from kaldi_ec.verify.verifier_dir import verifier_phones

log = logging.getLogger(__name__)

_FORMAT = "kaldi-ec profile"
_VERSION = 2
INDEX = "profile.yaml"
_PARTS = (
    "am",
    "lang",
    "vosk",
    "graphs",
    "arrays",
    "speakers",
    "speech",
    "confusions",
    "verifier",
    "pool_verifier",
)
PROFILE_FILES = (INDEX, *_PARTS)


def is_profile(path: PathLike) -> bool:
    """Also true of one that has lost its index, so that opening it says so."""
    folder = unwrapped(path)
    return (folder / INDEX).exists() or ((folder / "am/final.mdl").exists() and not is_vosk(folder))


def _without_stray_links(path: Path, listed: Collection[str]) -> Path:
    """The profile; or, if it has links that are none of its ``listed`` files, a view of just those files."""
    own = {each for name in map(Path, listed) for each in (name, *name.parents)}
    entries = [path / part for part in _PARTS]
    for part in _PARTS:
        for folder, folders, files in os.walk(path / part) if Path(part) in own else ():
            entries += [Path(folder, name) for name in folders + files]
    stray = [each for each in entries if each.is_symlink() and each.relative_to(path) not in own]
    if not stray:
        return path
    warn_count(log, list(map(str, stray)), "links are no part of the profile, and are not followed")
    view = lasting_temp_dir()
    for name in set(map(Path, listed)):
        (view / name).parent.mkdir(parents=True, exist_ok=True)
        (view / name).symlink_to(path.absolute() / name)
    return view


def _checksum(path: Path) -> list[int]:
    checksum = 0
    for piece in file_pieces(path):
        checksum = zlib.crc32(piece, checksum)
    return [path.stat().st_size, checksum]


def _has_entries(index: dict[str, Any]) -> bool:
    """Whether the index has the entries that are read before any step's own."""
    speakers = index.get("speakers")
    if not (isinstance(index.get("files"), dict) and isinstance(speakers, dict)):
        return False
    numbers = [entry.get("number") if isinstance(entry, dict) else None for entry in speakers.values()]
    return all(isinstance(each, int) for each in (index.get("version"), *numbers))


def _step_result(name: Any, wer: Any, is_kept: Any, note: Any = "") -> StepResult:
    return StepResult(str(name), None if wer is None else float(wer), bool(is_kept), str(note))


def _given_name(dirs: BaseDirs) -> str:
    """The name of the model's folder as it was first given, even if it is now part of a profile."""
    folder = Path(os.path.abspath((dirs.vosk or dirs.am).path))
    is_stored = folder.name in _PARTS and (folder.parent / INDEX).exists()
    return model_name(folder.parent) if is_stored else folder.name


def write_profile(
    out: Path, profile: Profile, dirs: BaseDirs, cohort: Cohort, left_out: Mapping[str, str]
) -> None:
    """``dirs`` are those of its base, and ``left_out`` says why some recordings were not learned from."""
    dirs.copy_to(out)
    store = Store.new(out, profile.speakers)
    for name, graph in profile.base.graphs.stored.items():
        store.add_graph(f"{name}.fst", graph)
    for step in profile.steps:
        step.save(store)
    save_speech(store, cohort)
    store.flush()
    files = sorted(path for part in _PARTS for path in (out / part).rglob("*") if path.is_file())
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "model": _given_name(dirs),
        "held_out": [result._asdict() for result in profile.results],
        **store.index,
        "spellings": dict(profile.spellings),
        "left_out": dict(left_out),
        "pool_speakers": list(profile.pool_speakers),
        "files": {path.relative_to(out).as_posix(): _checksum(path) for path in files},
        "whole": True,
    }
    write_yaml(out / INDEX, content)


def model_name(path: Path) -> str:
    """What the model of the profile at ``path`` was called. Empty if its release did not record that."""
    return str(read_yaml(path / INDEX).get("model") or "")


def _base_dirs(root: Path, mfcc_config: PathLike | None, named: PathLike) -> BaseDirs:
    """Those in a profile. ``named`` is what the user calls it."""
    am = ModelDir(root / "am", None, mfcc_config)
    shared = {name: am.path / place for name, place in SHARED_WITH_VOSK.items()}
    vosk = VoskDir(root / "vosk", shared) if (root / "vosk").exists() else None
    if vosk and not (root / "lang/words.txt").exists() and (derived := DerivedVosk.of(vosk)):
        return BaseDirs.of_lang_files(am, root / "lang", derived)
    return BaseDirs(am, Lang(root / "lang").as_stored(verifier_phones(root / "verifier"), named), vosk)


class ProfileDir:
    """Opening it checks that every file is as it was written."""

    def __init__(self, path: PathLike, mfcc_config: PathLike | None = None) -> None:
        self.path = require_dir(model_folder(path), "a profile from kaldi-ec personalize")
        self.index = self.path / INDEX
        if not self.index.is_file():
            raise bad_file(path, f"has no {INDEX}, so it is cut short or is no profile", AGAIN)
        try:
            content = read_yaml(self.index)
        except KaldiEcError:
            raise bad_file(self.index, "is cut short or damaged", AGAIN) from None
        version = content.get("version")
        if isinstance(version, int) and version > _VERSION:
            problem = f"has format version {version}, and this release reads up to {_VERSION}"
            raise bad_file(self.index, problem, "Upgrade kaldi-ec")
        is_whole = content.get("whole") is True and _has_entries(content)
        if content.get("format") != _FORMAT or not is_whole:
            raise bad_file(self.index, "is cut short or damaged", AGAIN)
        self._listed = [str(name) for name in content["files"]]
        for name, expected in zip(self._listed, content["files"].values()):
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise bad_file(self.index, f"lists {name}, which is outside the profile", AGAIN)
            if not (file := self.path / name).is_file():
                raise bad_file(file, "is missing, so the profile is cut short", AGAIN)
            if _checksum(file) != expected:
                raise bad_file(file, "is cut short, or was changed", AGAIN)
        root = _without_stray_links(self.path, self._listed)
        self.store = Store(root, content)
        self.dirs = _base_dirs(root, mfcc_config, path)
        self.model_name = str(content.get("model") or "")
        self.store.graph_fault = partial(graph_fault, dirs=self.dirs)
        self.speakers = [str(name) for name in content["speakers"]]
        self.has_hclg = self.store.has("graphs/base.fst")

    def check_holds_its_files(self) -> None:
        """Refuse a profile that leads to other files than its own, before any is copied for passing on."""
        top = self.path.resolve()
        for name in self._listed:
            if not (target := (top / name).resolve()).is_relative_to(top):
                fix = "If that is as you meant it, give a copy made with cp -rL"
                raise bad_file(self.path / name, f"is a link to {target}, outside the profile", fix)
        for name, source in self.dirs.am.sources.items():
            if source != self.dirs.am.mfcc_config and not source.resolve().is_relative_to(top):
                raise bad_file(self.path / "am", f"takes its {name} from outside the profile", AGAIN)

    def _graphs(self) -> Graphs:
        if hclg := self.store.graph("base.fst"):
            return WholeGraphs(self.dirs.lang, self.dirs.am.hmms, hclg)
        return self.dirs.large_graphs(self.store.graph("hcl.fst"))

    def read(self, with_graphs: bool = True) -> Profile:
        """Without its graphs it is quicker to read, and cannot decode."""
        return self.read_onto(self.dirs.base(self._graphs() if with_graphs else None))

    def read_onto(self, base: Base) -> Profile:
        """What it has learned, for a base with the same acoustic model and no fewer words."""
        index = self.store.index
        self.store.arrays_fault = partial(arrays_fault, base=base, version=index["version"])
        try:
            steps = [kind.load(self.store, base) for kind in STEPS]
            results = [_step_result(**entry) for entry in index["held_out"]]
            spellings = {str(word): str(own) for word, own in index.get("spellings", {}).items()}
            return Profile(
                base, steps, self.speakers, list(map(str, index["pool_speakers"])), results, spellings
            )
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            raise bad_file(self.index, f"an entry is missing or wrong ({error})", "Undo the edit") from None
