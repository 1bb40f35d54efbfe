"""Ends a program on SIGTERM through an exception, so that half-written outputs are removed."""

import signal
import sys
from typing import NoReturn


def _stop(*_: object) -> NoReturn:
    # A C extension may turn the exception into another, as numpy does while it is imported.
    sys.excepthook = lambda *_: None
    sys.unraisablehook = lambda _: None
    sys.exit(128 + signal.SIGTERM)


def stop_quietly_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, _stop)
