#!/usr/bin/env python3
"""Print a table of word error rates: results.py DATA TITLE HYPOTHESES [TITLE HYPOTHESES ...]

"Words right" is the share of the transcripts' words that were found, so saying nothing does not earn it.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import kaldi_ec


def percent(part: int, whole: int) -> str:
    return f"{100 * part / whole:.1f}" if whole else "-"


def print_table(rows: Sequence[Sequence[str]]) -> None:
    first, *widths = (max(map(len, column)) for column in zip(*rows))
    for title, *cells in rows:
        print(title.ljust(first), *(cell.rjust(width) for cell, width in zip(cells, widths)), sep="  ")


def main() -> None:
    data, *systems = sys.argv[1:]
    try:
        scores = kaldi_ec.score(Path(data), *systems[1::2])
    except kaldi_ec.KaldiEcError as error:
        sys.exit(str(error))
    rows = [["% WER", "all", "words right", "sentences", "single words", *scores[0].speakers]]
    for title, score in zip(systems[::2], scores):
        total = score.total
        right = total.words - total.substitutions - total.deletions
        sentences = [each for each in score.utterances.values() if each.words > 1]
        words = [each for each in score.utterances.values() if each.words == 1]
        parts = [sentences, words, *([each] for each in score.speakers.values())]
        rates = [
            percent(sum(each.total for each in part), sum(each.words for each in part)) for part in parts
        ]
        rows.append([title, percent(total.total, total.words), percent(right, total.words), *rates])
    print(f"{scores[0].total.sentences} test utterances, with {scores[0].total.words} words.")
    print_table(rows)


if __name__ == "__main__":
    main()
