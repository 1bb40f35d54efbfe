"""An ordinary Vosk program, which prints what each use of the API gives: vosk_program.py MODEL SPEECH DIGITS

The tests run it as it is, and with nothing but its import changed.
"""

import json
import sys
import wave

import vosk

vosk.SetLogLevel(-1)
model = vosk.Model(sys.argv[1])


def read(path):
    with wave.open(path) as audio:
        return audio.readframes(audio.getnframes())


def listen(recogniser, audio):
    replies = []
    for start in range(0, len(audio), 4000):
        has_ended = recogniser.AcceptWaveform(audio[start : start + 4000])
        replies.append(recogniser.Result() if has_ended else recogniser.PartialResult())
    return [*replies, recogniser.FinalResult()]


def recogniser_with(*grammar, **settings):
    recogniser = vosk.KaldiRecognizer(model, 8000.0, *grammar)
    for method, value in settings.items():
        getattr(recogniser, method)(value)
    return recogniser


speech = read(sys.argv[2])
digits = read(sys.argv[3])
found = {
    "plain": listen(recogniser_with(), speech),
    "words": listen(recogniser_with(SetWords=True, SetPartialWords=True), speech),
    "alternatives": listen(recogniser_with(SetMaxAlternatives=3), speech),
    "timed alternatives": listen(recogniser_with(SetMaxAlternatives=3, SetWords=True), speech),
    "one long phrase": listen(recogniser_with('["ONE TWO THREE FOUR FIVE SIX SEVEN", "[unk]"]'), digits),
    "several phrases": listen(recogniser_with('["SEVEN", "TWO FIVE", "THREE", "NINE", "ZYZZYVA"]'), digits),
    "changed grammar": listen(recogniser_with('["THE"]', SetGrammar='["SEVEN TWO", "FIVE THREE"]'), digits),
}

again = recogniser_with(SetWords=True)
again.AcceptWaveform(digits)
again.Reset()
found["after a reset"] = listen(again, speech)
found["after a final result"] = listen(again, speech)
found["no audio"] = [recogniser_with().FinalResult(), recogniser_with(SetMaxAlternatives=2).FinalResult()]

nlsml = listen(recogniser_with(SetMaxAlternatives=1, SetNLSML=True), speech)[-1]
with open(sys.argv[2], "rb") as stream:
    stream.seek(44)
    subtitles = recogniser_with(SetWords=True).SrtResult(stream, 4)
ids = [model.vosk_model_find_word(word) for word in ("CAT", "ZYZZYVA")]
print(json.dumps({"replies": found, "nlsml": nlsml, "subtitles": subtitles, "ids": ids}))
