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
    """Yield ``items``, reporting how far the caller has got. Quick work reports nothing."""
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
    """Only their warnings are logged: for a stage that runs them many times, and sums up itself."""
    levels = {logger: logger.level for logger in map(logging.getLogger, modules)}
    for logger in levels:
        logger.setLevel(max(logging.WARNING, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
