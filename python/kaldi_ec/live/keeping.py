"""``transcribe --keep``: each utterance as a recording, with its words beside it for someone to check."""

import contextlib
import itertools
import os
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np

from kaldi_ec.data.unconfirmed import write_unchecked
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.sound_file import read_sound, write_sound
from kaldi_ec.formats.wav import Wave
from kaldi_ec.jobs.manifest import is_output
from kaldi_ec.live.results import Result

_HELD_SECONDS = 180.0  # longer than any utterance
_LEAD = 2.0  # seconds before the first word, which may hold one that was missed
_TAIL = 0.6  # seconds after the last: less than the pause that ends an utterance
_LONGEST_REJECTED = 20.0  # seconds


def checked_keep_dir(keep: PathLike, spared: Iterable[PathLike | None]) -> Path:
    """Makes it. It must not be within any of ``spared``, which are the command's inputs and its output."""
    folder = Path(keep)
    for other in filter(None, spared):
        if folder.resolve().is_relative_to(Path(other).resolve()):
            raise bad_file(keep, f"is within {other}", "Give --keep a folder of its own")
    if folder.exists() and (not folder.is_dir() or is_output(folder)):
        raise bad_file(keep, "is no folder of recordings", "Give --keep a folder of its own")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _file_name(name: str) -> str:
    return "".join(
        each if each.isalnum() or each in "-_" else quote(each, safe="").replace(".", "%2E") for each in name
    )[:100]


def _has_same_sound(kept: Path, new: Path) -> bool:
    """The samples are compared and not the bytes, as libsndfile writes the time into the header."""
    if not kept.is_file():
        return False
    try:
        first, second = read_sound(kept), read_sound(new)
    except ValueError:
        return False
    return first.rate == second.rate and np.array_equal(first.samples, second.samples)


class Keeper:
    """Saves one speaker's utterances in ``folder``, or its subfolder ``speaker``. Nothing is replaced."""

    def __init__(self, folder: Path, speaker: str | None) -> None:
        self._folder = folder / _file_name(speaker) if speaker else folder

    def save(self, name: str, waves: Iterable[Wave], result: Result) -> None:
        """A recording that is kept already stays as it is, with any correction."""
        pieces = list(waves)
        if not pieces or not (result.words or result.rejected):
            return
        self._folder.mkdir(exist_ok=True)
        stem = _file_name(name)
        with tempfile.TemporaryDirectory(prefix=".", dir=self._folder) as scratch:
            wave = Wave(np.concatenate([each.samples for each in pieces]), pieces[0].rate)
            write_sound(unfinished := Path(scratch, "partial"), wave)
            for number in itertools.count(1):
                path = self._folder / (f"{stem}.wav" if number == 1 else f"{stem}_{number}.wav")
                if _has_same_sound(path, unfinished):
                    return
                with contextlib.suppress(FileExistsError):
                    if not os.path.lexists(path):
                        write_unchecked(path.with_suffix(".txt"), result.text)
                        unfinished.rename(path)
                        return

    def stream(self, name: str | None) -> "KeptStream":
        """For a long recording, or with no name for what is heard now."""
        return KeptStream(self, name or time.strftime("%Y-%m-%d_%H-%M-%S"))


class KeptStream:
    """Holds the latest audio that goes by, and cuts the utterances out of it."""

    def __init__(self, keeper: Keeper, name: str) -> None:
        self._keeper = keeper
        self._name = name
        self._held: deque[tuple[float, Wave]] = deque()  # each with the seconds at which it begins
        self._seconds = 0.0
        self._cut = 0.0  # the seconds at which the last utterance ended
        self._count = 0

    def passing(self, waves: Iterable[Wave]) -> Iterator[Wave]:
        """The same audio a second at a time, so that an utterance ends near where the audio stands."""
        for samples, rate in waves:
            for at in range(0, len(samples), rate):
                wave = Wave(samples[at : at + rate], rate)
                self._held.append((self._seconds, wave))
                self._seconds += len(wave.samples) / rate
                while self._held[0][0] < self._seconds - _HELD_SECONDS:
                    self._held.popleft()
                yield wave

    def save(self, result: Result) -> None:
        """``result`` is of the utterance that has just ended."""
        begin = self._seconds - _LONGEST_REJECTED
        end = self._seconds
        if result.words:
            begin = (result.words[0].start or 0.0) - _LEAD
            end = min((result.words[-1].end or 0.0) + _TAIL, end)
        begin = max(begin, min(self._cut, begin + _LEAD))
        pieces = []
        for start, (samples, rate) in self._held:
            first, last = (max(round((each - start) * rate), 0) for each in (begin, end))
            pieces += [Wave(samples[first:last], rate)] if len(samples[first:last]) else []
        self._cut = end
        self._count += 1
        self._keeper.save(f"{self._name}-{self._count:04}", pieces, result)
