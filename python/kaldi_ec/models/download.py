"""Finds the folder of a model or a profile in what was downloaded: a zip, or the folders around it."""

import logging
import lzma
import math
import shutil
import zipfile
import zlib
from functools import cache
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.jobs.manifest import MANIFEST
from kaldi_ec.jobs.scratch import lasting_temp_dir

log = logging.getLogger(__name__)

_MARKS = ("final.mdl", "tree", "am", "profile.yaml")  # a model's or a profile's own folder has one of these
_MAX_DEPTH = 3
_OTHER_ARCHIVES = (".tar", ".gz", ".tgz", ".bz2", ".xz", ".7z", ".rar")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeDecodeError)


def unwrapped(path: PathLike) -> Path:
    """What is in a zip, or in a folder that holds just one other. Any other path is returned as it is."""
    path = Path(path)
    if _is_zip(path):
        status = path.stat()
        path = _unpacked(path.absolute(), status.st_size, status.st_mtime_ns)
    inner = path
    for _ in range(_MAX_DEPTH + 1):
        if _is_marked(inner):
            return inner
        entries = _entries(inner)
        if len(entries) != 1:
            break
        inner = entries[0]
    return path


def model_folder(path: PathLike) -> Path:
    """As ``unwrapped``, but other files may lie beside the model. Several models are an error."""
    top = unwrapped(path)
    if top.is_file() and top.suffix.lower() in _OTHER_ARCHIVES:
        raise bad_file(
            path, "is an archive, and only a zip is read as it is", "Unpack it, and give the folder"
        )
    level = [top]
    for _ in range(_MAX_DEPTH + 1):
        marked = [each for each in level if _is_marked(each)]
        # What kaldi-ec has written beside a downloaded model does not hide it.
        found = [each for each in marked if not (each / MANIFEST).exists()] or marked
        if len(found) > 1:
            names = examples([str(each.relative_to(top)) for each in found])
            fix = "Give one of them" if top == Path(path) else "Unpack it, and give one of them"
            raise bad_file(path, f"holds several models ({names})", fix)
        if found:
            return found[0]
        level = [entry for each in level for entry in _entries(each) if entry.is_dir()]
    return top


def model_option(path: PathLike | None) -> Path | None:
    """What ``--model`` names: a model file as it is, or else the folder that has ``final.mdl``."""
    if path is None:
        return None
    folder = model_folder(path)
    return (
        folder / "am"
        if (folder / "am/final.mdl").exists() and not (folder / "final.mdl").exists()
        else folder
    )


def _is_marked(folder: Path) -> bool:
    try:
        return any((folder / name).exists() for name in _MARKS)
    except PermissionError:
        return False


def _entries(folder: Path) -> list[Path]:
    """Without what file managers add. Empty for anything but a readable folder."""
    try:
        return [entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX"))]
    except OSError:
        return []


def _is_zip(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as stream:
        return stream.read(4) == b"PK\3\4" or path.suffix.lower() == ".zip"


@cache
def _unpacked(path: Path, size: int, modified: int) -> Path:
    """Unpack a zip into a temporary folder of its name: once, unless ``size`` or ``modified`` changes."""
    out = lasting_temp_dir() / path.name
    out.mkdir()
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            needed = sum(member.file_size for member in members)
            if needed > shutil.disk_usage(out).free:
                problem = (
                    f"takes {math.ceil(needed / 1e6)} MB unpacked, and {out.parent.parent} has less free"
                )
                raise bad_file(path, problem, "Unpack it elsewhere and give the folder, or set $TMPDIR")
            log.info("Unpacking %s for this run. Unpack it yourself to save that time", path.name)
            for member in members:
                member.filename = member.filename.replace("\\", "/")  # as some Windows tools write them
                archive.extract(member, out)
    except _ZIP_ERRORS:
        raise bad_file(path, "is not a whole zip", "Download or copy it again") from None
    except RuntimeError:
        problem = "has a password, or a compression that Python lacks"
        raise bad_file(path, problem, "Unpack it, and give the folder") from None
    return out
