"""``kaldi-ec serve`` on loopback: how soon results come under load, and its memory over many connections."""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import aiohttp
import numpy as np
import soxr

from common import parser, print_table, run_parts
from kaldi_ec.formats.audio import Audio

RATE = 16000
CHUNK_BYTES = 4000  # as in Vosk's examples
CHUNK_SECONDS = CHUNK_BYTES / 2 / RATE
PROMPT_SECONDS = 0.5  # a final result within this time is prompt
CONNECTIONS_AT_ONCE = 4
SHORT_BYTES = 4 * RATE  # two seconds, for each of the many connections


class Server(NamedTuple):
    url: str
    pid: int

    def megabytes(self) -> float:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 2**20

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def running(arguments: argparse.Namespace) -> Iterator[Server]:
    command = [sys.executable, "-m", "kaldi_ec", "serve", "--port", "0", arguments.model]
    command += ["--speaker", arguments.speaker] if arguments.speaker else []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            if not (line := process.stdout.readline()):
                sys.exit("The server did not start.")
            yield Server(line.split()[-1], process.pid)
        finally:
            process.terminate()


def utterances(arguments: argparse.Namespace) -> list[bytes]:
    """As PCM, shuffled. With --speaker, those whose ids begin with that name."""
    audio = Audio(arguments.data)
    waves = [audio[utt] for utt in audio if utt.startswith(arguments.speaker or "")]
    np.random.default_rng(0).shuffle(waves)
    resampled = (soxr.resample(each.samples, each.rate, RATE) for each in waves)
    return [samples.clip(-32768, 32767).astype("<i2").tobytes() for samples in resampled]


async def speak(
    session: aiohttp.ClientSession, url: str, pcm: bytes, is_paced: bool = False, drops: bool = False
) -> list[float]:
    """One connection. Returns the delay of each final result, from when its last audio was spoken.

    A paced client that falls behind does not slow its speaker down, so a backlog counts in full.
    """
    delays = []
    async with session.ws_connect(url) as socket:
        await socket.send_json({"config": {"sample_rate": RATE}})
        due = time.perf_counter()
        for start in range(0, len(pcm), CHUNK_BYTES):
            due += CHUNK_SECONDS
            if is_paced:
                await asyncio.sleep(due - time.perf_counter())
            await socket.send_bytes(pcm[start : start + CHUNK_BYTES])
            if drops and start >= len(pcm) // 2:
                socket.get_extra_info("socket").shutdown(2)
                return []
            if "text" in json.loads(await socket.receive_str()):
                delays.append(time.perf_counter() - due)
        await socket.send_str('{"eof" : 1}')
        assert "text" in json.loads(await socket.receive_str())
        return [*delays, time.perf_counter() - due]


def latency(arguments: argparse.Namespace) -> None:
    """Each stream speaks one utterance after another in real time, with a connection for each."""
    speech = utterances(arguments)
    delays: list[float] = []
    spoken: list[float] = []
    queue = cycle(speech)

    async def stream(session: aiohttp.ClientSession, url: str, number: int) -> None:
        await asyncio.sleep(number / arguments.streams)
        end = time.perf_counter() + arguments.seconds
        while time.perf_counter() < end:
            pcm = next(queue)
            delays.extend(await speak(session, url, pcm, is_paced=True))
            spoken.append(len(pcm) / 2 / RATE)

    async def run(server: Server) -> float:
        async with aiohttp.ClientSession() as session:
            await speak(session, server.url, speech[0])  # compiles what the first result needs
            before = server.cpu_seconds()
            await asyncio.gather(*(stream(session, server.url, each) for each in range(arguments.streams)))
            return server.cpu_seconds() - before

    with running(arguments) as server:
        cpu = asyncio.run(run(server))
    median, most = np.percentile(delays, [50, 95]).tolist()
    prompt = 100 * float(np.mean(np.array(delays) <= PROMPT_SECONDS))
    print_table(
        [
            "streams",
            "final results",
            "median, s",
            "95%, s",
            f"% within {PROMPT_SECONDS} s",
            "CPU s a second of audio",
        ],
        [[arguments.streams, len(delays), median, most, prompt, f"{cpu / sum(spoken):.3f}"]],
    )


def memory(arguments: argparse.Namespace) -> None:
    """Every third client is cut off in the middle of its utterance."""
    clients = enumerate(cycle(pcm[:SHORT_BYTES] for pcm in utterances(arguments)))
    step = max(arguments.connections // 10, 1)

    async def connect_in_turn(session: aiohttp.ClientSession, url: str, batch: Iterator) -> None:
        for number, pcm in batch:
            await speak(session, url, pcm, drops=number % 3 == 2)

    async def run(server: Server) -> list[list[float]]:
        rows = [[0, server.megabytes()]]
        async with aiohttp.ClientSession() as session:
            for count in range(step, arguments.connections + 1, step):
                batch = islice(clients, step)
                await asyncio.gather(
                    *(connect_in_turn(session, server.url, batch) for _ in range(CONNECTIONS_AT_ONCE))
                )
                rows.append([count, server.megabytes()])
        return rows

    with running(arguments) as server:
        print_table(["connections", "resident MB"], asyncio.run(run(server)))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--model", required=True, help="a Vosk model, or a profile")
    options.add_argument("--data", required=True, help="a data dir of speech")
    options.add_argument("--speaker", help="the profile's speaker, whose utterances alone are used")
    options.add_argument("--streams", type=int, default=16)
    options.add_argument("--seconds", type=float, default=60, help="that each stream speaks for")
    options.add_argument("--connections", type=int, default=1000)
    run_parts(options, (latency, memory))


if __name__ == "__main__":
    main()
