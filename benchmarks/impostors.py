"""Rejection on `digits` of words that tuning never met, when 5% false accepts are asked for."""

import logging
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import kaldi_ec
from common import DIGIT_WORDS, digit_audio, enter_pack, parser, print_table, subset, test_digits
from kaldi_ec.formats.text import read_table, write_rows
from protocols import LANG

AM = "exp/mono"
# The adaptation set, whether it has the three other digits as impostors, and whether it has the speaker.
TUNINGS = {
    "`adapt100`, three impostors": ("data/adapt100", True, True),
    "`adapt100`, no impostor": ("data/adapt100", False, True),
    "`adapt30`, three impostors": ("data/adapt30", True, True),
    "`adapt30`, no impostor": ("data/adapt30", False, True),
    "`adapt10`, three impostors": ("data/adapt10", True, True),
    "the two other speakers, three impostors": ("data/adapt100", True, False),
}


def measure(test: str, tunings: list[str], digits: list[int]) -> list[tuple[float, float, bool]]:
    """False accepts, false rejects and whether the rate was promised. ``digits`` are in the split's order."""
    home, words = Path("ec/impostors", "".join(map(str, digits))), [DIGIT_WORDS[digit] for digit in digits]
    commands, unmet = words[:5], words[5:7]
    home.mkdir(parents=True, exist_ok=True)
    write_rows(home / "commands", ([word] for word in commands))
    kaldi_ec.make_grammar(home / "commands", LANG, lang := home / "lang")
    kaldi_ec.make_graph(lang, AM, home / "graph")
    kaldi_ec.recognize(home / "graph", AM, "data/dev", decode := home / "decode")
    said, speakers, found = read_table(f"{test}/text"), set(read_table("data/dev/spk2utt")), []
    for adapt, has_impostors, is_known in (TUNINGS[name] for name in tunings):
        rejected, is_promised = set(), True
        for tested in [speakers] if is_known else [{name} for name in sorted(speakers)]:
            tuning = {
                "words": commands + words[7:] * has_impostors,
                "speakers": speakers if is_known else speakers - tested,
            }
            tuning = {"tune_data": subset(adapt, home / "tune", **tuning), "tune_decode": decode}
            kaldi_ec.train_verifier("data/am_8k", lang, AM, home / "verifier", model=AM, **tuning)
            own, out = subset(test, home / "test", speakers=tested, words=commands + unmet), home / "verified"
            kaldi_ec.verify_words(home / "verifier", own, lang, decode, out, model=AM)
            rejected |= read_table(out / "rejected").keys()
            is_promised &= "cannot be promised" not in (out / "log/verify.log").read_text()
        rates = [
            np.mean([utt in rejected for utt in said if said[utt][0] in kind]) for kind in (unmet, commands)
        ]
        found.append((100 - 100 * rates[0], 100 * rates[1], is_promised))
    return found


def main() -> None:
    options = parser(__doc__, audio=True)
    options.add_argument("--splits", type=int, default=10)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--only", type=int, action="append", help="a row of the table, from 1")
    options.add_argument("--spare", action="store_true", help="test on the utterances that no set uses")
    arguments = options.parse_args()
    logging.getLogger("kaldi_ec").addHandler(logging.NullHandler())
    enter_pack(arguments, "digits")
    digit_audio(arguments)
    rng = np.random.default_rng(arguments.seed)
    splits = [list(range(10)), *(rng.permutation(10).tolist() for _ in range(arguments.splits - 1))]
    tunings = [name for row, name in enumerate(TUNINGS, 1) if not arguments.only or row in arguments.only]
    with ProcessPoolExecutor(2) as pool:
        results = np.array(list(pool.map(partial(measure, test_digits(arguments.spare), tunings), splits)))
    rows = [
        (
            name,
            accepts.mean(),
            accepts.max(),
            rejects.mean(),
            rejects.max(),
            f"{promised.sum():.0f} of {len(splits)}",
        )
        for name, (accepts, rejects, promised) in zip(tunings, results.transpose(1, 2, 0))
    ]
    print_table(
        ("tuned on", "% false accepts", "worst split", "% commands rejected", "worst split", "promised"), rows
    )


if __name__ == "__main__":
    main()
