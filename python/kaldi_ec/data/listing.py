"""What the files under a folder are: recordings, transcripts, or something that must be named."""

import os
import re
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_ec.formats.compressed import PROBE_BYTES
from kaldi_ec.formats.sound_file import SOUND_SUFFIXES, encoding_of
from kaldi_ec.formats.text import read_text

_NOT_AUDIO_NAMES = (
    ".txt .lab .textgrid .csv .tsv .json .jsonl .pdf .doc .docx .odt .rtf .jpg .jpeg .png .gif .heic .avif "
    ".ico .db .ini .lnk .pyc .fst .mdl .ark .mat .npy .npz .ie .dubm .stats .occs .alimdl .gz .xz "
    ".unchecked"
)
_NOT_AUDIO = frozenset(_NOT_AUDIO_NAMES.split())
_RAW_AUDIO = (".raw", ".pcm", ".sln", ".ul", ".al", ".gsm", ".vox")
_SCRIPT_FILES = ("wav.scp", "feats.scp", "cmvn.scp")
_COMMAND = re.compile(r"\|(:[0-9]+)?(\[[^\n]*\])?[^\S\n]*$", re.MULTILINE)


@dataclass
class Listing:
    recordings: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)  # plainly not audio
    passed_over: dict[Path, str] = field(default_factory=dict)  # with a reason that follows "FILE is"

    def add(self, path: Path, is_hidden: bool) -> None:
        suffix = path.suffix.lower()
        if is_hidden:
            if suffix in SOUND_SUFFIXES and not path.name.startswith(
                "._"
            ):  # those are macOS's notes on files
                self.passed_over[path] = "hidden"
        elif suffix in _NOT_AUDIO:
            self.others.append(path)
        elif not os.path.isfile(path):
            self.passed_over[path] = "not a plain file" if os.path.exists(path) else "a link to nothing"
        elif suffix in SOUND_SUFFIXES:
            self.recordings.append(path)
        else:
            self._add_by_content(path)

    def _add_by_content(self, path: Path) -> None:
        try:
            with open(path, "rb") as stream:
                head = stream.read(PROBE_BYTES)
            is_audio = encoding_of(head, is_whole=True) != "unknown"
        except OSError as error:
            self.passed_over[path] = f"not readable ({error.strerror})"
            return
        except ValueError:  # a WAV file with a bad header, which reading it will name
            is_audio = True
        if is_audio:
            self.recordings.append(path)
        elif path.suffix.lower() in _RAW_AUDIO:
            self.passed_over[path] = "audio with no header to give its rate, so convert it to WAV"
        elif head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0B")) or not re.search(rb"[\0-\x08]", head):
            self.others.append(path)
        else:
            self.passed_over[path] = "in no known audio format"


def list_folder(folder: Path) -> Listing:
    """Links are followed, but no folder is entered twice, nor any that holds ``folder``."""
    listing = Listing()
    above = set(folder.resolve().parents)
    seen = set()
    # Links wait until all real folders are done, so that a recording goes by its own path.
    waiting = deque([(folder, False)])
    while waiting:
        directory, is_hidden = waiting.popleft()
        real = directory.resolve()
        if real in seen or real in above:
            if not is_hidden:
                listing.passed_over[directory] = "a link to a folder that is read already, or holds this one"
            continue
        seen.add(real)
        try:
            paths = sorted(directory.iterdir())
        except OSError as error:
            listing.passed_over[directory] = f"not readable ({error.strerror})"
            continue
        for path in paths:
            hides = is_hidden or path.name.startswith(".")
            if not os.path.isdir(path):
                listing.add(path, hides)
            elif hides:
                waiting += [] if path.is_symlink() else [(path, True)]
            elif path.is_symlink():
                waiting.append((path, False))
            else:
                waiting.appendleft((path, False))
    listing.recordings.sort()
    return listing


def scripts_with_commands(folder: Path) -> list[Path]:
    """The folder's ``scp`` files in which an entry is a shell command."""
    paths = (folder / name for name in _SCRIPT_FILES)
    return [path for path in paths if path.is_file() and _COMMAND.search(read_text(path))]


def is_data_dir(folder: Path) -> bool:
    """Whether the folder is read as a Kaldi data dir, and not as a folder of recordings.

    One that holds recordings may have come from anyone. So it is a data dir only if it has all that one
    needs, and no command to run.
    """
    has = {name for name in ("utt2spk", "wav.scp", "feats.scp") if (folder / name).exists()}
    if not has & {"utt2spk", "wav.scp"}:
        return False
    if "utt2spk" in has and len(has) > 1 and not scripts_with_commands(folder):
        return True
    listing = list_folder(folder)
    return not listing.recordings and not any(
        path.suffix.lower() in SOUND_SUFFIXES for path in listing.passed_over
    )
