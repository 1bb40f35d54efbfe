"""vosk-server's protocol and Wyoming, with their real clients, on SYNTHETIC speech."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import soxr
from websockets.exceptions import ConnectionClosed, InvalidStatus
from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.client import AsyncTcpClient
from wyoming.info import Describe, Info

import kaldi_ec
from demo_fixtures import VOSK
from published_model import RATE, clear_speaker
from serving import PATIENCE, Server, background, eventually, heard, say, send_audio, text_of, wav

MAX_CONNECTIONS = 4
VOSK_PORT = 2700  # vosk-transcriber knows no other
FIRST = say("THE CAT IS TAKING THE HAT")
SPEECH = np.concatenate([FIRST, background(4), say("THE DOG IS SEEING THE VAN")])
SPEECH_16K = soxr.resample(SPEECH, RATE, 16000)


def is_free(port):
    try:
        socket.create_server(("", port), family=socket.AF_INET).close()
        if socket.has_dualstack_ipv6():
            socket.create_server(("", port), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.fixture(scope="module")
def server():
    port = VOSK_PORT if is_free(VOSK_PORT) else 0
    with Server(VOSK, "--max-connections", MAX_CONNECTIONS, "--language", "en-GB", port=port) as running:
        yield running


@pytest.fixture(scope="module")
def recognizer():
    return kaldi_ec.Recognizer(VOSK)


def until_eof(client, content, **options):
    replies = send_audio(client, content, **options)
    client.send('{"eof" : 1}')
    return [*replies, *map(json.loads, client)]


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="vosk-transcriber needs ffmpeg")
def test_vosk_transcriber_gets_the_recognizers_words(server, recognizer, tmp_path):
    if server.port != VOSK_PORT:
        pytest.skip(f"port {VOSK_PORT} is taken")
    (tmp_path / "speech.wav").write_bytes(wav(SPEECH_16K, 16000))
    command = [Path(sys.executable).with_name("vosk-transcriber"), "--server"]
    command += ["--model", VOSK, "--input", tmp_path / "speech.wav", "--output", tmp_path / "words.txt"]
    subprocess.run(command, check=True, capture_output=True, env={**os.environ, "no_proxy": "*"})
    lines = (tmp_path / "words.txt").read_text().splitlines()
    assert len(lines) == 2 and " ".join(lines) == recognizer.transcribe(SPEECH_16K, 16000).text


def test_each_chunk_gets_one_reply_at_8000_hz_on_any_path(server, recognizer):
    with server.socket("any/path") as client:
        client.send(json.dumps({"config": {"model": "/no/such/model"}}))
        replies = until_eof(client, SPEECH.tobytes(), size=3001)
    words = [word for each in replies for word in each.get("result", [])]
    expected = recognizer.transcribe(SPEECH, RATE).words
    assert len(replies) == -(-SPEECH.nbytes // 3001) + 1 and any(each.get("partial") for each in replies)
    assert len(words) >= 10 and client.close_code == 1000
    assert [(w["word"], w["start"], w["end"]) for w in words] == [(w.word, w.start, w.end) for w in expected]


def test_a_wav_header_gives_the_rate(server, recognizer):
    with server.socket() as client:
        replies = until_eof(client, wav(SPEECH_16K, 16000))
    assert text_of(replies) == recognizer.transcribe(SPEECH_16K, 16000).text


def test_config_sets_phrases_words_and_alternatives(server):
    config = {"phrase_list": ["seven two", "five", "nine"], "words": 0, "max_alternatives": 2}
    with server.socket() as client:
        client.send(json.dumps({"config": config}))
        digits = until_eof(client, say("FIVE SEVEN TWO", clear_speaker()).tobytes())[-1]["alternatives"]
    with server.socket() as client:
        client.send(json.dumps({"config": {"phrase_list": ["six", "[unk]"]}}))
        assert heard(client, FIRST) == "[unk]"
    assert len(digits) <= 2 and digits[0].keys() == {"text", "confidence"}
    assert digits[0]["text"] == "FIVE SEVEN TWO"


@pytest.mark.parametrize(
    ("message", "code", "reason"),
    [
        ("hello", 1008, "no JSON object"),
        ('{"stop": 1}', 1008, "Unknown message"),
        ('{"config": {"sample_rate": "fast"}}', 1008, "sample_rate is not a number"),
        ('{"config": {"sample_rate": 16}}', 1008, "Give it in Hz"),
        ('{"config": {"phrase_list": [1]}}', 1008, "no list of strings"),
        (json.dumps({"config": {"phrase_list": ["ONE"] * 10_001}}), 1008, "over 10,000 words"),
        (bytes(2**20 + 1), 1009, ""),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_closes_its_connection_with_the_reason(server, message, code, reason):
    with server.socket() as client, pytest.raises(ConnectionClosed) as closed:
        client.send(message)
        client.recv(PATIENCE)
    assert closed.value.rcvd.code == code
    assert reason in str(closed.value)


def wyoming_reply(server, content):
    with socket.create_connection(("127.0.0.1", server.wyoming), PATIENCE) as client:
        client.sendall(content)
        return client.makefile("rb").read()


def test_connections_beyond_the_limit_are_refused_until_one_drops(server, recognizer):
    def connected():
        try:
            return stack.enter_context(server.socket())
        except InvalidStatus:
            return None

    with ExitStack() as stack:
        clients = [eventually(connected) for _ in range(MAX_CONNECTIONS)]
        with pytest.raises(InvalidStatus, match="503"):
            server.socket()
        assert b"limit of 4 connections" in wyoming_reply(server, b"")
        send_audio(clients[0], FIRST[:8000].tobytes())
        clients[0].socket.shutdown(socket.SHUT_RDWR)  # in the middle of an utterance
        assert heard(eventually(connected), FIRST) == recognizer.transcribe(FIRST, RATE).text


async def wyoming_events(server, *requests):
    """The reply to ``describe``, and to each request of (PCM, rate, channels), all on one connection."""
    async with AsyncTcpClient("127.0.0.1", server.wyoming) as client:
        await client.write_event(Describe().event())
        events = [await client.read_event()]
        for content, rate, channels in requests:
            await client.write_event(Transcribe(language="en").event())
            await client.write_event(AudioStart(rate, 2, channels).event())
            for start in range(0, len(content), 2048):
                await client.write_event(AudioChunk(rate, 2, channels, content[start : start + 2048]).event())
            await client.write_event(AudioStop().event())
            events.append(await client.read_event())
    return events


def test_the_wyoming_client_gets_the_recognizers_words(server, recognizer):
    stereo = np.column_stack([FIRST, np.zeros_like(FIRST)])
    requests = [(SPEECH_16K.tobytes(), 16000, 1), (stereo.tobytes(), RATE, 2), (b"", 16000, 1)]
    info, *transcripts = asyncio.run(wyoming_events(server, *requests))
    (program,) = Info.from_event(info).asr
    assert program.installed and program.models[0].installed and program.models[0].languages == ["en-GB"]
    expected = [recognizer.transcribe(SPEECH_16K, 16000).text, recognizer.transcribe(FIRST, RATE).text, ""]
    assert [Transcript.from_event(each).text for each in transcripts] == expected


def chunk_event(size, **audio_format):
    return json.dumps({"type": "audio-chunk", "data": audio_format, "payload_length": size}).encode() + b"\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[1]\n", b"no Wyoming event"),
        (chunk_event(2**30), b"Send smaller chunks"),
        (chunk_event(0, rate=16000, width=9, channels=1), b"missing or unknown"),
        (chunk_event(0, rate="x", width=2, channels=1), b"Give it in Hz"),
        (chunk_event(602_000, rate=1000, width=2, channels=1) + bytes(602_000), b"over 300 s"),
    ],
    ids=["no event", "too large", "width", "rate", "too long"],
)
def test_a_bad_wyoming_event_gets_an_error_event(server, content, message):
    reply = wyoming_reply(server, content)
    assert b'"type": "error"' in reply and message in reply


def test_a_port_that_is_taken_names_the_option(server, cli):
    assert "Give another with --port" in cli("serve", "--port", server.port, VOSK, ok=False).stderr
