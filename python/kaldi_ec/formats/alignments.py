"""Alignment dirs: ``ali.*.gz``, a vector of transition-ids for each utterance."""

import re
import struct
from collections.abc import Container, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.objects import ArchiveWriter
from kaldi_ec.formats.text import GZIP_ERRORS, open_maybe_gzipped, require_file
from kaldi_ec.formats.transitions import TransitionModel

MAX_FRAMES = 10_000_000  # 27 hours in one utterance
_ITEM = np.dtype([("size", "i1"), ("value", "<i4")])  # Kaldi writes each integer after its size
_REMAKE = "Align again, or copy the file again"


def _read_key(stream: IO[bytes]) -> tuple[str, bool]:
    """The next utterance id (empty at the end of the file), and whether its line has nothing after it."""
    key = bytearray()
    while (byte := stream.read(1)) and not (key and byte.isspace()):
        key += byte.strip()
        if len(key) > 1024 or byte == b"\0":
            raise ValueError("does not begin with an utterance id")
    if key and not byte:
        raise ValueError("is cut short")
    return key.decode("utf-8", "replace"), byte in b"\r\n"


def _read_tids(stream: IO[bytes]) -> np.ndarray:
    first = stream.read(1)
    if first != b"\0":  # the record is text
        line = first if first == b"\n" else first + stream.readline(8 * MAX_FRAMES)
        if not line.endswith(b"\n"):
            raise ValueError("is cut short")
        if not all(field.isdigit() and len(field) < 10 for field in line.split()):
            raise ValueError("is not a list of transition-ids")
        return np.array(line.split(), np.int32)
    head = stream.read(6)
    if len(head) < 6:
        raise ValueError("is cut short")
    mark, frames = struct.unpack("<2si", head)
    if mark != b"B\4" or not 0 <= frames <= MAX_FRAMES:
        raise ValueError(f"is not a list of at most {MAX_FRAMES} transition-ids")
    body = stream.read(frames * _ITEM.itemsize)
    if len(body) < frames * _ITEM.itemsize:
        raise ValueError("is cut short")
    items = np.frombuffer(body, _ITEM)
    if (items["size"] != 4).any() or (items["value"] < 0).any():
        raise ValueError("is corrupt")
    return items["value"].astype(np.int32)


def _records(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    which = "the first alignment"
    with open_maybe_gzipped(path) as stream:
        while True:
            try:
                key, is_empty = _read_key(stream)
                if not key:
                    return
                tids = np.zeros(0, np.int32) if is_empty else _read_tids(stream)
            except GZIP_ERRORS:
                raise bad_file(path, "the gzip data is cut short or corrupt", _REMAKE) from None
            except ValueError as error:
                raise bad_file(path, f"{which} {error}", _REMAKE) from None
            yield key, tids
            which = f"the alignment after {key}"


def read_alignments(
    path: PathLike, wanted: Container[str] | None = None, model: TransitionModel | None = None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yields (utterance, transition-ids) from an alignment dir or from one archive, in the stored order.

    Only ``wanted`` utterances are given, if that is set. A transition-id that ``model`` lacks is an error.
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


class AlignmentWriter(ArchiveWriter):
    """Writes a binary archive of alignments."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, level=6)

    def write(self, key: str, tids: np.ndarray) -> None:
        items = np.empty(len(tids) + 1, _ITEM)
        items["size"] = 4
        items["value"] = np.append(len(tids), tids)
        self.write_record(key, b"\0B" + items.tobytes())
