"""The recogniser in use, and the threads that run it."""

import asyncio
import logging
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from kaldi_ec import KaldiEcError, Recognizer
from kaldi_ec.server import profiles
from kaldi_ec.server.home import Home
from kaldi_ec.server.settings import Settings
from kaldi_ec.server.vosk_grammar import Grammars

log = logging.getLogger(__name__)

T = TypeVar("T")

_WATCH_SECONDS = 1.0


class BusyError(KaldiEcError):
    pass


class _Choice(NamedTuple):
    """All that can change while the server runs, and that decides which recogniser it is."""

    am: Path
    identity: str | None
    only_commands: bool


class Loaded(NamedTuple):
    am: Path
    speaker: str | None  # as ``am`` knows them
    recognizer: Recognizer
    grammars: Grammars


class Engine:
    """``loaded`` is the home's profile if there is one, and else the model that was given.

    ``speaker`` is the name of the home's speaker.
    """

    def __init__(self, settings: Settings, home: Home | None, speaker: str | None) -> None:
        self._settings = settings
        self._home = home
        self._speaker = speaker
        self._threads = ThreadPoolExecutor(max(os.cpu_count() or 1, 2))
        self._num_connections = 0
        self._original: Recognizer | None = None
        self.changing = asyncio.Lock()  # held while the profile is replaced or loaded
        self.problem: str | None = None  # why the profile on disk is not the one in use
        self._choice = self._current_choice()
        try:
            self.loaded = self._load(self._choice)
        except KaldiEcError as error:
            if self._choice.am == settings.am:
                raise
            self._report(error)
            self.loaded = self._load(self._choice._replace(am=settings.am))

    @property
    def is_personal(self) -> bool:
        """Whether the home's profile is in use."""
        return self._home is not None and self.loaded.am == self._home.profile

    def _current_choice(self) -> _Choice:
        home = self._home
        am = home.profile if home and home.profile.exists() else self._settings.am
        return _Choice(am, profiles.identity(am), bool(home and home.only_commands))

    def _model_options(self, am: Path) -> dict[str, Any]:
        """With a home, the speaker may be someone who has not been learned yet."""
        is_known = self._home is None or self._speaker in profiles.speakers(am)
        return {
            "speaker": self._speaker if is_known else None,
            "lang": self._settings.lang if am == self._settings.am else None,
        }

    def _load(self, choice: _Choice) -> Loaded:
        settings = self._settings
        options = self._model_options(choice.am)
        phrases: Path | list[str] | None = settings.phrases
        dictate = settings.dictate
        if phrases is None and self._home and (commands := profiles.read_note(choice.am).commands):
            phrases = commands
            dictate = not choice.only_commands
        recognizer = Recognizer(
            choice.am, phrases=phrases, dictate=dictate, strictness=settings.strictness, **options
        )
        grammars = Grammars(choice.am, recognizer, settings.strictness, **options)
        return Loaded(choice.am, options["speaker"], recognizer, grammars)

    def _report(self, error: Exception) -> None:
        self.problem = str(error)
        log.warning("This profile is not used: %s", error)

    def original(self) -> Recognizer:
        """That of the model which was given, for comparison. It is loaded on first use."""
        am = self._settings.am
        self._original = self._original or Recognizer(am, dictate=True, **self._model_options(am))
        return self._original

    async def check(self, profile: Path) -> None:
        """Raises ``KaldiEcError`` if a profile could not be served."""
        await asyncio.to_thread(self._load, self._choice._replace(am=profile))

    async def refresh(self) -> None:
        """Load what is on disk, if that has changed. The caller holds ``changing``."""
        choice = self._current_choice()
        if choice == self._choice:
            return
        self._choice = choice
        try:
            self.loaded = await asyncio.to_thread(self._load, choice)
        except (KaldiEcError, OSError) as error:
            self._report(error)
        else:
            self.problem = None
            log.info("Now recognising with %s", choice.am)

    async def watch(self) -> None:
        """Take up a profile that another program has put in place."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            async with self.changing:
                await self.refresh()

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function that recognises. The search releases the GIL, so threads use every core."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, function, *arguments)

    @contextmanager
    def connection(self) -> Iterator[None]:
        """Counts a client that sends audio. Raises ``BusyError`` if there are too many."""
        if self._num_connections >= self._settings.max_connections:
            raise BusyError(
                f"The server has its limit of {self._num_connections} connections. "
                "Try again later, or start it with a higher --max-connections."
            )
        self._num_connections += 1
        try:
            yield
        finally:
            self._num_connections -= 1
