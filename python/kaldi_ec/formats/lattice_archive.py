"""Lattice archives and decode dirs."""

import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Container, Iterator, Mapping
from pathlib import Path

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats import lattice_codec as codec
from kaldi_ec.formats.fst import MAGIC, CutShortError
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.objects import ArchiveWriter
from kaldi_ec.formats.text import GZIP_ERRORS, open_maybe_gzipped, read_text, require_file

DECODE_FILES = ("lat.*.gz", "text", "num_jobs")
MAX_LATTICE_BYTES = 512 << 20
_CHUNK = 1 << 20
_KEY = re.compile(rb"\s*([^\s\0]{1,1024})(?:[ \t]|(?=[\r\n]))(\0B)?")
_TEXT_END = re.compile(rb"\n[ \t\r]*\n")
_REMAKE = "Decode again, or copy the file again"


def _next_record(data: bytes, position: int, at_end: bool) -> tuple[str, int, int]:
    """The key of the record at ``position``, and where its lattice begins and ends.

    Raises CutShortError if more data is needed. ``at_end`` says that the file has no more.
    """
    match = _KEY.match(data, position)
    if not match:
        if len(data[position:].lstrip()) > 1024:
            raise ValueError("it does not begin with an utterance id")
        raise CutShortError
    key = match[1].decode("utf-8", "replace")
    begin = match.end()
    if len(data) < begin + 4 and not at_end:
        raise CutShortError
    if data.startswith(MAGIC[:1], begin):
        return key, begin, codec.binary_end(data, begin)
    if data[begin : begin + 1024].lstrip(b" \t\r")[:1] not in (b"\n", b""):
        raise ValueError(f"{key[:60]!r} is not followed by a lattice")
    end = _TEXT_END.search(data, begin)
    if not end:
        raise CutShortError
    return key, begin, end.end()


def _records(path: Path) -> Iterator[tuple[str, bytes, int]]:
    """Key, bytes and (in a text archive) line number of each lattice, reading a chunk at a time."""
    data = b""
    position = 0
    at_end = False
    line = 1
    which = "the first lattice"
    with open_maybe_gzipped(require_file(path)) as stream:
        while not at_end or data[position : position + 4096].strip():
            try:
                key, begin, end = _next_record(data, position, at_end)
            except CutShortError:
                if at_end:
                    raise bad_file(path, f"{which} is cut short", _REMAKE) from None
                if len(data) - position > MAX_LATTICE_BYTES:
                    problem = f"{which} is corrupt or over {MAX_LATTICE_BYTES >> 20} MB"
                    raise bad_file(path, problem, "Decode again, with a smaller --lattice-beam") from None
                try:
                    more = stream.read(min(max(_CHUNK, len(data) - position), 64 * _CHUNK))
                except GZIP_ERRORS:
                    raise bad_file(path, "the gzip data is cut short or corrupt", _REMAKE) from None
                data = data[position:] + more
                position = 0
                at_end = not more
                continue
            except ValueError as error:
                raise bad_file(path, f"cannot read {which}: {error}", _REMAKE) from None
            yield key, data[begin:end], line + data.count(b"\n", position, begin)
            if not data.startswith(MAGIC, begin):
                line += data.count(b"\n", position, end)
            position = end
            which = f"the lattice after {key}"


def _decode(path: Path, key: str, record: bytes, line: int) -> Lattice:
    try:
        return codec.decode_binary(record) if record.startswith(MAGIC) else codec.decode_text(record)
    except ValueError as error:
        where = line + error.line if isinstance(error, codec.TextLineError) else None
        raise bad_file(path, f"cannot read the lattice of {key}: {error}", _REMAKE, where) from None


def archive_paths(path: PathLike) -> list[Path]:
    """The archives of a decode dir, in job order; or the one archive that ``path`` is."""
    path = Path(path)
    if not path.is_dir():
        return [require_file(path, "Give a decode dir with lat.*.gz")]
    jobs = {}
    for entry in sorted(path.iterdir()):
        if match := re.fullmatch(r"lat\.([0-9]+)(\.gz)?", entry.name):
            jobs[int(match[1])] = entry
    if not jobs:
        raise bad_file(path, "holds no lat.*.gz", "Give a decode dir, such as exp/tri3/decode_dev")
    if not (path / "num_jobs").exists():
        return [jobs[job] for job in sorted(jobs)]
    stated = read_text(path / "num_jobs").strip()
    if not re.fullmatch("[1-9][0-9]{0,5}", stated):
        raise bad_file(path / "num_jobs", f"'{stated[:20]}' is not a number of jobs", "Fix or remove it", 1)
    fix = f"num_jobs says that there are {stated} archives: decode again"
    return [require_file(jobs.get(job, path / f"lat.{job}.gz"), fix) for job in range(1, int(stated) + 1)]


def is_archive(path: Path) -> bool:
    """Whether a file begins like a lattice archive, as opposed to a table of text."""
    try:
        with open_maybe_gzipped(path) as stream:
            head = stream.read(2048)
    except GZIP_ERRORS:
        return False
    return re.match(rb"\S+ (\0B)?" + re.escape(MAGIC) + rb"|\S+ ?\r?\n\d+\s+\d+\s+\d+\s", head) is not None


class Lattices(Mapping[str, Lattice]):
    """The lattices of a decode dir by utterance, in any order, without holding them in memory.

    The wanted records are unpacked once into a temporary file and parsed on each access.
    """

    def __init__(self, path: PathLike, wanted: Container[str] | None = None) -> None:
        self.path = Path(path)
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 (closed with this object)
        weakref.finalize(self, self._spool.close)
        self._index: dict[str, tuple[Path, int, int, int]] = {}  # archive, line, spool offset, size
        for archive in archive_paths(path):
            for key, record, line in _records(archive):
                if key in self._index:
                    problem = f"duplicate id {key}, also in {self._index[key][0].name}"
                    raise bad_file(archive, problem, "Remove archives left by an earlier decode")
                if wanted is None or key in wanted:
                    self._index[key] = (archive, line, self._spool.tell(), len(record))
                    self._spool.write(record)
        self._spool.flush()

    def __getitem__(self, key: str) -> Lattice:
        archive, line, offset, size = self._index[key]
        return _decode(archive, key, os.pread(self._spool.fileno(), size, offset), line)

    def __contains__(self, key: object) -> bool:
        return key in self._index

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)

    def error(self, key: str, problem: str, fix: str) -> KaldiEcError:
        return bad_file(self._index[key][0], f"the lattice of {key} {problem}", fix)


class LatticeWriter(ArchiveWriter):
    """Writes an archive of CompactLattices."""

    def __init__(self, path: Path, binary: bool = True) -> None:
        super().__init__(path, level=2)
        self._encode = codec.encode_binary if binary else codec.encode_text

    def write(self, key: str, lattice: Lattice) -> None:
        self.write_record(key, self._encode(lattice))


def finish_decode_dir(out: Path, num_jobs: int) -> None:
    """Join the jobs' ``text.N`` into ``text`` and write ``num_jobs``."""
    with open(out / "text", "wb") as text:
        for job in range(1, num_jobs + 1):
            with open(out / f"text.{job}", "rb") as part:
                shutil.copyfileobj(part, text)
            (out / f"text.{job}").unlink()
    (out / "num_jobs").write_text(f"{num_jobs}\n", encoding="utf-8")
