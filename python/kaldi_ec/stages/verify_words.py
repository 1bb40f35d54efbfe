"""The ``verify`` stage: reranks a decode's N-best lists, gives each word a confidence, and rejects."""

import contextlib
import json
import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.jobs.launcher import path_options, run_jobs, split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_option
from kaldi_ec.progress import progress
from kaldi_ec.scoring.confidence import utterance_confidence
from kaldi_ec.verify.calibration import DECIMALS, FALSE_ACCEPT, LEVELS
from kaldi_ec.verify.decoded import DecodedCorpus, check_optional, check_subspaces
from kaldi_ec.verify.features import FRAME_SECONDS
from kaldi_ec.verify.limits import Limits, limits_for
from kaldi_ec.verify.verifier import Verifier
from kaldi_ec.verify.verifier_dir import read_verifier

log = logging.getLogger(__name__)

_OUTPUTS = ("text", "ctm", "rejected", "rejected_words")


def _results(verifier: Verifier, decoded: DecodedCorpus, data: DataDir) -> Iterator[dict[str, Any]]:
    estimator = decoded.estimator(verifier)
    for speaker, utts in progress(data.spk2utt.items(), "Verifying speakers"):
        speaker_params = verifier.references(speaker)
        for utt, lattice in decoded.utterances(estimator, utts, speaker_params.moments):
            (words, frames, _, _, distance), confidences = estimator.rerank_and_score(
                utt, lattice, speaker_params
            )
            yield {
                "utt": utt.name,
                "silent": utt.silent,
                "distance": distance,
                "words": list(zip(words, frames.tolist(), confidences.tolist())),
            }


def _verify(
    job: int, out: Path, *, verifier: str, data: str, lang: str, utts: list[str], **decode: Any
) -> dict[str, int]:
    """One job: write a JSON line for each utterance that has a path. Returns the lines' byte offsets."""
    everything = read_data_dir(data)
    part = DataDir(everything.path, {utt: everything.utt2spk[utt] for utt in utts})
    offsets = {}
    loaded = read_verifier(verifier)
    decode["model"] = model_option(decode["model"])
    decoded = DecodedCorpus(part, Lang(lang).as_stored(loaded.phones), **decode)
    with open(out / f"results.{job}", "wb") as stream:
        for result in _results(loaded, decoded, part):
            offsets[result["utt"]] = stream.tell()
            stream.write(json.dumps(result).encode() + b"\n")
    return offsets


def _limits(
    verifier: Verifier, speakers: Iterable[str], false_accept: float | None, path: PathLike
) -> dict[str, Limits]:
    """Each speaker's rejection thresholds. Logs them, and warns where the rate is not guaranteed."""
    rate = false_accept or FALSE_ACCEPT
    groups = defaultdict(list)
    for name in speakers:
        has_commands = name in verifier.speakers and verifier.speakers[name].commands is not None
        groups[verifier.calibration_of(name), verifier.gate if has_commands else None].append(name)
    found: dict[str, Limits] = {}
    for (kind, gate), names in groups.items():
        calibration = verifier.calibrations[kind]
        lacking = [level for level in LEVELS if not len(calibration.wrong.get(level, ()))]
        if false_accept and gate is None and lacking:
            fix = "Train it with --tune-data that holds mistakes or words outside the grammar"
            raise bad_file(path, f"was tuned on no wrong {lacking[-1]}, so --false-accept cannot be met", fix)
        limits = limits_for(calibration, gate, rate)
        near = f", and commands within {limits.distance:.3g} of their recordings" if gate else ""
        log.info(
            "For %s, words are accepted above %.4g, utterances above %.4g%s",
            kind.replace("_", " "),
            *limits[:2],
            near,
        )
        if limits.warning:
            log.warning(
                "A false-accept rate of %g cannot be promised for %s: %s. "
                "Tune on each speaker saying each command a few times, and some other words",
                rate,
                examples(names),
                limits.warning,
            )
        found |= dict.fromkeys(names, limits)
    return found


def _check_inputs(
    verifier: Verifier, path: PathLike, phones: PathLike | None, confusions: PathLike | None
) -> None:
    """Require the same optional inputs as in tuning, since the weights hold only for those features."""
    check_optional(phones, confusions, "--phones")
    weights = {name for calibration in verifier.calibrations.values() for name in calibration.confidence}

    def flags(with_confusions: bool, with_phones: bool) -> str:
        if with_confusions:
            return "--confusions and --phones"
        return "--phones" if with_phones else ""

    needed = flags("word_fit" in weights, "whole_word" in weights)
    given = flags(confusions is not None, phones is not None)
    if needed != given:
        fix = f"Give {needed} and no more" if needed else f"Leave out {given}, or tune it with --tune-phones"
        raise bad_file(path, f"was tuned with {needed or 'no heard phones'}", fix)


