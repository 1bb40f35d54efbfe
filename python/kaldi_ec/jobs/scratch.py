"""Temporary folders for files that are read for as long as the process lives."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path


def lasting_temp_dir() -> Path:
    """A new private folder in ``$TMPDIR``, which is removed when this process exits."""
    path = Path(tempfile.mkdtemp(prefix="kaldi-ec."))
    atexit.register(_remove, path, os.getpid())
    return path


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child inherits the handler, and its parent still needs the files
        shutil.rmtree(path, ignore_errors=True)


@cache
def lasting_text_file(name: str, text: str) -> Path:
    """A temporary file of this name and content, to stand for one that a model lacks."""
    path = lasting_temp_dir() / name
    path.write_text(text, encoding="utf-8")
    return path
