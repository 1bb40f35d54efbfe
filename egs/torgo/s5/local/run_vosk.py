#!/usr/bin/env python3
"""Print the words that the vosk package hears, as a Kaldi text file: run_vosk.py MODEL <wav.scp"""

import json
import sys
import wave

import vosk

CHUNK = 4000  # samples


def words(model: vosk.Model, path: str) -> list[str]:
    results = []
    with wave.open(path) as audio:
        recogniser = vosk.KaldiRecognizer(model, audio.getframerate())
        while chunk := audio.readframes(CHUNK):
            if recogniser.AcceptWaveform(chunk):
                results.append(recogniser.Result())
    results.append(recogniser.FinalResult())
    return [word for result in results for word in json.loads(result)["text"].split()]


def main() -> None:
    vosk.SetLogLevel(-1)
    try:
        model = vosk.Model(sys.argv[1])
    except Exception:  # vosk raises no narrower kind
        sys.exit(f"{sys.argv[1]}: Vosk cannot load it. Give the folder that has am and conf in it.")
    for line in sys.stdin:
        utt, path = line.rstrip("\n").split(maxsplit=1)
        print(utt, *words(model, path))


if __name__ == "__main__":
    main()
