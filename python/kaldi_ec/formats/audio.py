"""The audio of a data dir: ``wav.scp`` (files, archive offsets or commands) and ``segments``."""

import io
import logging
import os
import re
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.sound_file import GIVE_AUDIO, joined_blocks, read_blocks
from kaldi_ec.formats.text import parse_number, read_map, require_file
from kaldi_ec.formats.wav import Wave

log = logging.getLogger(__name__)

MAX_OVERSHOOT = 0.5  # seconds by which a segment may outlast its recording, as in extract-segments
_MAX_WARNINGS = 10
_CONVERT = f"{GIVE_AUDIO}, or a command that converts it, such as 'sox FILE -t wav -b 16 - |'"


def _output_of(command: str) -> bytes:
    done = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        stderr = " ".join(done.stderr.decode("utf-8", "replace").split())[-300:]
        raise OSError(f"ended with status {done.returncode}" + (f" ({stderr})" if stderr else ""))
    return done.stdout


def _read_source(source: str) -> bytes:
    """The bytes of a ``wav.scp`` entry: a command, ``archive:offset``, or a path that may be in quotes."""
    if source.endswith("|"):
        return _output_of(source[:-1])
    if not Path(source).exists():
        if match := re.fullmatch(r"(.+):([0-9]{1,18})", source):  # a record of wav-copy's archive
            with open(match[1], "rb") as stream:
                stream.seek(int(match[2]))
                head = stream.read(8)
                left = max(Path(match[1]).stat().st_size - stream.tell(), 0)
                return head + stream.read(min(int.from_bytes(head[4:], "little"), left))
        if len(source) > 2 and source[0] == source[-1] and source[0] in "\"'":
            source = source[1:-1]
    return Path(source).read_bytes()


class Audio(Mapping[str, Wave]):
    """A data dir's audio by utterance. Only the latest recording is held in memory.

    As in Kaldi, relative paths start from the working directory, an entry that ends in ``|`` is
    run by the shell, and the first channel is taken unless ``segments`` names another.
    """

    def __init__(self, data_dir: PathLike) -> None:
        fix = "This stage needs the audio: lines of 'utterance path/to/audio.wav'"
        self.path = require_file(Path(data_dir) / "wav.scp", fix)
        self._sources = read_map(self.path)
        self._segments_path = self.path.with_name("segments")
        self._segments = read_map(self._segments_path) if self._segments_path.exists() else None
        self._utterances = self._sources if self._segments is None else self._segments
        self._last_recording: tuple[str, np.ndarray, int] | None = None
        self._warned: set[str] = set()

    def __iter__(self) -> Iterator[str]:
        return iter(self._utterances)

    def __len__(self) -> int:
        return len(self._utterances)

    def __contains__(self, utt: object) -> bool:
        return utt in self._utterances

    def __getitem__(self, utt: str) -> Wave:
        """Raises KaldiEcError, not KeyError, for an utterance that is not listed."""
        if utt not in self:
            table = self.path if self._segments is None else self._segments_path
            raise bad_file(table, f"has no line for {utt}", "Add it, or run utils/fix_data_dir.sh")
        if self._segments is None:
            samples, rate = self._recording(utt)
            return Wave(samples[:, 0].copy(), rate)
        line, rest = self._segments[utt]
        return self._segment(rest.split(), line)

    def whole_file(self, utt: str) -> Path | None:
        """The utterance's path, if it is a whole file: not a segment, a command or part of an archive."""
        source = self._sources[utt][1] if self._segments is None and utt in self else ""
        return Path(source) if os.path.isfile(source) else None

    def error(self, utt: str, problem: str, fix: str) -> KaldiEcError:
        """An error about the audio of ``utt``, placed at its line of ``wav.scp``."""
        recording = utt if self._segments is None else self._segments[utt][1].split()[0]
        return bad_file(self.path, f"the audio of {utt} {problem}", fix, self._sources[recording][0])

    def _warn(self, message: str) -> None:
        if message not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(message)
            if len(self._warned) == _MAX_WARNINGS:
                message += "; more such faults are not named"
            log.warning("%s", message)

    def _segment(self, fields: list[str], line: int) -> Wave:
        path = self._segments_path
        if len(fields) not in (3, 4):
            raise bad_file(path, "expected 'utterance recording start end'", "Fix the line", line)
        start, end, channel = (parse_number(field, path, line) for field in [*fields[1:], "0"][:3])
        if fields[0] not in self._sources:
            raise bad_file(path, f"the recording {fields[0]} is not in {self.path}", "Add it there", line)
        samples, rate = self._recording(fields[0])
        length = len(samples) / rate
        end = length if end == -1 else end
        if not 0 <= start <= min(end, length) or end > length + MAX_OVERSHOOT:
            problem = f"{start:g} to {end:g} s is not a part of {fields[0]}, which lasts {length:.2f} s"
            self._warn(f"{path}:{line}: {problem}, and is skipped")
            return Wave(np.zeros(0, np.float32), rate)
        if channel not in range(samples.shape[1]):
            raise bad_file(path, f"{fields[0]} has no channel {channel:g}", "Count channels from 0", line)
        return Wave(samples[int(start * rate + 0.5) : int(end * rate + 0.5), int(channel)].copy(), rate)

    def _recording(self, name: str) -> tuple[np.ndarray, int]:
        if self._last_recording is None or self._last_recording[0] != name:
            line, source = self._sources[name]
            if not source:
                raise bad_file(self.path, f"{name} has no audio", "Add a path after the id", line)
            where = f"{self.path}:{line}: '{source}'"
            try:
                stream = io.BytesIO(_read_source(source))
                samples, rate = joined_blocks(
                    read_blocks(stream, lambda fault: self._warn(f"{where} {fault}"))
                )
            except OSError as error:
                problem = f"cannot read '{source}': {error.strerror or error}"
                fix = "Check it; relative paths start from the working directory"
                raise bad_file(self.path, problem, fix, line) from None
            except ValueError as error:
                raise bad_file(self.path, f"'{source}' {error}", _CONVERT, line) from None
            self._last_recording = (name, samples, rate)
        return self._last_recording[1:]
