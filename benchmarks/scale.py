"""Decoding with ten times the utterances, with 1, 2 and 40 jobs, and with the large LM of `arctic`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import enter_pack, parser, print_table
from kaldi_ec.formats.lattice_archive import Lattices, LatticeWriter
from kaldi_ec.formats.text import read_table, write_rows
from protocols import LANG, OCEAN, first_utterances
from speed import audio_seconds, measured

PHONES = OCEAN.paths("data/dev")[0]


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


def large_lm():
    commands = {
        "`prepare-lang`": ("prepare-lang", "data/local/lexicon.txt", "data/local/lm.arpa.gz", LANG),
        "`train`, 3 speakers of 60 sentences": (
            "train",
            "data/adapt60",
            LANG,
            "data/adapt60/phones",
            "ec/scale",
        ),
        "`decode`, 214 sentences": ("decode", "ec/scale", "data/test", LANG, "data/test/phones", "ec/out"),
    }
    rows = [(name, *map(round, measured(*command)[1:])) for name, command in commands.items()]
    print_table(("`arctic`", "CPU seconds", "MB"), rows)


def main():
    options = parser(__doc__)
    options.add_argument("--cold-jobs", type=int, default=0, help="also start this many jobs on a cold cache")
    arguments = options.parse_args()
    enter_pack(arguments, "ocean")
    model, seconds = (
        OCEAN.train("data/dev_a", "ec/scale/model", method="context", realign=False),
        audio_seconds(PHONES),
    )
    tenfold, rows = repeated(10), []
    for name, (data, phones), times, nj in (
        ("ocean", ("data/dev", PHONES), 1, 1),
        ("ten times the utterances", tenfold, 10, 1),
        ("the same, --nj 2", tenfold, 10, 2),
    ):
        wall, cpu, megabytes = measured(
            "decode", "--nj", nj, model, data, LANG, phones, f"ec/scale/{times}_{nj}"
        )
        rows.append((name, round(wall), round(cpu), round(times * seconds / wall), megabytes))
    print_table(("decode", "seconds", "CPU seconds", "times real time", "MB a process"), rows)
    print(
        "--nj 2 gives the same text:",
        Path("ec/scale/10_1/text").read_bytes() == Path("ec/scale/10_2/text").read_bytes(),
    )
    if arguments.cold_jobs:
        print("On a cold cache (succeeded, agree):", cold_jobs(arguments.cold_jobs))
    enter_pack(arguments, "arctic")
    large_lm()


if __name__ == "__main__":
    main()
