"""Prints the words that the vosk package hears, as a CTM: vosk_ctm.py MODEL WAV_SCP [GRAMMAR_JSON]

It is a program of its own, since vosk and kaldifst cannot share a process.
"""

import json
import sys
import wave
from collections.abc import Iterator

import vosk

CHUNK = 4000  # samples, as in Vosk's examples


def results(model: vosk.Model, path: str) -> Iterator[str]:
    with wave.open(path) as audio:
        recogniser = vosk.KaldiRecognizer(model, audio.getframerate(), *sys.argv[3:])
        recogniser.SetWords(True)
        while chunk := audio.readframes(CHUNK):
            if recogniser.AcceptWaveform(chunk):
                yield recogniser.Result()
    yield recogniser.FinalResult()


def main() -> None:
    vosk.SetLogLevel(-1)
    model = vosk.Model(sys.argv[1])
    with open(sys.argv[2], encoding="utf-8") as table:
        for utt, path in map(str.split, table):
            for result in results(model, path):
                for word in json.loads(result).get("result", ()):
                    times = f"{word['start']:.2f} {word['end'] - word['start']:.2f}"
                    print(utt, 1, times, word["word"], f"{min(word['conf'], 1.0):.6f}")


if __name__ == "__main__":
    main()
