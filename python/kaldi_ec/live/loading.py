"""Loads a model or a profile once, for all the recognisers of a process that use it at the same time."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable
from pathlib import Path

from kaldi_ec.errors import PathLike
from kaldi_ec.models.vosk.folder import is_vosk
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.profile_dir import INDEX
from kaldi_ec.profile.source import ProfileSource

_DEPTH = 3  # of the folders in a profile or a Vosk model


def _remove(scratch: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child's parent still needs the files
        shutil.rmtree(scratch, ignore_errors=True)


class Loaded:
    """The arguments are those of ``ProfileSource``. What that writes lasts as long as this does."""

    def __init__(
        self,
        path: PathLike,
        lang: PathLike | None,
        mfcc_config: PathLike | None,
        lm_weight: float | None,
        for_phrases: bool,
    ) -> None:
        scratch = tempfile.mkdtemp(prefix="kaldi-ec.")
        weakref.finalize(self, _remove, scratch, os.getpid())
        self.source = ProfileSource(path, lang, mfcc_config, lm_weight, scratch, for_phrases)
        self.profile = self.source.read()
        self._params: weakref.WeakValueDictionary[str | None, SpeakerParams] = weakref.WeakValueDictionary()

    def params(self, speaker: str | None) -> SpeakerParams:
        """They are not read again while another recogniser holds them."""
        if (found := self._params.get(speaker)) is None:
            self._params[speaker] = found = self.profile.params(speaker)
        return found


_in_use: weakref.WeakValueDictionary[Hashable, Loaded] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _stamps(folder: Path) -> Hashable:
    """Changes if any file is replaced or written to."""
    files = (each for depth in range(1, _DEPTH + 1) for each in folder.glob("/".join("*" * depth)))
    found = [(each, each.stat()) for each in files if each.is_file()]
    return frozenset((each, own.st_ino, own.st_size, own.st_ctime_ns) for each, own in found)


def loaded(
    path: PathLike,
    lang: PathLike | None,
    mfcc_config: PathLike | None,
    lm_weight: float | None,
    for_phrases: bool,
) -> Loaded:
    """A profile or a Vosk folder is shared with whoever holds it, unless its files have changed since."""
    folder = Path(path).absolute()
    is_profile = (folder / INDEX).is_file()
    if (
        lang is not None
        or mfcc_config is not None
        or not (is_profile or (folder.is_dir() and is_vosk(folder)))
    ):
        return Loaded(path, lang, mfcc_config, lm_weight, for_phrases)
    has_hclg = any(folder.glob("**/HCLG.fst")) if for_phrases and not is_profile else False
    key = (_stamps(folder), repr(lm_weight), has_hclg)
    with _lock:
        if (found := _in_use.get(key)) is None:
            _in_use[key] = found = Loaded(path, None, None, lm_weight, for_phrases)
        return found
