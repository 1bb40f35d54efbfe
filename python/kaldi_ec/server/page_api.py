"""What the page asks of the server. It is private to the page, and may change with it."""

import asyncio
import json
from pathlib import Path
from typing import Any

from aiohttp import web

import kaldi_ec
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.formats.text import read_text
from kaldi_ec.progress import quietly
from kaldi_ec.server import limits, profiles
from kaldi_ec.server.engine import Engine
from kaldi_ec.server.home import LISTS, Home
from kaldi_ec.server.learning import EXPORT_NAME, Learning
from kaldi_ec.server.recordings import Recording, Recordings
from kaldi_ec.server.settings import Settings
from kaldi_ec.server.takes import decoded, fault_of

_NUM_PROMPTS = 40
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; sandbox"


def _too_large(most: int) -> web.HTTPException:
    return web.HTTPRequestEntityTooLarge(most, text=f"That is over the limit of {most >> 20} MB. Send less.")


async def _body(request: web.Request, most: int) -> bytes:
    """A body that says it is too large is refused unread."""
    if (request.content_length or 0) > most:
        raise _too_large(most)
    body = bytearray()
    async for chunk in request.content.iter_any():
        body += chunk
        if len(body) > most:
            raise _too_large(most)
    return bytes(body)


def _fields(body: bytes, **types: type) -> dict[str, Any]:
    """A JSON object that has these fields."""
    try:
        content = json.loads(body)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or not all(isinstance(content.get(n), t) for n, t in types.items()):
        raise KaldiEcError(f"The request is malformed. Send a JSON object with {', '.join(types)}.")
    return content


def _described(recording: Recording) -> dict[str, Any]:
    return {
        "id": recording.id,
        "name": recording.path.name,
        "text": recording.text,
        "seconds": recording.seconds,
        "fault": recording.fault,
    }


def basic_state(settings: Settings) -> dict[str, Any]:
    """All of the state that a server without a home has."""
    return {
        "has_home": settings.home is not None,
        "model": settings.am.resolve().name,
        "max_take_seconds": limits.MAX_UTTERANCE_SECONDS,
        "max_upload_bytes": limits.MAX_UPLOAD_BYTES,
    }


