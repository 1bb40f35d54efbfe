#!/usr/bin/env python3
"""Write speakers of TORGO as two Kaldi data dirs, ``adapt`` and ``test``, that share no prompt.

A prompt is on the same side for every speaker, since those who are learned together share some settings.
Checksums choose the sides and the recordings, so every machine gets the same sets.
"""

import argparse
import hashlib
import re
import sys
import wave
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MICROPHONES = ("wav_headMic", "wav_arrayMic")  # the second serves where the first has no usable recording
SHORTEST = 0.1  # seconds


class Utterance(NamedTuple):
    utt: str
    speaker: str
    wav: Path
    text: str


def transcript(prompt: str) -> str:
    """The words that a prompt asks for. Empty for an instruction, a picture, or a spoiled take."""
    text = re.sub(r"\[[^\]]*\]", " ", prompt).upper()  # "lead [as in ...]" asks for one word
    if re.search(r"\.JPE?G|\bXXX\b|[\[\]\x1b\ufffd]", text):
        return ""
    return " ".join(re.findall(r"[A-Z0-9]+(?:'[A-Z]+)*", text.replace("’", "'")))


def is_usable(wav: Path) -> bool:
    try:
        with wave.open(str(wav)) as audio:
            needed = int(SHORTEST * audio.getframerate())
            is_plain = (audio.getnchannels(), audio.getsampwidth()) == (1, 2)
            return is_plain and len(audio.readframes(needed)) == 2 * needed
    except (OSError, EOFError, wave.Error):
        return False


def utterances(corpus: Path, speaker: str) -> Iterator[Utterance]:
    """The speaker's folder may be one level down, as when each archive is unpacked by itself."""
    folders = [each for each in (corpus / speaker, *sorted(corpus.glob(f"*/{speaker}"))) if each.is_dir()]
    if not folders:
        sys.exit(
            f"{corpus}: has no folder {speaker}. Give the unpacked TORGO with --corpus, or other --speakers."
        )
    for prompt in sorted(folders[0].resolve().glob("Session*/prompts/[0-9]*.txt")):
        session = prompt.parents[1]
        text = transcript(prompt.read_text(encoding="utf-8", errors="replace"))
        wav = next(filter(is_usable, (session / each / f"{prompt.stem}.wav" for each in MICROPHONES)), None)
        utt = f"{speaker}-{session.name}-{prompt.stem}"
        if text and wav and " " not in utt:
            yield Utterance(utt, speaker, wav, text)


def checksum(text: str) -> int:
    return int(hashlib.sha256(text.encode()).hexdigest(), 16)


def write_data_dir(out: Path, chosen: list[Utterance]) -> None:
    chosen = sorted(chosen)
    speakers = sorted({each.speaker for each in chosen})
    tables = {
        "wav.scp": [f"{each.utt} {each.wav}" for each in chosen],
        "text": [f"{each.utt} {each.text}" for each in chosen],
        "utt2spk": [f"{each.utt} {each.speaker}" for each in chosen],
        "spk2utt": [
            " ".join([name, *(each.utt for each in chosen if each.speaker == name)]) for name in speakers
        ],
    }
    out.mkdir(parents=True, exist_ok=True)
    for name, lines in tables.items():
        (out / name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def count(text: str) -> int:
    if text == "all":
        return sys.maxsize
    if not re.fullmatch("[1-9][0-9]*", text):
        raise argparse.ArgumentTypeError(f"is '{text}'. Give a number from 1 up, or all.")
    return int(text)


def speaker_ids(text: str) -> list[str]:
    if not re.fullmatch(r"\s*(\w+\s+)*\w+\s*", text):
        raise argparse.ArgumentTypeError(
            f"is '{text}'. Give ids with spaces between them, such as 'F01 M05'."
        )
    return sorted(set(text.split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speakers", type=speaker_ids, required=True)
    parser.add_argument("--recordings", type=count, required=True, help="of each speaker, to adapt on")
    parser.add_argument("--test-size", type=count, required=True, help="sentences, and single words, of each")
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    adapt: list[Utterance] = []
    test: list[Utterance] = []
    for speaker in args.speakers:
        shuffled = sorted(utterances(args.corpus, speaker), key=lambda each: checksum(each.utt))
        own = [each for each in shuffled if checksum(each.text) % 2][: args.recordings]
        held_out = [each for each in shuffled if not checksum(each.text) % 2]
        sentences = [each for each in held_out if " " in each.text][: args.test_size]
        words = [each for each in held_out if " " not in each.text][: args.test_size]
        if not (own and held_out):
            sys.exit(
                f"{args.corpus}: {speaker} has {len(shuffled)} recordings of words, too few to divide. "
                f"Each needs Session*/prompts/N.txt, and N.wav in {' or '.join(MICROPHONES)}."
            )
        print(f"{speaker}: {len(own)} to adapt on; {len(sentences)} sentences and {len(words)} words to test")
        adapt += own
        test += sentences + words
    write_data_dir(args.out / "adapt", adapt)
    write_data_dir(args.out / "test", test)


if __name__ == "__main__":
    main()
