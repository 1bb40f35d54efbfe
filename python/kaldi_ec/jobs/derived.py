"""The user's cache of what is slow to derive from a model. Processes map its arrays, and so share them.

It is in ``$KALDI_EC_CACHE``, or else ``kaldi-ec`` in ``$XDG_CACHE_HOME`` or ``~/.cache``. Nothing in it is
needed: an entry that is missing or cut short is made again, in a temporary folder if need be.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path

import numpy as np

from kaldi_ec.jobs.scratch import lasting_temp_dir

_SIZES = "sizes.json"
_ENTRY = re.compile(r"[a-z]+-[0-9a-f]{32}(\.\w+)?")  # with a suffix, it is still being made
_KEPT_ENTRIES = 12
_KEPT_SECONDS = 24 * 3600  # one that was used since is never removed, as a process may be about to read it
_DERIVING_CODE = ("formats", "graph", "models", "search/composition.py")

_temporary: dict[str, Path] = {}


def cache_home() -> Path:
    if given := os.environ.get("KALDI_EC_CACHE"):
        return Path(given)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "kaldi-ec")


def file_pieces(path: Path) -> Iterable[bytes]:
    with open(path, "rb") as stream:
        yield from iter(lambda: stream.read(1 << 20), b"")


@cache
def _code_digest() -> bytes:
    package = Path(__file__).parents[1]
    files = (each for name in _DERIVING_CODE for each in (package / name, *(package / name).rglob("*.py")))
    return hashlib.sha256(b"".join(each.read_bytes() for each in sorted(files) if each.is_file())).digest()


def content_key(contents: Iterable[bytes | Path]) -> str:
    """A hash of all that an entry is derived from, and of the code that derives it."""
    digest = hashlib.sha1(_code_digest(), usedforsecurity=False)  # the quickest, for tens of megabytes
    for each in contents:
        for piece in file_pieces(each) if isinstance(each, Path) else (each,):
            digest.update(b"%d " % len(piece))
            digest.update(piece)
    return digest.hexdigest()[:32]


def _sizes(folder: Path) -> dict[str, int]:
    files = (each for each in folder.rglob("*") if each.is_file() and each.name != _SIZES)
    return {each.relative_to(folder).as_posix(): each.stat().st_size for each in files}


def _is_whole(entry: Path) -> bool:
    """And the user's own: its arrays are trusted."""
    try:
        return entry.stat().st_uid == os.getuid() and json.loads((entry / _SIZES).read_bytes()) == _sizes(
            entry
        )
    except (OSError, ValueError):
        return False


def _remove_unused(home: Path) -> None:
    entries = [(each.stat().st_mtime, each) for each in home.iterdir() if _ENTRY.fullmatch(each.name)]
    for rank, (used, entry) in enumerate(sorted(entries, reverse=True)):
        if (rank >= _KEPT_ENTRIES or entry.suffix) and used < time.time() - _KEPT_SECONDS:
            shutil.rmtree(entry, ignore_errors=True)


def _add(entry: Path, make: Callable[[Path], None]) -> None:
    entry.parent.mkdir(0o700, parents=True, exist_ok=True)
    _remove_unused(entry.parent)
    with tempfile.TemporaryDirectory(prefix=f"{entry.name}.", dir=entry.parent) as scratch:
        unfinished = Path(scratch, "entry")
        unfinished.mkdir(0o700)
        make(unfinished)
        (unfinished / _SIZES).write_text(json.dumps(_sizes(unfinished)), encoding="utf-8")
        if not _is_whole(entry):  # else another process was quicker
            shutil.rmtree(entry, ignore_errors=True)
            unfinished.rename(entry)


def derived_dir(kind: str, key: str, make: Callable[[Path], None]) -> Path:
    """The entry of that ``content_key``. If there is none, ``make`` fills an empty folder."""
    entry = cache_home().absolute() / f"{kind}-{key}"
    if entry.name in _temporary:
        return _temporary[entry.name]
    with contextlib.suppress(OSError):
        if not _is_whole(entry):
            _add(entry, make)
        os.utime(entry)
    if _is_whole(entry):
        return entry
    make(folder := lasting_temp_dir())
    return _temporary.setdefault(entry.name, folder)


def write_arrays(folder: Path, arrays: Mapping[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)


def mapped_arrays(folder: Path) -> dict[str, np.ndarray]:
    """They are copied on writing. Read-only arrays would have each kernel compiled a second time."""
    return {path.stem: np.asarray(np.load(path, mmap_mode="c")) for path in folder.glob("*.npy")}
