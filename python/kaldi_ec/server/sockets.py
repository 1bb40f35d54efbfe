"""The websockets: vosk-server's protocol, and the page's own."""

import contextlib
import json
import logging
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Protocol

from aiohttp import WSCloseCode, WSMsgType, web

from kaldi_ec import KaldiEcError, Recognizer, Result
from kaldi_ec.live.results import joined_results
from kaldi_ec.server.engine import BusyError, Engine, Loaded
from kaldi_ec.server.limits import MAX_GRAMMAR_WORDS, MAX_MESSAGE_BYTES
from kaldi_ec.server.listener import Listener
from kaldi_ec.server.vosk_grammar import Grammar
from kaldi_ec.server.vosk_json import partial_json, result_json

log = logging.getLogger(__name__)

_DEFAULT_RATE = 8000  # as in vosk-server
_HEARTBEAT_SECONDS = 120.0
_MAX_REASON_BYTES = 123  # that a close frame can hold
_SEND_JSON = 'Send audio as binary, or {"config": {...}}, {"reset" : 1} or {"eof" : 1}'


class Conversation(Protocol):
    """One client's side of a protocol. It is called in a thread, with one message at a time."""

    is_over: bool

    def reply(self, message: str | bytes) -> str | None: ...


def _json_object(message: str) -> dict[str, Any]:
    try:
        content = json.loads(message)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise KaldiEcError(f"That is no JSON object. {_SEND_JSON}.")
    return content


def _number(config: dict[str, Any], name: str) -> int:
    try:
        return round(float(config[name]))
    except (TypeError, ValueError, OverflowError):
        raise KaldiEcError(f"{name} is not a number. Give one, or leave it out.") from None


class _ClientRecognizer:
    """Gives the recogniser for one client's grammar, with the profile now in use."""

    def __init__(self, engine: Engine) -> None:
        self.grammar: Grammar | None = None
        self._engine = engine
        self._last: tuple[Loaded, Grammar, Recognizer] | None = None  # others may push it out of the cache

    def __call__(self) -> Recognizer:
        loaded = self._engine.loaded
        if self.grammar is None:
            return loaded.recognizer
        if self._last is None or self._last[0] is not loaded or self._last[1] is not self.grammar:
            self._last = (loaded, self.grammar, loaded.grammars.recognizer(self.grammar))
        return self._last[2]


class VoskConversation:
    """``config`` gets no reply, and every other message exactly one."""

    def __init__(self, engine: Engine) -> None:
        self.is_over = False
        self._recognizer = _ClientRecognizer(engine)
        self._listener = Listener(self._recognizer, _DEFAULT_RATE)
        self._with_words = True
        self._max_alternatives = 0

    def reply(self, message: str | bytes) -> str | None:
        if isinstance(message, bytes):
            ended = self._listener.accept(message)
            return self._result(joined_results(ended)) if ended else partial_json(self._listener.partial)
        content = _json_object(message)
        if isinstance(content.get("config"), dict):
            self._configure(content["config"])
            return None
        if "eof" not in content and "reset" not in content:
            raise KaldiEcError(f"Unknown message. {_SEND_JSON}.")
        self.is_over = "eof" in content
        return self._result(self._listener.finish())

    def _result(self, result: Result) -> str:
        return result_json(result, self._with_words, self._max_alternatives)

    def _configure(self, config: dict[str, Any]) -> None:
        """``model`` is ignored: vosk-server loads that path, and no client may name a path here."""
        if "sample_rate" in config and (rate := _number(config, "sample_rate")) != self._listener.rate:
            self._listener = Listener(self._recognizer, rate)
        if "phrase_list" in config:
            self._recognizer.grammar = Grammar.of(config["phrase_list"] or [])
        grammar = self._recognizer.grammar
        if grammar and sum(map(len, grammar.phrases)) > MAX_GRAMMAR_WORDS:
            raise KaldiEcError(f"phrase_list has over {MAX_GRAMMAR_WORDS:,} words. Give fewer.")
        self._listener.unknown_word = grammar.unknown_word if grammar else None
        if "words" in config:
            self._with_words = bool(config["words"])
        if "max_alternatives" in config:
            self._max_alternatives = _number(config, "max_alternatives")


class PageConversation:
    """Takes ``{"rate": N}``, PCM and ``{"eof": 1}``. Unlike Vosk, it gives confidences with alternatives."""

    def __init__(self, engine: Engine) -> None:
        self.is_over = False
        self._recognizer = _ClientRecognizer(engine)
        self._listener: Listener | None = None

    def reply(self, message: str | bytes) -> str | None:
        if self._listener is None:
            content = _json_object(message) if isinstance(message, str) else {}
            self._listener = Listener(self._recognizer, content.get("rate", 0))
            return None
        if isinstance(message, bytes):
            ended = self._listener.accept(message)
        else:
            ended = [self._listener.finish()]
            self.is_over = True
        results = [asdict(each) for each in ended if each.words or each.rejected]
        progress = {"partial": self._listener.partial, "seconds": self._listener.seconds}
        return json.dumps({"results": results, "is_last": self.is_over, **progress})


async def converse(
    request: web.Request,
    engine: Engine,
    begin: Callable[[Engine], Conversation],
    open_sockets: set[web.WebSocketResponse],
) -> web.StreamResponse:
    """Serve one websocket. A bad message closes it, with the error as the reason."""
    # aiohttp refuses a message of exactly ``max_msg_size``.
    socket = web.WebSocketResponse(
        max_msg_size=MAX_MESSAGE_BYTES + 1, heartbeat=_HEARTBEAT_SECONDS, compress=False
    )
    try:
        with engine.connection(), contextlib.suppress(ConnectionError):
            await socket.prepare(request)
            open_sockets.add(socket)
            await _exchange(socket, engine, begin(engine))
    except BusyError as error:
        raise web.HTTPServiceUnavailable(text=str(error)) from None
    finally:
        open_sockets.discard(socket)
    return socket


async def _exchange(socket: web.WebSocketResponse, engine: Engine, conversation: Conversation) -> None:
    try:
        async for message in socket:
            if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                break
            if (reply := await engine.run(conversation.reply, message.data)) is not None:
                await socket.send_str(reply)
            if conversation.is_over:
                break
    except KaldiEcError as error:
        log.warning("A client was refused: %s", error)
        reason = str(error).encode("utf-8", "replace")[:_MAX_REASON_BYTES].decode(errors="ignore")
        await socket.close(code=WSCloseCode.POLICY_VIOLATION, message=reason.encode())
    await socket.close()
