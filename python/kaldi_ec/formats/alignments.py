"""Alignment dirs: ``ali.*.gz``, a vector of transition-ids for each utterance."""

import gzip
import re
import struct
from collections.abc import Container, Iterator
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.text import GZIP_ERRORS, GZIP_MAGIC, require_file
from kaldi_ec.formats.transitions import TransitionModel

MAX_FRAMES = 10_000_000  # 27 hours in one utterance
_ITEM = np.dtype([("size", "i1"), ("value", "<i4")])  # Kaldi writes each integer after its size
_REMAKE = "Align again, or copy the file again"


def _key(stream: IO[bytes]) -> tuple[str, bool]:
    """The next id (empty at the end of the file), and whether its line ends with it."""
    key = bytearray()
    while (byte := stream.read(1)) and not (key and byte.isspace()):
        key += byte.strip()
        if len(key) > 1024 or byte == b"\0":
            raise ValueError("does not begin with an utterance id")
    if key and not byte:
        raise ValueError("is cut short")
    return key.decode("utf-8", "replace"), byte in b"\r\n"


def _vector(stream: IO[bytes]) -> np.ndarray:
    if (first := stream.read(1)) != b"\0":
        line = first if first == b"\n" else first + stream.readline(8 * MAX_FRAMES)
        if not line.endswith(b"\n"):
            raise ValueError("is cut short")
        if not all(field.isdigit() and len(field) < 10 for field in line.split()):
            raise ValueError("is not a list of transition-ids")
        return np.array(line.split(), np.int32)
    if len(head := stream.read(6)) < 6:
        raise ValueError("is cut short")
    mark, frames = struct.unpack("<2si", head)
    if mark != b"B\4" or not 0 <= frames <= MAX_FRAMES:
        raise ValueError(f"is not a list of at most {MAX_FRAMES} transition-ids")
    if len(body := stream.read(frames * _ITEM.itemsize)) < frames * _ITEM.itemsize:
        raise ValueError("is cut short")
    items = np.frombuffer(body, _ITEM)
    if (items["size"] != 4).any() or (items["value"] < 0).any():
        raise ValueError("is corrupt")
    return items["value"].astype(np.int32)


def _records(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    with open(path, "rb") as probe:
        zipped = probe.read(2) == GZIP_MAGIC
    which = "the first alignment"
    with cast(IO[bytes], gzip.open(path)) if zipped else open(path, "rb") as stream:
        while True:
            try:
                key, is_empty = _key(stream)
                if not key:
                    return
                tids = np.zeros(0, np.int32) if is_empty else _vector(stream)
            except GZIP_ERRORS:
                raise bad_file(path, "the gzip data is cut short or corrupt", _REMAKE) from None
            except ValueError as error:
                raise bad_file(path, f"{which} {error}", _REMAKE) from None
            yield key, tids
            which = f"the alignment after {key}"


def read_alignments(
    path: PathLike, wanted: Container[str] | None = None, model: TransitionModel | None = None
) -> Iterator[tuple[str, np.ndarray]]:
    """Utterance and transition-ids, in the order of an alignment dir or of one archive.

    With ``model``, ids that it does not have are an error.
    """
    path = Path(path)
    fix = "Give an alignment dir, as steps/align_si.sh or kaldi-ec align writes it"
    if path.is_dir():
        names = (re.fullmatch(r"ali\.([0-9]+)(\.gz)?", entry.name) for entry in path.iterdir())
        archives = [path / name for _, name in sorted((int(m[1]), m[0]) for m in names if m)]
        if not archives:
            raise bad_file(path, "holds no ali.*.gz", fix)
    else:
        archives = [path]
    seen: dict[str, Path] = {}
    for archive in archives:
        for key, tids in _records(require_file(archive, fix)):
            if key in seen:
                problem = f"duplicate id {key}, also in {seen[key].name}"
                raise bad_file(archive, problem, "Remove archives left by an earlier alignment")
            seen[key] = archive
            if wanted is None or key in wanted:
                if model is not None:
                    model.check_ids(tids, archive)
                yield key, tids


class AlignmentWriter:
    """Writes a binary archive of alignments, gzipped if its name ends in ``.gz``."""

    def __init__(self, path: Path) -> None:
        if path.suffix == ".gz":
            self._stream = cast(IO[bytes], gzip.GzipFile(path, "wb", compresslevel=6, mtime=0))
        else:
            self._stream = open(path, "wb")  # noqa: SIM115 (closed by __exit__)

    def write(self, key: str, tids: np.ndarray) -> None:
        items = np.empty(len(tids) + 1, _ITEM)
        items["size"], items["value"] = 4, np.append(len(tids), tids)
        self._stream.write(key.encode() + b" \0B" + items.tobytes())

    def __enter__(self) -> "AlignmentWriter":
        return self

    def __exit__(self, *_: Any) -> None:
        self._stream.close()
