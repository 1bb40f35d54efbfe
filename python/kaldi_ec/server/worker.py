"""The process that learns or exports: ``python -m kaldi_ec.server.worker``.

It reads its job as a line of JSON, and prints a line of JSON for each report of progress and for an error.
It ends when its input closes, so that it never outlives the server.
"""

import json
import logging
import os
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

import kaldi_ec
from kaldi_ec.jobs.stopping import stop_quietly_on_sigterm

_NICENESS = 10  # recognition goes on meanwhile, and comes first
_TIDYING_SECONDS = 5


def _tell(**event: Any) -> None:
    print(json.dumps(event), flush=True)


def _tell_progress(step: str, done: float, seconds_left: float | None) -> None:
    _tell(step=step, done=done, seconds_left=seconds_left)


def learn(**options: Any) -> None:
    kaldi_ec.personalize(**options, progress=_tell_progress)


def export(archive: str, **options: Any) -> None:
    """``archive`` is the zip to write, with the model in a folder of the same name."""
    folder = Path(archive).with_suffix("")
    kaldi_ec.export(out=folder, **options)
    shutil.make_archive(str(folder), "zip", folder.parent, folder.name)
    shutil.rmtree(folder)


def _stop_with_server() -> None:
    os.read(sys.stdin.fileno(), 1)
    while True:  # the signal's exception is lost if it comes during a finalizer
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_TIDYING_SECONDS)


def main() -> None:
    if not (line := sys.stdin.readline()):  # the server has ended already
        return
    job = json.loads(line)
    os.nice(_NICENESS)
    stop_quietly_on_sigterm()
    threading.Thread(target=_stop_with_server, daemon=True).start()
    logging.basicConfig(format="kaldi-ec: %(levelname)s: %(message)s")
    logging.getLogger("kaldi_ec").setLevel(logging.INFO)
    try:
        if job["task"] == "learn":
            learn(**job["options"])
        else:
            export(**job["options"])
    except (kaldi_ec.KaldiEcError, OSError) as error:
        _tell(error=str(error))
    except MemoryError:
        _tell(error="The computer ran out of memory. Close other programs, and try again.")
    else:
        return
    sys.exit(1)


if __name__ == "__main__":
    main()
