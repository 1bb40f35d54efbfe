"""Runs ``kaldi-ec serve`` as a user does, and talks to it. The speech is SYNTHETIC."""

import http.client
import io
import json
import re
import subprocess
import sys
import tempfile
import time
import wave
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from websockets.sync.client import connect

from published_model import RATE, clear_speaker, synthesize

CHUNK = 4000  # bytes, as in Vosk's examples
UNUSUAL = replace(clear_speaker(), tract=0.78)  # the model mishears this voice, and can learn it
PATIENCE = 120  # seconds. A first run compiles the inner loops


class Server:
    """On free ports. Leaving the block stops it, and checks that it ended well and printed no traceback."""

    def __init__(self, *arguments, port=0):
        self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        command = [sys.executable, "-m", "kaldi_ec", "serve", "--port", port, "--wyoming", 0, *arguments]
        self.process = subprocess.Popen(
            list(map(str, command)), stdout=subprocess.PIPE, stderr=self._log, text=True
        )
        lines = [self.process.stdout.readline() for _ in range(4)]
        assert lines[-1], self.log
        self.printed_url = lines[0].split()[-1]
        self.port, _, self.wyoming = (int(re.search(r":(\d+)(/|$)", line)[1]) for line in lines[:3])
        self.url = f"http://127.0.0.1:{self.port}/"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        was_running = self.process.poll() is None
        self.process.terminate()
        status = self.process.wait(PATIENCE)
        self.process.stdout.close()
        assert "Traceback" not in self.log and (status == 0 or not was_running), self.log

    @property
    def log(self):
        self._log.seek(0)
        return self._log.read()

    def request(self, method, path, body=None, **headers):
        """The response, with its ``body`` read."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, named)
        response = connection.getresponse()
        response.body = response.read()
        connection.close()
        return response

    def api(self, method, path, body=None):
        response = self.request(method, f"/api/{path}", body)
        assert response.status == 200, response.body
        return json.loads(response.body)

    def add(self, samples, text):
        return self.api("POST", "recordings", upload(wav(samples), text))

    def learned(self):
        """The state once learning has ended."""
        return eventually(lambda: (now := self.api("GET", "state"))["learning"]["state"] != "running" and now)

    def socket(self, path="", **options):
        return connect(f"ws://127.0.0.1:{self.port}/{path}", proxy=None, **options)

    def children(self):
        found = []
        for thread in Path(f"/proc/{self.process.pid}/task").iterdir():
            with suppress(FileNotFoundError, ProcessLookupError):  # the thread has just ended
                found += map(int, (thread / "children").read_text().split())
        return found


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


def background(seconds):
    return np.random.default_rng(0).normal(0, 4, round(seconds * RATE)).astype("<i2")


def say(text, speaker=UNUSUAL, seed=0):
    rng = np.random.default_rng([seed, *text.encode()])
    return (synthesize.speak(text.upper().split(), speaker, rng) // 8).astype("<i2")


def sentences(count, seed):
    return [" ".join(words) for words in synthesize.sentences(count, np.random.default_rng(seed))]


def wav(samples, rate=RATE):
    content = io.BytesIO()
    with wave.open(content, "wb") as audio:
        audio.setparams((1, 2, rate, 0, "NONE", ""))
        audio.writeframes(samples.astype("<i2").tobytes())
    return content.getvalue()


def upload(content, text):
    return json.dumps({"text": text}).encode() + b"\n" + content


def send_audio(socket, content, size=CHUNK):
    """The reply to each chunk."""
    replies = []
    for start in range(0, len(content), size):
        socket.send(content[start : start + size])
        replies.append(json.loads(socket.recv(PATIENCE)))
    return replies


def text_of(replies):
    return " ".join(each["text"] for each in replies if each.get("text"))


def heard(socket, samples):
    """The words of one utterance. The connection stays open."""
    replies = send_audio(socket, samples.tobytes())
    socket.send('{"reset" : 1}')
    return text_of([*replies, json.loads(socket.recv(PATIENCE))])
