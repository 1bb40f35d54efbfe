"""The ``train-verifier`` stage: a subspace for each phone from forced alignments, then calibration."""

import itertools
import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, warn_count
from kaldi_ec.formats.alignments import read_alignments
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir, by_speaker, read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import require_dir, require_file
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.jobs.launcher import run_jobs, split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_option
from kaldi_ec.progress import progress
from kaldi_ec.verify.calibration import PAPER_SCORES, UNTUNED, WORD_PRIOR, Calibration, first_pass
from kaldi_ec.verify.decoded import DecodedCorpus, check_optional, check_subspaces
from kaldi_ec.verify.features import CONTEXT, DIMENSIONS, MIN_RATE, PatternFrontEnd, moments
from kaldi_ec.verify.pattern_frames import check_length, frame_stride, raw_frames, speaker_frames
from kaldi_ec.verify.segments import phone_table, stretched
from kaldi_ec.verify.tuning_speech import tuned_on, tuning_set
from kaldi_ec.verify.untuned import DEFAULT_LM_WEIGHT, MIN_EXAMPLES, PhoneSums, Segments, untuned_verifier
from kaldi_ec.verify.verifier import Verifier
from kaldi_ec.verify.verifier_dir import VERIFIER_FILES, write_verifier

log = logging.getLogger(__name__)

SAMPLE_UTTERANCES = 100  # for the sample rate, the average frame and the maximum similarity


