#!/usr/bin/env python3
"""Write speechocean762 as Kaldi data dirs, with its lexicon and its prompts.

The training set's adults train the model, and its children are the pool. The test set's children are
the target speakers: alternate sentences go to adaptation and to test.
"""

import argparse
import sys
from pathlib import Path

ADULT_AGE = 18


def read_table(path: Path) -> dict[str, str]:
    if not path.exists():
        sys.exit(f"{path}: no such file. Give a checkout of speechocean762 with --corpus.")
    return dict(line.split(None, 1) for line in path.read_text(encoding="utf-8").splitlines())


def spread(speakers: list[str], count: int) -> list[str]:
    """Up to ``count`` of the speakers, evenly spaced."""
    count = min(count, len(speakers))
    return [speakers[index * len(speakers) // count] for index in range(count)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--pool-speakers", type=int, required=True)
    parser.add_argument("--test-speakers", type=int, required=True)
    args = parser.parse_args()
    corpus = args.corpus.resolve()
    prompts = set()
    files: dict[str, list[str]] = {}
    for split, count in (("train", args.pool_speakers), ("test", args.test_speakers)):
        text, wavs, utt2spk, ages = (
            read_table(corpus / split / n) for n in ("text", "wav.scp", "utt2spk", "spk2age")
        )
        prompts.update(text.values())
        children = spread(sorted(speaker for speaker, age in ages.items() if int(age) < ADULT_AGE), count)
        for index, (utt, speaker) in enumerate(sorted(utt2spk.items())):
            if speaker in children:
                part = "pool" if split == "train" else ("adapt", "test")[index % 2]
            elif split == "train" and int(ages[speaker]) >= ADULT_AGE:
                part = "train"
            else:
                continue
            for name, value in (("wav.scp", corpus / wavs[utt]), ("text", text[utt]), ("utt2spk", speaker)):
                files.setdefault(f"{part}/{name}", []).append(f"{speaker}-{utt} {value}")
    lexicon = (corpus / "resource" / "lexicon.txt").read_text(encoding="utf-8").splitlines()
    entries = {
        " ".join([word, *(phone.rstrip("012") for phone in phones)])
        for word, *phones in map(str.split, lexicon)
    }
    for name, lines in (files | {"local/lexicon.txt": entries, "local/prompts.txt": prompts}).items():
        (args.out / name).parent.mkdir(parents=True, exist_ok=True)
        (args.out / name).write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")


if __name__ == "__main__":
    main()