class HomeApi:
    """The handlers that need a home. Each returns JSON, or raises ``KaldiEcError``."""

    def __init__(self, settings: Settings, home: Home, recordings: Recordings, engine: Engine) -> None:
        self._settings = settings
        self._home = home
        self._recordings = recordings
        self._engine = engine
        self.learning = Learning(settings, home, recordings, engine)
        self._uploading = asyncio.Semaphore(2)  # bounds the memory that uploads take
        self._prompting = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        recording = "/api/recordings/{id:[0-9a-f]+}"
        return [
            web.get("/api/state", self.state),
            web.get("/api/prompts", self.prompts),
            web.post("/api/check", self.check),
            web.get("/api/recordings", self.recordings),
            web.post("/api/recordings", self.add_recording),
            web.get(recording, self.audio),
            web.put(recording, self.set_text),
            web.delete(recording, self.delete_recording),
            web.get("/api/words", self.words),
            web.put("/api/words", self.set_words),
            web.post("/api/learn", self.learn),
            web.delete("/api/learn", self.cancel),
            web.post("/api/back", self.go_back),
            web.post("/api/original", self.original_words),
            web.post("/api/export", self.prepare_export),
            web.get("/api/export", self.export),
            web.get("/report", self.report),
        ]

    async def state(self, _: web.Request) -> web.Response:
        recordings = await asyncio.to_thread(self._recordings.all)
        transcripts = {each.path.stem: each.text for each in recordings}
        home = self._home
        async with self._engine.changing:
            await self._engine.refresh()
            has_profile = self._engine.is_personal and not self._engine.problem
            learned_from = profiles.read_note(home.profile).inputs
            state = {
                "profile": profiles.summary(home.profile, transcripts) if has_profile else None,
                "has_previous": home.previous.exists(),
                "problem": self._engine.problem,
                "learning": self.learning.status,
                "count": sum(bool(each.text) for each in recordings),
                "seconds": sum(each.seconds for each in recordings if each.text),
                "can_learn": self.learning.can_learn(recordings),
                "is_up_to_date": learned_from == self.learning.inputs_digest(recordings),
            }
        return web.json_response({**basic_state(self._settings), **state})

    async def prompts(self, _: web.Request) -> web.Response:
        async with self._prompting:
            return web.json_response(await asyncio.to_thread(self._prompts))

    def _prompts(self) -> list[str]:
        """New words, the takes that commands need, and then sentences: the person's own, or everyday ones."""
        files = self.learning.list_files()
        said = {word.casefold() for each in self._recordings.all() for word in each.text.split()}
        entries = [line.split() for line in self._home.read_list("words").splitlines()]
        found = [entry[0] for entry in entries if entry and entry[0].casefold() not in said]
        sources: list[dict[str, Path]] = [
            {name: files[name]} for name in ("phrases", "text") if name in files
        ]
        errors = []
        for source in [*sources, {}]:
            if len(found) >= _NUM_PROMPTS:
                break
            try:
                found += self._prompts_from(source)
            except KaldiEcError as error:
                errors.append(error)
        if errors and not found:
            raise errors[0]
        return found

    def _prompts_from(self, source: dict[str, Any]) -> list[str]:
        am = self._engine.loaded.am
        with quietly("kaldi_ec.stages.prompts", "kaldi_ec.stages.prompt_inputs"):
            return kaldi_ec.prompts(
                am,
                count=_NUM_PROMPTS,
                speaker=self._recordings.speaker
                if self._recordings.is_named
                else self._engine.loaded.speaker,
                lang=self._settings.lang if am == self._settings.am else None,
                recorded=self._home.recordings,
                **source,
            )

    async def check(self, request: web.Request) -> web.Response:
        """The fault of a take that is not to be saved."""
        async with self._uploading:
            body = await _body(request, limits.MAX_UPLOAD_BYTES)
            fault = await asyncio.to_thread(lambda: fault_of(decoded(body, limits.MAX_UTTERANCE_SECONDS)))
        return web.json_response({"fault": fault})

    async def original_words(self, request: web.Request) -> web.Response:
        """What the model that was given hears in a take."""

        def transcribe(body: bytes) -> str:
            audio = decoded(body, limits.MAX_UTTERANCE_SECONDS)
            return self._engine.original().transcribe(*audio).text

        async with self._uploading:
            text = await asyncio.to_thread(transcribe, await _body(request, limits.MAX_UPLOAD_BYTES))
        return web.json_response({"text": text})

    async def recordings(self, _: web.Request) -> web.Response:
        return web.json_response([_described(each) for each in await asyncio.to_thread(self._recordings.all)])

    async def add_recording(self, request: web.Request) -> web.Response:
        """The body is a line of JSON with the transcript, and then the audio file."""
        async with self._uploading:
            head, _, audio = (await _body(request, limits.MAX_UPLOAD_BYTES)).partition(b"\n")
            if len(head) > limits.MAX_TEXT_BYTES:
                raise _too_large(limits.MAX_TEXT_BYTES)
            added = await asyncio.to_thread(self._recordings.add, audio, _fields(head, text=str)["text"])
        return web.json_response(_described(added) if added else {"id": None, "fault": "silent"})

    async def audio(self, request: web.Request) -> web.Response:
        wav = await asyncio.to_thread(self._recordings.wav, request.match_info["id"])
        return web.Response(body=wav, content_type="audio/wav")

    async def set_text(self, request: web.Request) -> web.Response:
        text = _fields(await _body(request, limits.MAX_TEXT_BYTES), text=str)["text"]
        changed = await asyncio.to_thread(self._recordings.set_text, request.match_info["id"], text)
        return web.json_response(_described(changed))

    async def delete_recording(self, request: web.Request) -> web.Response:
        await asyncio.to_thread(self._recordings.delete, request.match_info["id"])
        return web.json_response({})

    async def words(self, _: web.Request) -> web.Response:
        """With ``--phrases``, the commands are that file's, and the page cannot change them."""
        content: dict[str, Any] = {name: self._home.read_list(name) for name in LISTS}
        content["only_commands"] = self._home.only_commands
        content["are_phrases_fixed"] = self._settings.phrases is not None
        if self._settings.phrases:
            content["phrases"] = read_text(self._settings.phrases)
            content["only_commands"] = not self._settings.dictate
        return web.json_response(content)

    async def set_words(self, request: web.Request) -> web.Response:
        body = await _body(request, limits.MAX_TEXT_BYTES)
        content = _fields(body, words=str, phrases=str, text=str, only_commands=bool)
        if self._settings.phrases is None:
            await asyncio.to_thread(_check_commands, content["phrases"])
            self._home.write_list("phrases", content["phrases"])
            self._home.only_commands = content["only_commands"]
        self._home.write_list("words", content["words"])
        self._home.write_list("text", content["text"])
        return await self.state(request)

    async def learn(self, request: web.Request) -> web.Response:
        await self.learning.start()
        return await self.state(request)

    async def cancel(self, request: web.Request) -> web.Response:
        await self.learning.cancel()
        return await self.state(request)

    async def go_back(self, request: web.Request) -> web.Response:
        await self.learning.go_back()
        return await self.state(request)

    async def prepare_export(self, _: web.Request) -> web.Response:
        return web.json_response({"bytes": (await self.learning.exported()).stat().st_size})

    async def export(self, _: web.Request) -> web.StreamResponse:
        headers = {"Content-Disposition": f'attachment; filename="{EXPORT_NAME}"'}
        return web.FileResponse(await self.learning.exported(), headers=headers)

    async def report(self, _: web.Request) -> web.StreamResponse:
        path = self._home.profile / "report.html"
        if not path.is_file():
            raise web.HTTPNotFound(text="There is no report yet. Learn first.")
        headers = {"Content-Security-Policy": _REPORT_POLICY}
        return web.Response(
            body=path.read_bytes(), content_type="text/html", charset="utf-8", headers=headers
        )


def _check_commands(text: str) -> None:
    """Raises ``KaldiEcError`` for a faulty template, long before learning would."""
    for line in filter(str.strip, text.splitlines()):
        Phrase(line.strip()).sentences(())