class _AlignedCorpus:
    """The training audio with its alignments, read as one fixed-size pattern for each phone segment."""

    def __init__(self, data: DataDir, lang: Lang, ali: PathLike) -> None:
        self.data = data
        self.audio = Audio(data.path)
        self.ali = require_dir(ali, "an alignment dir, with ali.*.gz and final.mdl")
        path = require_file(self.ali / "final.mdl", "An alignment dir holds the model that made it")
        self._model = read_transition_model(path)
        self._stride = frame_stride(self.ali, data.path)
        lang.check_model(self._model, path)
        self.phones = sorted({lang.bases[phone] for phone in self._model.topology})
        self._table = phone_table(lang, self.phones)

    def patterns(
        self, front_end: PatternFrontEnd, utts: Sequence[str]
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield each usable utterance's id, its (phone, duration) rows, and a pattern for each row."""
        aligned = {
            utt: self._model.segments(tids).astype(np.int32)
            for utt, tids in read_alignments(self.ali, set(utts), self._model)
            if len(tids)
        }
        speakers = by_speaker((utt, self.data.utt2spk[utt]) for utt in utts if utt in aligned)
        for speaker_utts in progress(speakers.values(), "Reading the training speakers"):
            speaker_moments = front_end.no_moments()
            for utt, frames in zip(
                speaker_utts, speaker_frames(front_end, self.audio, speaker_utts, speaker_moments)
            ):
                if len(frames):
                    check_length(self.audio, utt, len(frames), aligned[utt][:, 2].sum(), self._stride)
                    segments = stretched(aligned[utt], self._stride)
                    rows = np.stack([self._table[segments[:, 0]], segments[:, 2]], axis=1)
                    yield (
                        utt,
                        rows,
                        front_end.patterns(front_end.normalised(frames, speaker_moments), segments),
                    )


def _accumulate(
    job: int, out: Path, *, data: str, lang: str, ali: str, front_end: dict[str, Any], utts: list[str]
) -> list[str]:
    """One job: save each phone's scatter matrix and duration statistics. Returns the unusable utterances."""
    aligned = _AlignedCorpus(read_data_dir(data), Lang(lang), ali)
    front = PatternFrontEnd(**front_end)
    front = replace(front, prior=None if front.prior is None else np.array(front.prior))
    unused = set(utts)

    def segments() -> Iterator[Segments]:
        for utt, rows, patterns in aligned.patterns(front, utts):
            unused.remove(utt)
            yield rows, patterns

    np.savez(out / f"sums.{job}.npz", *PhoneSums.of(segments(), len(aligned.phones), front.pattern_size))
    return sorted(unused)


def _front_end(audio: Audio, sample: Sequence[str], features: str, score: str) -> PatternFrontEnd:
    """A front end for the commonest sample rate of ``sample``; for ``full``, with its global moments."""
    rate = Counter(audio[utt].rate for utt in sample).most_common(1)[0][0]
    if rate < MIN_RATE:
        raise bad_file(audio.path, f"the sample rate is {rate} Hz", f"Give speech of at least {MIN_RATE} Hz")
    plain = PatternFrontEnd(features, rate, 0, None)
    total = np.sum([moments(raw_frames(plain, audio, utt)) for utt in sample], axis=0)
    if not total[0, 0]:
        raise bad_file(audio.path, "the audio is silent or empty", "Check the recordings")
    return replace(plain, context=CONTEXT, prior=total / total[0]) if score == "full" else plain


def _train_subspaces(
    aligned: _AlignedCorpus,
    lang: Lang,
    features: str,
    score: str,
    eigenvectors: int,
    out: Path,
    nj: int,
    cmd: str | None,
) -> Verifier:
    """Accumulate statistics in parallel jobs, and estimate a verifier that is not yet calibrated."""
    data = aligned.data
    if not (utts := sorted(utt for utt, _ in read_alignments(aligned.ali, data.utt2spk))):
        raise bad_file(aligned.ali, f"aligns none of the utterances of {data.path}", "Give their alignments")
    sample = utts[:: math.ceil(len(utts) / SAMPLE_UTTERANCES)]
    front_end = _front_end(aligned.audio, sample, features, score)
    shared = {"data": str(data.path), "lang": str(lang.path), "ali": str(aligned.ali)}
    front_end_json = vars(front_end) | {
        "prior": None if front_end.prior is None else front_end.prior.tolist()
    }
    parts = split(list(data.spk2utt.values()), nj)
    jobs = [
        {
            **shared,
            "front_end": front_end_json,
            "utts": [utt for speaker_utts in part for utt in speaker_utts],
        }
        for part in parts
    ]
    unused = [utt for part in run_jobs(_accumulate, jobs, out, cmd) for utt in part]
    warn_count(log, unused, "utterances have no alignment, or silent or empty audio, and are left out")
    totals: list[Any] = [0, 0]
    for job in range(1, len(jobs) + 1):
        with np.load(out / f"sums.{job}.npz") as part:
            totals = [total + each for total, each in zip(totals, part.values())]
        (out / f"sums.{job}.npz").unlink()
    sums = PhoneSums(*totals)
    phones = list(itertools.compress(aligned.phones, sums.enough))
    rare = set(aligned.phones) - set(phones) - {lang.bases[phone] for phone in lang.silence}
    warn_count(
        log, rare, f"phones have under {MIN_EXAMPLES} examples: they count neither for nor against a word"
    )
    check_subspaces(lang, phones)
    segments = (each[1:] for each in aligned.patterns(front_end, sample))
    return untuned_verifier(sums, aligned.phones, front_end, score, eigenvectors, segments)


def _check_options(features: str, score: str, eigenvectors: int, nbest: int, lm_weight: float | None) -> None:
    for flag, value, choices in (
        ("features", features, DIMENSIONS),
        ("score", score, ("full", *PAPER_SCORES)),
    ):
        if value not in choices:
            raise KaldiEcError(f"--{flag} is '{value}'. Give one of {', '.join(choices)}.")
    limits = {"eigenvectors": (eigenvectors, 100), "nbest": (nbest, 10**4), "lm-weight": (lm_weight, 1000)}
    for flag, (number, most) in limits.items():
        if number is not None and not 1 <= number <= most:
            raise KaldiEcError(f"--{flag} is {number}. Give a value from 1 to {most}.")


def train_verifier(
    data: PathLike,
    lang: PathLike,
    ali: PathLike,
    verifier: PathLike,
    *,
    tune_data: PathLike | None = None,
    tune_decode: PathLike | None = None,
    tune_phones: PathLike | None = None,
    confusions: PathLike | None = None,
    features: str = "local",
    score: str = "full",
    eigenvectors: int = 8,
    nbest: int = 100,
    lm_weight: float | None = None,
    model: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Train a verifier, which reranks a decode and says which of its words to trust.

    Args:
        data: A data dir with audio, such as the recogniser's training data.
        lang: A Kaldi lang dir.
        ali: The alignment dir of ``data``.
        verifier: The directory to write.
        tune_data: Held-out transcribed speech. It gives the reranking weights, the calibration
            and the thresholds, and its speakers are adapted to.
        tune_decode: The word decode of ``tune_data``, with the grammar to be used.
        tune_phones: A phone decode of ``tune_data``, to normalise words' likelihoods by.
        confusions: An error model. The verifier then weighs how well ``tune_phones`` fit each word.
        features: ``local``, ``compressed`` or ``mfcc``.
        score: ``full``, or one of the paper's: ``cm``, ``ncm``, ``ncm-mean`` or ``whole-word``.
        eigenvectors: The dimension of each phone's subspace.
        nbest: The paths to rerank in each utterance.
        lm_weight: The LM weight of the decode. By default it is tuned, or else 12.
        model: The ``final.mdl`` behind the decodes, if it is not in their parent dir.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    _check_options(features, score, eigenvectors, nbest, lm_weight)
    check_optional(tune_phones, confusions, "--tune-phones")
    if (tune_data is None) != (tune_decode is None):
        raise KaldiEcError("--tune-data and --tune-decode go together. Give both.")
    if tune_data is None and (score != "full" or tune_phones is not None):
        flag = "--tune-phones" if score == "full" else f"--score {score}"
        raise KaldiEcError(
            f"{flag} takes its weights from held-out speech. Add --tune-data and --tune-decode."
        )
    if score == "whole-word" and tune_phones is None:
        raise KaldiEcError("--score whole-word compares words with a phone decode. Add --tune-phones.")
    if (score != "full" and confusions is not None) or (score not in ("full", "whole-word") and tune_phones):
        raise KaldiEcError(f"--score {score} cannot use --confusions or --tune-phones. Use --score full.")
    language = Lang(lang)
    aligned = _AlignedCorpus(read_data_dir(data), language, ali)
    tuning = None
    if tune_data is not None and tune_decode is not None:
        tuning = DecodedCorpus(
            tuning_set(read_data_dir(tune_data)),
            language,
            tune_decode,
            model_option(model),
            tune_phones,
            confusions,
        )
    inputs = (data, lang, ali, tune_data, tune_decode, tune_phones, confusions, model)
    with output_dir(verifier, "train_verifier", inputs, VERIFIER_FILES) as out:
        trained = _train_subspaces(aligned, language, features, score, eigenvectors, out, nj, cmd)
        trained = replace(trained, nbest=nbest, lm_weight=float(lm_weight or DEFAULT_LM_WEIGHT))
        if tuning:
            both = tuning.data.utt2spk.keys() & aligned.data.utt2spk.keys()
            warn_count(log, both, "tuning utterances are also trained on, which makes confidences too high")
            trained = tuned_on(trained, tuning, choose_lm_weight=lm_weight is None)
        else:
            log.warning("Without --tune-data, confidences are not calibrated and nothing is reranked")
            weights = {name: WORD_PRIOR[name] for name in UNTUNED}
            trained = replace(
                trained, calibrations={"new_speakers": Calibration(first_pass(trained.lm_weight), weights)}
            )
        write_verifier(out, trained)
