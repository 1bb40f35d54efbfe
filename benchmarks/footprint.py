"""Time, memory and size with a published model: against Vosk in use, and an earlier commit in learning."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from common import ROOT, parser, print_table, run_parts, subset
from dysarthric import MODEL, PROFILE, add_inputs, enter
from kaldi_ec.formats.text import read_table, write_rows
from personalize import HOME, measured


def size(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.resolve().rglob("*") if path.is_file()) / 1e6


def stream_costs(*arguments: object) -> dict:
    command = [sys.executable, ROOT / "benchmarks/stream_costs.py", *map(str, arguments)]
    return json.loads(subprocess.check_output(command))


def streams(arguments) -> None:
    """With the profile of ``dysarthric.py --only files``, which is made if it is not there."""
    parts = enter(arguments)
    if not PROFILE.exists():
        measured("--nj=2", MODEL, "data/adapt34", PROFILE)
    compileall.compile_dir(ROOT / "python", quiet=1)  # as pip would
    names = list(parts)
    ours = []
    theirs = []
    for name, other in zip(names, np.roll(names, 1)):
        rows = [[utt, *row] for utt, row in read_table(f"{parts[name]}/wav.scp").items()]
        write_rows(listed := HOME / "some.scp", [max(rows, key=lambda row: Path(row[1]).stat().st_size)])
        stream_costs(PROFILE, listed, name, other)  # fills the caches
        write_rows(listed, rows[:: arguments.every])
        theirs.append(stream_costs(MODEL, listed))
        ours.append(stream_costs(PROFILE, listed, name, other))
    rows = []
    for title, key, joined in (
        ("CPU seconds of the streams", "streams", sum),
        ("CPU seconds until it is ready", "ready", np.mean),
        ("peak MB, for the speaker with most", "peak", max),
    ):
        vosk, own = (float(joined([each[key] for each in side])) for side in (theirs, ours))
        rows.append((title, vosk, own, own / vosk))
    delays = [
        np.quantile([delay for each in side for delay in each["delays"]], 0.95) for side in (theirs, ours)
    ]
    rows.append(
        ("CPU seconds from the last chunk to the result, 95th percentile", *delays, delays[1] / delays[0])
    )
    for title, key in (
        ("a second speaker, CPU seconds", "speaker"),
        ("and MB", "speaker_mb"),
        ("a first list of 100 phrases, CPU seconds", "first_list"),
        ("another list", "list"),
    ):
        rows.append((title, "", float(np.mean([each[key] for each in ours])), ""))
    print_table(("", "Vosk", "`Recognizer`", "ratio"), rows)


@contextmanager
def versions(arguments) -> Iterator[list[Path]]:
    """The source of the earlier commit and of this one, compiled to bytecode as pip would."""
    with tempfile.TemporaryDirectory() as old:
        files = subprocess.check_output(
            ["git", "-C", arguments.repository, "archive", arguments.against, "python"]
        )
        subprocess.run(["tar", "-xC", old], input=files, check=True)
        found = [Path(old, "python"), ROOT / "python"]
        for each in found:
            compileall.compile_dir(each, quiet=1)
        yield found


def cold(code: Path, *arguments: object, command: str, **environment: str) -> tuple[float, float, float]:
    """``measured``, with nothing derived from the model yet."""
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, PYTHONPATH=str(code), KALDI_EC_CACHE=cache, **environment),
    ):
        return measured(*arguments, command=command)


def learning(arguments) -> None:
    """The inner loops are compiled beforehand, on three recordings."""
    enter(arguments)
    data = subset("data/adapt34", HOME / "one", speakers=[arguments.speaker])
    few = subset(data, HOME / "few", utts=list(read_table(f"{data}/text"))[:3])
    rows = []
    with versions(arguments) as codes:
        for title, code in zip((arguments.against, "now"), codes):
            cold(code, MODEL, few, HOME / "few.profile", command="personalize")
            _, seconds, peak = cold(
                code, MODEL, data, profile := HOME / f"{title}.profile", command="personalize"
            )
            rows.append((title, seconds, peak, size(profile) - size(MODEL)))
    print_table(
        (f"34 recordings of {arguments.speaker}", "CPU seconds", "MB", "MB of profile beyond the model"), rows
    )


def more_recordings(arguments) -> None:
    """With the model's import in the cache."""
    enter(arguments)
    every = list(read_table(subset("data/adapt", HOME / "all", speakers=[arguments.speaker]) + "/text"))
    some = np.random.default_rng(0).permutation(every).tolist()
    rows = []
    for count in (len(every) // 5, len(every) // 5 * 5):
        data = subset("data/adapt", HOME / f"first{count}", utts=some[:count])
        rows.append((count, *measured(MODEL, data, HOME / f"first{count}.profile")[1:]))
    print_table(("recordings", "CPU seconds", "MB"), rows)


def first_run(arguments) -> None:
    """One file with the plain model, when nothing has been compiled."""
    (file,) = next(iter(read_table(f"{enter(arguments)[arguments.speaker]}/wav.scp").values()))
    rows = []
    with versions(arguments) as codes:
        for title, code in zip((arguments.against, "now"), codes):
            with tempfile.TemporaryDirectory() as compiled:
                rows.append(
                    (title, cold(code, MODEL, file, command="transcribe", NUMBA_CACHE_DIR=compiled)[1])
                )
    print_table(("the first `transcribe`", "CPU seconds"), rows)


def main() -> None:
    options = add_inputs(parser(__doc__))
    options.add_argument("--every", type=int, default=1, help="for streams, take one utterance in so many")
    options.add_argument("--speaker", default="M05")
    options.add_argument("--against", default="10ac874", help="the commit")
    options.add_argument("--repository", default=ROOT)
    run_parts(options, (streams, learning, more_recordings, first_run))


if __name__ == "__main__":
    main()
