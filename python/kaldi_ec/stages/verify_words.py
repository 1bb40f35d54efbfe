"""``verify``: reranks a decode's N-best lists, gives each word a confidence, and rejects."""

import contextlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, warn_count
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.progress import progress
from kaldi_ec.scoring.confidence import utterance_confidence
from kaldi_ec.stages.common.decoded import Decoded, check_optional, check_subspaces
from kaldi_ec.stages.common.jobs import run_jobs, split
from kaldi_ec.stages.common.output import output_dir
from kaldi_ec.stages.common.verifier_dir import read_verifier
from kaldi_ec.verify.calibration import DECIMALS, Calibration, threshold
from kaldi_ec.verify.features import FRAME_SECONDS
from kaldi_ec.verify.verifier import Verifier

log = logging.getLogger(__name__)

_OUTPUTS = ("text", "ctm", "rejected", "rejected_words")
FALSE_ACCEPT = 0.05
UNTUNED_THRESHOLD = 0.5


def _calibration(verifier: Verifier, speaker: str) -> str:
    return "known_speakers" if speaker in verifier.speakers else "new_speakers"


def _results(verifier: Verifier, decoded: Decoded, data: DataDir) -> Iterator[dict[str, Any]]:
    listener = decoded.listener(verifier)
    for speaker, utts in progress(data.spk2utt.items(), "Verifying speakers"):
        known = verifier.speakers.get(speaker)
        calibration = verifier.calibrations[_calibration(verifier, speaker)]
        tuned = known.tuned() if known else verifier.tuned
        seen = known.moments.copy() if known else verifier.front_end.no_moments()
        for utt, lattice in decoded.utterances(listener, utts, seen):
            (words, frames, _), values = listener.judge(utt, lattice, tuned, calibration)
            yield {
                "utt": utt.name,
                "silent": utt.silent,
                "words": list(zip(words, frames.tolist(), values.tolist())),
            }


def _verify(
    job: int, out: Path, *, verifier: str, data: str, lang: str, utts: list[str], **decode: Any
) -> dict[str, int]:
    """Write a line of JSON for each utterance that has a path, and return where each line begins."""
    everything = read_data_dir(data)
    part = DataDir(everything.path, {utt: everything.utt2spk[utt] for utt in utts})
    offsets = {}
    with open(out / f"results.{job}", "wb") as stream:
        for result in _results(read_verifier(verifier), Decoded(part, Lang(lang), **decode), part):
            offsets[result["utt"]] = stream.tell()
            stream.write(json.dumps(result).encode() + b"\n")
    return offsets


def _thresholds(
    calibration: Calibration, false_accept: float | None, name: str, path: PathLike
) -> dict[str, float]:
    found = {}
    rate = FALSE_ACCEPT if false_accept is None else false_accept
    for level in ("utterances", "words"):
        if len(wrong := calibration.wrong.get(level, np.zeros(0))):
            found[level], sure = threshold(wrong, rate)
            log.info("For %s, %s are accepted above %.4g", name.replace("_", " "), level, found[level])
            if not sure:
                log.warning(
                    "Tuning saw %d wrong %s, too few to be sure of a rate of %g", len(wrong), level, rate
                )
        elif false_accept is None:
            found[level] = UNTUNED_THRESHOLD
            log.warning(
                "The verifier was tuned on no wrong %s, so it accepts those above %g", level, found[level]
            )
        else:
            fix = "Train it with --tune-data that holds mistakes or words outside the grammar"
            raise bad_file(path, f"was tuned on no wrong {level}, so --false-accept cannot be met", fix)
    return found


def _check_inputs(
    verifier: Verifier, path: PathLike, phones: PathLike | None, confusions: PathLike | None
) -> None:
    """Weights hold only for the evidence that they were tuned with."""
    check_optional(phones, confusions, "--phones")
    weights = {name for calibration in verifier.calibrations.values() for name in calibration.confidence}
    flags = ("", "--phones", "--confusions and --phones")
    needed = flags[2 if "word_fit" in weights else "whole_word" in weights]
    given = flags[(phones is not None) + (confusions is not None)]
    if needed != given:
        fix = f"Give {needed} and no more" if needed else f"Leave out {given}, or tune it with --tune-phones"
        raise bad_file(path, f"was tuned with {needed or 'no heard phones'}", fix)


