"""WER with default options and the packs' protocols; with KALDI_ROOT, also as Kaldi scores our lattices."""

import os
import re

import kaldi_ec
from common import cpu_seconds, enter_pack, kaldi, parser, print_table, subset
from kaldi_ec.formats.data_dir import read_data_dir
from protocols import ARCTIC, DIGITS, LANG, OCEAN, TORGO, joined


def kaldis_best(reference: str, decodes: list[str]) -> float | str:
    if "KALDI_ROOT" not in os.environ:
        return "no Kaldi"
    archives = " ".join(f"{decode}/lat.*.gz" for decode in decodes)
    printed = kaldi(
        f"for weight in $(seq 7 17); do gunzip -c {archives} |"
        "lattice-scale --inv-acoustic-scale=$weight ark:- ark:- | lattice-best-path ark:- ark,t:- |"
        f"utils/int2sym.pl -f 2- {LANG}/words.txt | compute-wer --text ark:{reference} ark:-; done"
    )
    return min(map(float, re.findall(r"%WER (\S+)", printed)))


def pool_alone(protocol, test: str) -> float | str:
    """With no transcript of the speaker. `arctic` has no pool, so its other two speakers stand in."""
    if protocol is not ARCTIC:
        decodes = [protocol.decode(protocol.prior(), test, "ec/accuracy/pool")] if protocol.pool else []
    else:
        names, decodes = set(read_data_dir(test).spk2utt), []
        for name in sorted(names):
            pool = subset("data/adapt60", "ec/others", speakers=names - {name})
            kaldi_ec.train_prior(pool, LANG, "data/adapt60/phones", "ec/others_prior")
            decodes.append(f"ec/accuracy/pool_{name}")
            own = subset(test, "ec/own", speakers=[name])
            kaldi_ec.decode("ec/others_prior", own, LANG, f"{test}/phones", decodes[-1])
    return kaldi_ec.score(test, joined(decodes, "ec/pool_text"))[0].wer if decodes else ""


def main() -> None:
    arguments, rows = parser(__doc__).parse_args(), []
    for protocol, sizes in ((TORGO, [34]), (OCEAN, [10]), (DIGITS, [10, 30, 100]), (ARCTIC, [10, 60])):
        enter_pack(arguments, protocol.pack)
        if protocol is ARCTIC:
            kaldi_ec.prepare_lang("data/local/lexicon.txt", "data/local/lm.arpa.gz", LANG)
        out = "ec/accuracy"
        prior_seconds = cpu_seconds(protocol.prior)
        pooled = pool_alone(protocol, "data/dev" if protocol is OCEAN else "data/test")
        for size in sizes:
            decodes, seconds = [], 0.0
            for index, (adapt, test) in enumerate(protocol.amounts[size]):
                model = f"{out}/model_{size}_{index}"
                seconds += cpu_seconds(lambda: protocol.train(adapt, model))  # noqa: B023
                decodes.append(protocol.decode(model, test, f"{out}/decode_{size}_{index}"))
            reference = "data/dev/text" if decodes[1:] else "data/test/text"
            systems = [protocol.paths(test)[1], joined(decodes, f"{out}/text")]
            *before, after = kaldi_ec.score(reference, *filter(None, systems), lm_weight=protocol.lm_weight)
            baseline = (before[0].wer, f"{after.comparison.p_value:.2g}") if before else ("", "")
            per_speaker = seconds / len(decodes) / len(after.speakers)
            timing = (prior_seconds if prior_seconds > 1 else "", per_speaker)
            rows.append(
                (
                    protocol.pack,
                    size,
                    baseline[0],
                    pooled,
                    after.wer,
                    baseline[1],
                    kaldis_best(reference, decodes),
                    *timing,
                )
            )
    header = (
        "pack",
        "utterances",
        "Kaldi",
        "the pool alone",
        "kaldi-ec",
        "p",
        "our lattices, scored by Kaldi",
    )
    print_table((*header, "train-prior, s", "train, s a speaker"), rows)


if __name__ == "__main__":
    main()
