"""The subspace paper's scores on `digits`, by how like the test speech the subspaces' training speech is.

The commands are 0 to 4. The other digits are split in two: tuning meets one part, and the test has the other.
The few weights of a score are always tuned on the test speakers, in `adapt100`.
"""

import logging
from pathlib import Path

import numpy as np

import kaldi_ec
from common import DIGIT_WORDS, digit_audio, enter_pack, parser, print_table, subset, test_digits
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.scoring.confidence import detection
from protocols import LANG

AM, HOME, PHONES = "exp/mono", Path("ec/subspaces"), "exp/mono/decode_phone_dev"
FIVE, TEN = f"{AM}/decode_five", f"{AM}/decode_dev"
COMMANDS, IMPOSTORS = DIGIT_WORDS[:5], (DIGIT_WORDS[5:7], DIGIT_WORDS[7:])
SCORES = [("local", "cm"), ("local", "ncm-mean"), ("local", "ncm"), ("compressed", "ncm"), ("mfcc", "ncm")]


def verified(plans: list[tuple], decode: str, tuned_words: list[str], **options) -> tuple[dict, dict]:
    """Words and confidences. A plan is training data, its alignments, and the speakers to test."""
    text, values = {}, {}
    for data, ali, speakers in plans:
        tune = subset("data/adapt100", HOME / "tune", speakers=speakers, words=tuned_words)
        test, out = subset("data/test", HOME / "test", speakers=speakers), HOME / "out"
        given = {"tune_data": tune, "tune_decode": decode, "lm_weight": 12, "nbest": 10, **options}
        kaldi_ec.train_verifier(data, LANG, ali, HOME / "verifier", **given)
        kaldi_ec.verify_words(HOME / "verifier", test, LANG, decode, out, phones=options.get("tune_phones"))
        text |= read_table(out / "text")
        values |= {utt: entries[0].confidence for utt, entries in read_ctm(out / "ctm").items()}
    return text, values


def figures(plans: list[tuple], **options) -> str:
    """The EER of commands against new impostors, and the WER with five words and with ten."""
    said, found = read_table("data/test/text"), []
    for met, new in (IMPOSTORS, IMPOSTORS[::-1]):
        text, values = verified(plans, FIVE, COMMANDS + met, **options)
        inside = {utt: words[0] in COMMANDS for utt, words in said.items() if words[0] in COMMANDS + new}
        eer = detection([values.get(utt, 0.0) for utt in inside], list(inside.values())).eer
        found.append((eer, 100 * np.mean([text[utt] != said[utt] for utt in inside if inside[utt]])))
    text, _ = verified(plans, TEN, DIGIT_WORDS, **options)
    rates = *np.mean(found, axis=0), 100 * np.mean([text[utt] != said[utt] for utt in said])
    return " / ".join(f"{rate:.1f}" for rate in rates)


def main() -> None:
    arguments = parser(__doc__, audio=True).parse_args()
    logging.getLogger("kaldi_ec").setLevel(logging.ERROR)
    enter_pack(arguments, "digits")
    digit_audio(arguments)
    HOME.mkdir(parents=True, exist_ok=True)
    write_rows(HOME / "commands", ([word] for word in COMMANDS))
    kaldi_ec.make_grammar(HOME / "commands", LANG, HOME / "lang")
    kaldi_ec.make_graph(HOME / "lang", AM, HOME / "graph")
    kaldi_ec.recognize(HOME / "graph", AM, "data/dev", FIVE)
    kaldi_ec.align(spare := test_digits(spare=True), LANG, AM, ali := HOME / "ali")
    names = set(read_table("data/dev/spk2utt"))
    others = {name: subset(spare, HOME / name, speakers=names - {name}) for name in sorted(names)}
    sources = {
        "another corpus": [("data/am_8k", AM, names)],
        "the two other speakers": [(data, ali, [name]) for name, data in others.items()],
        "other takes of the same speakers": [(spare, ali, names)],
    }
    rival = figures(sources["other takes of the same speakers"], score="whole-word", tune_phones=PHONES)
    rows = [("no subspaces: `whole-word`", *[rival] * len(sources))]
    for features, score in SCORES:
        cells = [figures(plans, features=features, score=score) for plans in sources.values()]
        rows.append((f"`{features}`, `{score}`", *cells))
    print_table(("EER / WER of five words / of ten", *sources), rows)


if __name__ == "__main__":
    main()
