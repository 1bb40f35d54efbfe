"""Streams against the vosk package, their memory, and how soon the first words come."""

import sys
import time
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

import kaldi_ec
from common import cpu_seconds, parser, print_table, run_parts
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.text import read_table, write_rows
from networks import vosk_hears
from personalize import HOME, audio, enter_ocean
from speed import measured

CHUNK, RATE = 4000, 16000  # as in Vosk's examples
PROFILE = HOME / "live"


def some_speakers(arguments) -> tuple[list[str], Path]:
    """With their profile made, and their test speech."""
    enter_ocean(arguments)
    names = list(read_table("data/dev/spk2utt"))[:: arguments.every]
    kaldi_ec.personalize("vosk", audio("data/dev_a", "live_adapt", speakers=names), PROFILE)
    return names, audio("data/dev_b", "live_test", speakers=names)


def waves(data: Path) -> dict[str, np.ndarray]:
    return {utt: wave.samples.astype(np.int16) for utt, wave in Audio(data).items()}


def streamed(recognizer, samples: np.ndarray) -> tuple[list[str], float]:
    """The words, and the seconds from the last chunk to them."""
    stream = recognizer.stream(RATE)
    for begin in range(0, len(samples), CHUNK):
        start = time.perf_counter()
        stream.accept(samples[begin : begin + CHUNK])
    return stream.finish().text.split(), time.perf_counter() - start


def wer(data: Path, rows) -> float:
    write_rows(HOME / "text", rows)
    return kaldi_ec.score(data, HOME / "text")[0].wer


def stream(arguments) -> None:
    """Each side's time includes loading its model, ours once for each speaker."""
    names, test = some_speakers(arguments)
    speech, speakers = waves(test), read_table(test / "utt2spk")
    theirs, ours, loads = [], {}, []
    streamed(kaldi_ec.Recognizer(PROFILE, speaker=names[0]), next(iter(speech.values())))  # compiles

    def listen() -> None:
        for name in names:
            start = time.process_time()
            recognizer = kaldi_ec.Recognizer(PROFILE, speaker=name)
            loads.append(time.process_time() - start)
            ours.update({utt: streamed(recognizer, speech[utt]) for utt in speech if speakers[utt] == [name]})

    times = [cpu_seconds(lambda: theirs.extend(vosk_hears("vosk", test))), cpu_seconds(listen)]
    times.append(cpu_seconds(lambda: kaldi_ec.transcribe(PROFILE, test, HOME / "live_out")))
    wers = wer(test, theirs), wer(test, ([utt, *words] for utt, (words, _) in ours.items()))
    delay = np.quantile([seconds for _, seconds in ours.values()], 0.95)
    rows = [
        ("% WER", *wers, kaldi_ec.score(test, HOME / "live_out/text")[0].wer),
        ("CPU seconds", *times),
        ("of which, loading the speakers", "", sum(loads), ""),
        ("seconds from the last chunk to the result, 95th percentile", "", f"{delay:.3f}", ""),
    ]
    title = f"{len(names)} speakers, {sum(map(len, speech.values())) // RATE} s of speech"
    print_table((title, "`vosk`, plain", "a profile's streams", "its `transcribe`"), rows)


def memory(arguments) -> None:
    """One recording of many speakers in turn."""
    enter_ocean(arguments)
    speech, rows = Audio(audio("data/dev", "dev_audio")), []
    for minutes in (6, 60):
        with soundfile.SoundFile(path := HOME / "long.wav", "w", RATE, 1) as sound:
            for utt in cycle(speech):
                sound.write(speech[utt].samples.astype(np.int16))
                if sound.frames >= 60 * minutes * RATE:
                    break
        rows.append((minutes, *measured("transcribe", "--format=srt", "vosk", path)[1:]))
    print_table(("minutes", "CPU seconds", "MB"), rows)


def published(arguments) -> None:
    """A published model, in any language, on English speech."""
    enter_ocean(arguments)
    model = arguments.published or sys.exit("Give --published.")
    data = audio("data/dev_a", "live_published", speakers=list(read_table("data/dev_a/spk2utt"))[:2])
    (nothing := HOME / "nothing").mkdir(exist_ok=True)
    (nothing / "wav.scp").touch()
    loading, made = cpu_seconds(lambda: vosk_hears(model, nothing)), []
    theirs = loading, cpu_seconds(lambda: vosk_hears(model, data)) - loading
    kaldi_ec.Recognizer(model)  # compiles
    ours = [cpu_seconds(lambda: made.append(kaldi_ec.Recognizer(model)))]
    ours.append(cpu_seconds(lambda: [streamed(made[0], each) for each in waves(data).values()]))
    print_table(("CPU seconds", "loading", "20 sentences"), [("`vosk`", *theirs), ("`Recognizer`", *ours)])


def main() -> None:
    options = parser(__doc__, audio=True)
    options.add_argument("--every", type=int, default=4, help="for stream, take one speaker in so many")
    options.add_argument("--published", type=lambda path: Path(path).resolve(), help="a small Vosk model")
    run_parts(options, (stream, memory, published))


if __name__ == "__main__":
    main()
