"""Decoding `ocean` with a 130,000-word trigram, with ten times the utterances, and with 1, 2 and 40 jobs.

The extra words and n-grams are made up. They load the search as real ones would; WER means nothing here.
"""

import gzip
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import kaldi_ec
from common import enter_pack, parser, print_table
from kaldi_ec.formats.lattice_archive import Lattices, LatticeWriter
from kaldi_ec.formats.text import read_rows, read_table, write_rows
from protocols import LANG, OCEAN, first_utterances
from speed import audio_seconds, measured

WORDS, BIGRAMS, TRIGRAMS = 130_000, 600_000, 400_000
PHONES = OCEAN.paths("data/dev")[0]


def big_lang(out):
    """New words join the start of one real word to the end of another. N-grams follow Zipf's law."""
    rng = np.random.default_rng(0)
    entries = [fields for _, fields in read_rows("data/local/lexicon.txt")]
    real = read_table("data/am/text").values()
    seen, counts = np.unique([word for tokens in real for word in tokens], return_counts=True)
    words = list(dict.fromkeys([*seen[np.argsort(-counts)].tolist(), *(entry[0] for entry in entries)]))
    for index, (a, b) in enumerate(rng.integers(1, len(entries), (WORDS - len(words), 2)).tolist()):
        words.append(f"W{index}")
        entries.append([words[-1], *entries[a][1 : 3 + index % 3], *entries[b][1:][-2 - index % 2 :]])
    zipf = 1 / np.arange(1, WORDS + 1)
    zipf /= zipf.sum()
    pairs = np.unique(rng.choice(WORDS, (3 * BIGRAMS, 2), p=zipf), axis=0)
    pairs = pairs[np.sort(np.argsort(-zipf[pairs].prod(axis=1))[:BIGRAMS])]
    heads = rng.choice(len(pairs), TRIGRAMS, p=(weight := zipf[pairs].prod(axis=1) ** 0.5) / weight.sum())
    triples = np.unique(np.column_stack([pairs[heads], rng.choice(WORDS, TRIGRAMS, p=zipf)]), axis=0)
    logs = np.log10(zipf)
    with gzip.open("ec/big.arpa.gz", "wt", compresslevel=1, encoding="utf-8") as arpa:
        arpa.write(f"\\data\\\nngram 1={WORDS + 2}\nngram 2={len(pairs)}\nngram 3={len(triples)}\n")
        for order, grams in enumerate((np.arange(WORDS)[:, None], pairs, triples), 1):
            arpa.write(f"\n\\{order}-grams:\n" + "-1 </s>\n-99 <s> 0\n" * (order == 1))
            for gram in grams.tolist():
                chance = logs[gram[-1]] * (1, 0.85, 0.7)[order - 1]
                arpa.write(f"{chance:.3f} {' '.join(words[w] for w in gram)}{' -0.3' * (order < 3)}\n")
        arpa.write("\n\\end\\\n")
    write_rows(Path("ec/big_lexicon.txt"), entries)
    kaldi_ec.prepare_lang("ec/big_lexicon.txt", "ec/big.arpa.gz", out)


def repeated(times):
    """dev and its phone lattices, with each speaker's utterances several times over."""
    data, phones = Path(f"data/dev_x{times}"), Path(f"exp/tri3/decode_phone_x{times}")
    for folder in (data, phones):
        folder.mkdir(exist_ok=True)
    rows = read_table("data/dev/utt2spk").items()
    write_rows(data / "utt2spk", ((f"{utt}-{n}", *speaker) for utt, speaker in rows for n in range(times)))
    with LatticeWriter(phones / "lat.1.gz") as writer:
        for utt, lattice in Lattices(PHONES).items():
            for n in range(times):
                writer.write(f"{utt}-{n}", lattice)
    return data, phones


def cold_jobs(count):
    """Whether that many commands, started at once on an empty compile cache, all succeed and agree."""
    data = first_utterances("data/dev_a", 1)
    with tempfile.TemporaryDirectory() as cache:
        command = [
            sys.executable,
            "-m",
            "kaldi_ec",
            "score",
            "--lm-weight",
            "20",
            data,
            "exp/tri3/decode_dev",
        ]
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        jobs = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(count)]
        printed = {job.communicate()[0] for job in jobs}
        return [job.returncode for job in jobs].count(0), len(printed) == 1


def main():
    options = parser(__doc__)
    options.add_argument("--cold-jobs", type=int, default=0, help="also start this many jobs on a cold cache")
    arguments = options.parse_args()
    enter_pack(arguments, "ocean")
    model, seconds = (
        OCEAN.train("data/dev_a", "ec/scale/model", method="context", realign=False),
        audio_seconds(PHONES),
    )
    if not Path("ec/big_lang").exists():
        big_lang("ec/big_lang")
    tenfold, rows = repeated(10), []
    for name, (data, phones), lang, times, nj in (
        ("ocean", ("data/dev", PHONES), LANG, 1, 1),
        ("ten times the utterances", tenfold, LANG, 10, 1),
        ("the same, --nj 2", tenfold, LANG, 10, 2),
        ("130,000 words, trigram", ("data/dev", PHONES), "ec/big_lang", 1, 1),
    ):
        wall, cpu, megabytes = measured(
            "decode", "--nj", nj, model, data, lang, phones, f"ec/scale/{times}_{nj}"
        )
        rows.append((name, round(wall), round(cpu), round(times * seconds / wall), megabytes))
    print_table(("decode", "seconds", "CPU seconds", "times real time", "MB a process"), rows)
    print(
        "--nj 2 gives the same text:",
        Path("ec/scale/10_1/text").read_bytes() == Path("ec/scale/10_2/text").read_bytes(),
    )
    if arguments.cold_jobs:
        print("On a cold cache (succeeded, agree):", cold_jobs(arguments.cold_jobs))


if __name__ == "__main__":
    main()
