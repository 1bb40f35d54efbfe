"""The one exception that users see."""

import os
from collections.abc import Collection
from logging import Logger

PathLike = str | os.PathLike[str]


class KaldiEcError(Exception):
    """Bad input or a failed stage. The message names the file, the line and the way out."""


def bad_file(path: PathLike, problem: str, fix: str, line: int | None = None) -> KaldiEcError:
    """Build the usual message: ``path:line: problem. fix.``"""
    where = f"{path}:{line}" if line else f"{path}"
    return KaldiEcError(f"{where}: {problem}. {fix}.")


def examples(items: Collection[str], most: int = 5) -> str:
    """The first ``most`` items in sorted order, joined by commas, for use in a message."""
    return ", ".join(sorted(items)[:most]) + (", ..." if len(items) > most else "")


def warn_count(log: Logger, items: Collection[str], what: str) -> None:
    """Logs "<count> <what> (<examples>)" once, in place of a warning for each item. Silent if empty."""
    if items:
        log.warning("%d %s (%s)", len(items), what, examples(items))
