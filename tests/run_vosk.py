"""Prints as JSON what the vosk package hears: run_vosk.py MODEL WAV_SCP [GRAMMAR]

It has a process of its own, since its OpenFst clashes with that of kaldifst.
"""

import json
import sys
import wave
from pathlib import Path

import vosk

vosk.SetLogLevel(-1)
model, found = vosk.Model(sys.argv[1]), {}
for utt, path in (line.split(maxsplit=1) for line in Path(sys.argv[2]).read_text().splitlines()):
    with wave.open(path) as audio:
        recogniser = vosk.KaldiRecognizer(model, audio.getframerate(), *sys.argv[3:])
        recogniser.SetWords(True)
        recogniser.AcceptWaveform(audio.readframes(audio.getnframes()))
    found[utt] = json.loads(recogniser.FinalResult()).get("result", [])
print(json.dumps(found))
