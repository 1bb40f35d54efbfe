"""Transcripts that a recogniser wrote beside its recordings, which teach only once someone has checked them.

Beside ``NAME.txt`` is ``NAME.unchecked``, with the time that both were given and the words as recognised.
"""

import os
import time
from pathlib import Path

from kaldi_ec.formats.text import read_text

SUFFIX = ".unchecked"
NOT_CHECKED = f"not checked yet (correct its .txt, or if that is right, save it again or delete its {SUFFIX})"
_CLOCK_STEP = 2  # seconds, on the coarsest file systems


def write_unchecked(transcript: Path, text: str) -> None:
    """Raises FileExistsError if there is such a transcript already."""
    stamp = (int(time.time()) // _CLOCK_STEP - 2) * _CLOCK_STEP
    if os.path.lexists(transcript):
        raise FileExistsError(transcript)
    for path, content in ((transcript.with_suffix(SUFFIX), f"{stamp}\n{text}\n"), (transcript, f"{text}\n")):
        with open(path, "x", encoding="utf-8") as stream:
            stream.write(content)
        os.utime(path, (stamp, stamp))


def is_unchecked(transcript: Path) -> bool:
    """Whether it has the recogniser's words, and was not saved since. In a copy, only the words tell."""
    mark = transcript.with_suffix(SUFFIX)
    if not mark.is_file():
        return False
    stamp, *words = read_text(mark).split() or [""]
    has_times = stamp == str(int(mark.stat().st_mtime))
    is_saved_again = has_times and transcript.stat().st_mtime > mark.stat().st_mtime
    return read_text(transcript).split() == words and not is_saved_again