def _write(out: Path, data: DataDir, offsets: list[dict[str, int]], limits: dict[str, Limits]) -> None:
    """Join the jobs' results in the order of the utterances. ``limits`` holds each speaker's thresholds."""
    job_of = {utt: job for job, part in enumerate(offsets, 1) for utt in part}
    silent = []
    unrecorded = []
    num_rejected = 0
    with contextlib.ExitStack() as stack:
        text, ctm, rejected, rejected_words = (
            stack.enter_context(open(out / name, "w", encoding="utf-8", newline="\n")) for name in _OUTPUTS
        )
        parts = {job: stack.enter_context(open(out / f"results.{job}", "rb")) for job in set(job_of.values())}
        for utt, speaker in data.utt2spk.items():
            result: dict[str, Any] = {"words": [], "silent": False, "distance": None}
            if job := job_of.get(utt):
                parts[job].seek(offsets[job - 1][utt])
                result = json.loads(parts[job].readline())
            words = result["words"]
            thresholds = limits[speaker]
            reject_all = result["silent"] or thresholds.is_far(result["distance"])
            print(utt, *(word for word, _, _ in words), file=text)
            for word, (begin, end), confidence in words:
                times = f"{begin * FRAME_SECONDS:.2f} {(end - begin) * FRAME_SECONDS:.2f}"
                line = f"{utt} 1 {times} {word} {confidence:.{DECIMALS}f}\n"
                ctm.write(line)
                if reject_all or confidence <= thresholds.words:
                    rejected_words.write(line)
            if reject_all or utterance_confidence([v for *_, v in words]) <= thresholds.utterances:
                print(utt, file=rejected)
                num_rejected += 1
            elif result["distance"] is None and thresholds.distance < math.inf:
                unrecorded.append(utt)
            if result["silent"]:
                silent.append(utt)
    for job in range(1, len(offsets) + 1):
        (out / f"results.{job}").unlink()
    warn_count(log, silent, "utterances have silent or empty audio, and are rejected")
    warn_count(
        log, data.utt2spk.keys() - job_of.keys(), "utterances have no aligned lattice, and are rejected"
    )
    warn_count(
        log,
        unrecorded,
        "utterances are accepted as words that their speaker never recorded, at no promised rate",
    )
    log.info("Rejected %d of %d utterances", num_rejected, len(data.utt2spk))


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
    """Rerank a word decode, give each word a confidence, and reject what is probably wrong.

    Args:
        verifier: From ``train_verifier``.
        data: A data dir with audio.
        lang: A Kaldi lang dir.
        decode: The word decode of ``data``, with alignments.
        out: Gets ``text``, ``ctm``, ``rejected`` and ``rejected_words``.
        false_accept: The share of wrong utterances, and of wrong words, that may pass. By default 0.05.
        phones: The recognised phones of ``data``, if the verifier was tuned with ``tune_phones``.
        confusions: The error model, if it was tuned with one.
        model: The ``final.mdl`` behind the decode, if it is not in its parent dir.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    if false_accept is not None and not 0 < false_accept < 1:
        raise KaldiEcError(f"--false-accept is {false_accept:g}. Give a share between 0 and 1, such as 0.05.")
    loaded = read_verifier(verifier)
    data_dir = read_data_dir(data)
    _check_inputs(loaded, verifier, phones, confusions)
    check_subspaces(Lang(lang).as_stored(loaded.phones, verifier), loaded.phones)
    paths = {"verifier": verifier, "data": data, "lang": lang, "decode": decode}
    given = paths | {"model": model, "phones": phones, "confusions": confusions}
    with output_dir(out, "verify", given.values(), _OUTPUTS) as staging:
        limits = _limits(loaded, data_dir.spk2utt, false_accept, verifier)
        shared = path_options(given)
        parts = split(list(data_dir.spk2utt.values()), nj)
        jobs = [{**shared, "utts": [utt for speaker_utts in part for utt in speaker_utts]} for part in parts]
        if not any(offsets := run_jobs(_verify, jobs, staging, cmd)):
            raise bad_file(
                decode, f"has no lattice for any utterance of {data}", "Give the decode of that data"
            )
        _write(staging, data_dir, offsets, limits)
