#!/usr/bin/env python3
"""Write the Free Spoken Digit Dataset as Kaldi data dirs, and a unigram of the digits.

Three speakers train the model. Of the others' 50 takes of each digit, the first adapt and the last 30 test.
"""

import argparse
import sys
from pathlib import Path

DIGITS = ("ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")
TRAINING_SPEAKERS = ("lucas", "theo", "yweweler")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    given = parser.parse_args()
    tables: dict[Path, list[str]] = {}
    for wav in sorted(given.corpus.resolve().glob("recordings/?_*_*.wav")):
        digit, speaker, take = wav.stem.split("_")
        limits = {"adapt": range(3), "tune": range(10), "test": range(20, 50)}
        parts = ["train"] if speaker in TRAINING_SPEAKERS else [p for p in limits if int(take) in limits[p]]
        for part in parts:
            for name, value in (("wav.scp", wav), ("text", DIGITS[int(digit)]), ("utt2spk", speaker)):
                tables.setdefault(given.out / part / name, []).append(
                    f"{speaker}-{int(take):02}-{digit} {value}\n"
                )
    if not tables:
        sys.exit(f"{given.corpus}: has no recordings/*.wav. Give a checkout of the dataset with --corpus.")
    unigrams = [f"-1 {word}\n" for word in (*DIGITS, "</s>")]
    for path, lines in tables.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(sorted(lines)), encoding="utf-8")
    arpa = f"\\data\\\nngram 1=12\n\n\\1-grams:\n-99 <s>\n{''.join(unigrams)}\n\\end\\\n"
    (given.out / "digits.arpa").write_text(arpa, encoding="utf-8")


if __name__ == "__main__":
    main()
