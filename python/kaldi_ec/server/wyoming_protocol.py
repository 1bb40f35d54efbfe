"""Wyoming, the protocol of Home Assistant's speech-to-text services."""

import asyncio
import contextlib
import logging
from typing import cast

from wyoming.asr import Transcript
from wyoming.audio import AudioChunk, AudioChunkConverter, AudioStart, AudioStop
from wyoming.error import Error
from wyoming.event import Event, async_read_event, async_write_event
from wyoming.info import AsrModel, AsrProgram, Attribution, Describe, Info
from wyoming.ping import Ping, Pong

import kaldi_ec
from kaldi_ec import KaldiEcError, Result
from kaldi_ec.live.results import joined_results
from kaldi_ec.server.engine import Engine
from kaldi_ec.server.limits import MAX_IDLE_SECONDS, MAX_MESSAGE_BYTES, MAX_UTTERANCE_SECONDS
from kaldi_ec.server.listener import Listener

log = logging.getLogger(__name__)

_NAME = "kaldi-ec"
_SEND_PCM = "Send whole samples of 1 to 4 bytes, in one or two channels, at one rate"


class _BoundedReader:
    """The ``wyoming`` package would read as many bytes as an event's header asks for."""

    def __init__(self, reader: asyncio.StreamReader) -> None:
        self._reader = reader
        self.readline = reader.readline

    async def readexactly(self, count: int) -> bytes:
        if count > MAX_MESSAGE_BYTES:
            raise KaldiEcError(f"An event has over {MAX_MESSAGE_BYTES:,} bytes. Send smaller chunks.")
        return await self._reader.readexactly(count)


def _info(language: str) -> Info:
    about = {
        "name": _NAME,
        "attribution": Attribution(_NAME, ""),
        "installed": True,
        "description": "Speech recognition that is fitted to one speaker",
        "version": kaldi_ec.__version__,
    }
    model = AsrModel(**about, languages=[language])  # type: ignore[arg-type]
    return Info(asr=[AsrProgram(**about, models=[model])])  # type: ignore[arg-type]


def _chunk(event: Event) -> AudioChunk:
    """As 16-bit mono."""
    width = event.data.get("width")
    channels = event.data.get("channels")
    is_pcm = type(width) is type(channels) is int and width in (1, 2, 3, 4) and channels in (1, 2)
    if not is_pcm or "rate" not in event.data:
        raise KaldiEcError(f"The format of an audio chunk is missing or unknown. {_SEND_PCM}.")
    chunk = AudioChunk.from_event(event)
    if (chunk.width, chunk.channels) != (2, 1) and len(chunk.audio) % (chunk.width * chunk.channels):
        raise KaldiEcError(f"An audio chunk ends within a sample. {_SEND_PCM}.")
    return AudioChunkConverter(width=2, channels=1).convert(chunk)


class _Request:
    """The audio up to ``audio-stop``. One recogniser hears all of it."""

    def __init__(self, engine: Engine, rate: int) -> None:
        recognizer = engine.loaded.recognizer
        self._rate = rate
        self._listener = Listener(lambda: recognizer, rate)
        self._ended: list[Result] = []

    def accept(self, chunk: AudioChunk) -> None:
        if chunk.rate != self._rate:
            raise KaldiEcError(f"The sample rate changed within a request. {_SEND_PCM}.")
        if self._listener.seconds + len(chunk.audio) / 2 / self._rate > MAX_UTTERANCE_SECONDS:
            raise KaldiEcError(f"The audio lasts over {MAX_UTTERANCE_SECONDS} s. Send audio-stop sooner.")
        self._ended += self._listener.accept(chunk.audio)

    def text(self) -> str:
        return joined_results([*self._ended, self._listener.finish()]).text


class WyomingService:
    """``handle`` serves one connection, which may make any number of requests."""

    def __init__(self, engine: Engine, language: str) -> None:
        self._engine = engine
        self._info = _info(language).event()
        self._writers: set[asyncio.StreamWriter] = set()

    def disconnect_all(self) -> None:
        for writer in self._writers:
            writer.close()

    async def handle(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writers.add(writer)
        try:
            with contextlib.suppress(ConnectionError, asyncio.IncompleteReadError, asyncio.TimeoutError):
                try:
                    with self._engine.connection():
                        await self._exchange(reader, writer)
                except KaldiEcError as error:
                    log.warning("A Wyoming client was refused: %s", error)
                    await async_write_event(Error(str(error)).event(), writer)
        finally:
            self._writers.discard(writer)
            writer.close()

    async def _exchange(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        request = None
        while event := await _next_event(reader):
            if Describe.is_type(event.type):
                await async_write_event(self._info, writer)
            elif Ping.is_type(event.type):
                await async_write_event(Pong(event.data.get("text")).event(), writer)
            elif AudioStart.is_type(event.type):
                request = None
            elif AudioChunk.is_type(event.type):
                chunk = _chunk(event)
                request = request or _Request(self._engine, chunk.rate)
                await self._engine.run(request.accept, chunk)
            elif AudioStop.is_type(event.type):
                text = await self._engine.run(request.text) if request else ""
                request = None
                await async_write_event(Transcript(text).event(), writer)


async def _next_event(reader: asyncio.StreamReader) -> Event | None:
    """None at the end, or after a line that is no JSON."""
    bounded = cast(asyncio.StreamReader, _BoundedReader(reader))
    problem = "That is no Wyoming event. Send a JSON object with a type on each line."
    try:
        event = await asyncio.wait_for(async_read_event(bounded), MAX_IDLE_SECONDS)
    except (KeyError, TypeError, AttributeError, RecursionError):
        raise KaldiEcError(problem) from None
    if event and not isinstance(event.data, dict):
        raise KaldiEcError(problem)
    return event
