"""Progress of long work: a bar on a terminal, plain lines in a log."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_CALLS = 1.0
_SURE_AFTER = 0.05  # the share of a job from which its own speed says how long the rest takes

# Takes the step in plain words, the share of the job that is done, and the seconds left if they are known.
Callback = Callable[[str, float, float | None], object]

_job = threading.local()


def _has_terminal() -> bool:
    return sys.stderr.isatty() and log.isEnabledFor(logging.INFO)


def _current() -> "JobProgress | None":
    return getattr(_job, "progress", None)


def progress(items: Collection[T], what: str) -> Iterator[T]:
    """Yields ``items``, and reports under the title ``what`` how many are done.

    Quick work is silent, and so is a part of a job that has a ``JobProgress``.
    """
    if _current() or getattr(_job, "is_silent", False):
        yield from items
    elif _has_terminal():
        from tqdm import tqdm

        yield from tqdm(items, desc=what, delay=1.0, leave=False)
    else:
        last = time.monotonic()
        for done, item in enumerate(items):
            if time.monotonic() - last > SECONDS_BETWEEN_LINES:
                log.info("%s: %d of %d", what, done, len(items))
                last = time.monotonic()
            yield item


def silence_thread() -> None:
    """For a thread that works on a part of what another reports on."""
    _job.is_silent = True


def begin_step(title: str) -> None:
    """Tells this thread's ``JobProgress``, or else the log."""
    if job := _current():
        job.begin(title)
    else:
        log.info("%s", title.capitalize())


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return (
        f", about {round(seconds / 60)} min left"
        if seconds > 90
        else f", about {5 * math.ceil(seconds / 5)} s left"
    )


class JobProgress:
    """One measure of a job of many steps. ``steps`` has their titles in order, with their usual costs.

    Steps may be skipped. Within one, progress is reckoned from how long the earlier ones took.
    """

    def __init__(self, steps: Mapping[str, float], callback: Callback | None) -> None:
        self.prefix = ""  # is put before each title
        self._costs = dict(steps)
        self._listeners = [callback] if callback else []
        self._lock = threading.Lock()
        self._started = self._step_started = self._last_line = time.monotonic()
        self._title = ""
        self._paid = 0.0  # the costs of the steps that are over
        self._cost = 0.0  # of the present one
        self._done = 0.0
        self._is_over = threading.Event()
        self._failure: BaseException | None = None

    def begin(self, title: str) -> None:
        """An exception of the callback's is raised here, and so ends the job."""
        title = self.prefix + title
        with self._lock:
            if self._failure:
                raise self._failure
            self._title = title.capitalize()
            if title in self._costs:
                titles = list(self._costs)
                self._paid += self._cost
                self._cost = self._costs[title]
                self._costs = {each: self._costs[each] for each in titles[titles.index(title) + 1 :]}
                self._step_started = time.monotonic()
            self._last_line = -math.inf
            self._report()

    def _report(self) -> None:
        now = time.monotonic()
        later = sum(self._costs.values())
        total = self._paid + self._cost + later
        in_step = now - self._step_started
        speed = (self._step_started - self._started) / self._paid if self._paid else 1.0  # seconds a cost
        share = -math.expm1(-1.5 * in_step / max(speed * self._cost, 1e-3))
        paid = self._paid + share * self._cost
        self._done = max(self._done, paid / total)
        left = (total - paid) * (now - self._started) / paid if self._paid > _SURE_AFTER * total else None
        for listener in self._listeners:
            listener(self._title, self._done, left)

    def _log(self, title: str, done: float, left: float | None) -> None:
        if time.monotonic() - self._last_line > SECONDS_BETWEEN_LINES:
            log.info("%s (%d%% done%s)", title, 100 * done, _time_left(left))
            self._last_line = time.monotonic()

    def _tick(self) -> None:
        while not self._is_over.wait(_SECONDS_BETWEEN_CALLS) and not self._failure:
            with self._lock:
                try:
                    self._report()
                except BaseException as error:
                    self._failure = error

    def _show_bar(self, stack: ExitStack) -> None:
        from tqdm import tqdm
        from tqdm.contrib.logging import logging_redirect_tqdm

        bar = stack.enter_context(
            tqdm(total=1.0, leave=False, bar_format="{percentage:3.0f}% |{bar:25}| {desc}")
        )
        if logging.getLogger("kaldi_ec").handlers:
            stack.enter_context(logging_redirect_tqdm([logging.getLogger("kaldi_ec")]))

        def show(title: str, done: float, left: float | None) -> None:
            bar.n = done
            bar.set_description_str(title + _time_left(left))

        self._listeners.append(show)

    @contextmanager
    def running(self) -> Iterator["JobProgress"]:
        """Reports about every second, from a thread of its own."""
        callbacks = list(self._listeners)
        ticker = threading.Thread(target=self._tick, daemon=True)
        with ExitStack() as stack:
            if _has_terminal():
                self._show_bar(stack)
            else:
                self._listeners.append(self._log)
            _job.progress = self
            ticker.start()
            try:
                yield self
            finally:
                _job.progress = None
                self._is_over.set()
                ticker.join()
        for callback in callbacks:
            callback("Done", 1.0, 0.0)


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
