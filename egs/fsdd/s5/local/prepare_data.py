#!/usr/bin/env python3
"""Write the Free Spoken Digit Dataset as Kaldi data dirs, and a unigram of the digits.

Three speakers train the model. The others' 50 repetitions of each digit are divided as ``REPETITIONS`` says.
"""

import argparse
import sys
from pathlib import Path

DIGITS = ("ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")
TRAINING_SPEAKERS = ("lucas", "theo", "yweweler")
REPETITIONS = {"adapt": range(3), "tune": range(10), "test": range(20, 50)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    tables: dict[Path, list[str]] = {}
    for wav in sorted(args.corpus.resolve().glob("recordings/?_*_*.wav")):
        digit, speaker, repetition = wav.stem.split("_")
        utt = f"{speaker}-{int(repetition):02}-{digit}"
        if speaker in TRAINING_SPEAKERS:
            parts = ["train"]
        else:
            parts = [part for part, wanted in REPETITIONS.items() if int(repetition) in wanted]
        for part in parts:
            for name, value in (("wav.scp", wav), ("text", DIGITS[int(digit)]), ("utt2spk", speaker)):
                tables.setdefault(args.out / part / name, []).append(f"{utt} {value}\n")
    if not tables:
        sys.exit(f"{args.corpus}: has no recordings/*.wav. Give a checkout of the dataset with --corpus.")
    unigrams = [f"-1 {word}\n" for word in (*DIGITS, "</s>")]
    for path, lines in tables.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(sorted(lines)), encoding="utf-8")
    arpa = f"\\data\\\nngram 1=12\n\n\\1-grams:\n-99 <s>\n{''.join(unigrams)}\n\\end\\\n"
    (args.out / "digits.arpa").write_text(arpa, encoding="utf-8")


if __name__ == "__main__":
    main()
