"""Progress of long work: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 10.0


def progress(items: Collection[T], what: str) -> Iterator[T]:
    """Yields ``items``, and reports under the title ``what`` how many are done. Quick work is silent."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from tqdm import tqdm

        yield from tqdm(items, desc=what, delay=1.0, leave=False)
        return
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d", what, done, len(items))
            last = time.monotonic()
        yield item


@contextmanager
def quietly(*modules: str) -> Iterator[None]:
    """Logs only the warnings of the named modules, for a stage that calls them often and sums up itself."""
    levels = {logger: logger.level for logger in map(logging.getLogger, modules)}
    for logger in levels:
        logger.setLevel(max(logging.WARNING, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