def _write(
    out: Path, data: DataDir, offsets: list[dict[str, int]], limits: dict[str, dict[str, float]]
) -> None:
    """Join the jobs' results in the order of the utterances. ``limits`` holds each speaker's thresholds."""
    job_of = {utt: job for job, part in enumerate(offsets, 1) for utt in part}
    silent, refused = [], 0
    with contextlib.ExitStack() as stack:
        text, ctm, rejected, rejected_words = (
            stack.enter_context(open(out / name, "w", encoding="utf-8", newline="\n")) for name in _OUTPUTS
        )
        parts = {job: stack.enter_context(open(out / f"results.{job}", "rb")) for job in set(job_of.values())}
        for utt, speaker in data.utt2spk.items():
            result = {"words": [], "silent": False}
            if job := job_of.get(utt):
                parts[job].seek(offsets[job - 1][utt])
                result = json.loads(parts[job].readline())
            found: Any = result["words"]
            print(utt, *(word for word, _, _ in found), file=text)
            for word, (begin, end), value in found:
                times = f"{begin * FRAME_SECONDS:.2f} {(end - begin) * FRAME_SECONDS:.2f}"
                line = f"{utt} 1 {times} {word} {value:.{DECIMALS}f}\n"
                ctm.write(line)
                if result["silent"] or value <= limits[speaker]["words"]:
                    rejected_words.write(line)
            if (
                result["silent"]
                or utterance_confidence([v for *_, v in found]) <= limits[speaker]["utterances"]
            ):
                print(utt, file=rejected)
                refused += 1
            if result["silent"]:
                silent.append(utt)
    for job in range(1, len(offsets) + 1):
        (out / f"results.{job}").unlink()
    warn_count(log, silent, "utterances have silent or empty audio, and are rejected")
    warn_count(
        log, data.utt2spk.keys() - job_of.keys(), "utterances have no aligned lattice, and are rejected"
    )
    log.info("Rejected %d of %d utterances", refused, len(data.utt2spk))


def verify_words(
    verifier: PathLike,
    data: PathLike,
    lang: PathLike,
    decode: PathLike,
    out: PathLike,
    *,
    false_accept: float | None = None,
    phones: PathLike | None = None,
    confusions: PathLike | None = None,
    model: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Write ``text``, ``ctm``, ``rejected`` and ``rejected_words`` for a word decode of ``data``.

    ``false_accept`` is the share of wrong utterances, and of wrong words, that may be accepted:
    0.05 if not given. ``phones`` and ``confusions`` are needed if the verifier was tuned with them.
    """
    if false_accept is not None and not 0 < false_accept < 1:
        raise KaldiEcError(f"--false-accept is {false_accept:g}. Give a share between 0 and 1, such as 0.05.")
    loaded, utterances = read_verifier(verifier), read_data_dir(data)
    _check_inputs(loaded, verifier, phones, confusions)
    check_subspaces(Lang(lang), loaded.phones)
    paths = {"verifier": verifier, "data": data, "lang": lang, "decode": decode}
    given = paths | {"model": model, "phones": phones, "confusions": confusions}
    with output_dir(out, "verify", given.values(), _OUTPUTS) as staging:
        names = {speaker: _calibration(loaded, speaker) for speaker in utterances.spk2utt}
        limits = {
            n: _thresholds(loaded.calibrations[n], false_accept, n, verifier)
            for n in sorted({*names.values()})
        }
        shared = {name: None if path is None else str(path) for name, path in given.items()}
        parts = split(list(utterances.spk2utt.values()), nj)
        jobs = [{**shared, "utts": [utt for own in part for utt in own]} for part in parts]
        if not any(offsets := run_jobs(_verify, jobs, staging, cmd)):
            raise bad_file(
                decode, f"has no lattice for any utterance of {data}", "Give the decode of that data"
            )
        _write(staging, utterances, offsets, {speaker: limits[name] for speaker, name in names.items()})
