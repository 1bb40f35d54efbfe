"""Prints the costs of streaming some files, as JSON: stream_costs.py MODEL WAV_SCP [SPEAKER OTHER_SPEAKER]

With speakers it runs kaldi-ec, and otherwise the vosk package. It is a program of its own, so that its
start and its memory are those of a user's program.
"""

import json
import sys
import time
import wave
from collections.abc import Callable
from itertools import product
from pathlib import Path

RATE = 16000
CHUNK = 8000  # bytes, as in Vosk's examples
NOUNS = ("light", "door", "window", "radio", "fan", "heater", "phone", "music", "screen", "alarm")
VERBS = ("open", "close", "start", "stop", "check", "lock", "move", "clean", "find", "show")


def megabytes(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def cpu(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def listen(begin: Callable[[], tuple[Callable[[bytes], object], Callable[[], object]]]) -> dict:
    """``begin`` gives a new stream's two functions: the one that takes audio, and the one that ends it."""
    costs: dict = {"ready": time.process_time(), "streams": 0.0, "delays": []}
    for line in Path(sys.argv[2]).read_text().splitlines():
        with wave.open(line.split()[1]) as audio:
            samples = audio.readframes(audio.getnframes())
        start = time.process_time()
        accept, finish = begin()
        for at in range(0, len(samples), CHUNK):
            last_chunk = time.process_time()
            accept(samples[at : at + CHUNK])
        finish()
        costs["delays"].append(time.process_time() - last_chunk)
        costs["streams"] += time.process_time() - start
    return costs | {"peak": megabytes("VmHWM")}


def by_vosk() -> dict:
    import vosk

    vosk.SetLogLevel(-1)
    model = vosk.Model(sys.argv[1])
    vosk.KaldiRecognizer(model, RATE)

    def begin():
        recogniser = vosk.KaldiRecognizer(model, RATE)
        recogniser.SetWords(True)
        return recogniser.AcceptWaveform, recogniser.FinalResult

    return listen(begin)


def by_kaldi_ec(speaker: str, other: str) -> dict:
    from kaldi_ec import Recognizer

    held = [Recognizer(sys.argv[1], speaker=speaker)]

    def begin():
        stream = held[0].stream(RATE)
        return stream.accept, stream.finish

    costs = listen(begin)
    before = megabytes("VmRSS")
    costs["speaker"] = cpu(lambda: held.append(Recognizer(sys.argv[1], speaker=other)))
    costs["speaker_mb"] = megabytes("VmRSS") - before
    for name, article in (("first_list", "the"), ("list", "my")):
        phrases = [f"{verb} {article} {noun}" for verb, noun in product(VERBS, NOUNS)]
        costs[name] = cpu(lambda phrases=phrases: Recognizer(sys.argv[1], speaker=speaker, phrases=phrases))
    return costs


if __name__ == "__main__":
    print(json.dumps(by_kaldi_ec(*sys.argv[3:]) if sys.argv[3:] else by_vosk()))
