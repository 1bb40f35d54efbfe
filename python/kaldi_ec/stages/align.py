"""The ``align`` stage: forced alignment, as steps/align_si.sh and align_fmllr.sh do it."""

import logging
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kaldi_ec.am.fmllr import FmllrPasses, Pass
from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.aligner import ALIGNMENT_ACWT, Aligner, Transcriber
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.alignments import AlignmentWriter
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import write_rows
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.jobs.launcher import path_options, run_jobs, split_speakers
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)


def report_failures(data: Path, total: int, failed: list[str], unknown: set[str]) -> None:
    """Warn of ``unknown`` words and of the utterances that ``failed`` to align. Raise if all failed."""
    warn_count(log, unknown, "transcript words are not in the lexicon")
    if len(failed) == total:
        fix = "Check that the transcripts belong to the audio, and their words to the lexicon"
        raise bad_file(data, "no utterance could be aligned", fix)
    warn_count(
        log, failed, "utterances could not be aligned: no features, no usable transcript, or too short"
    )


def alignment_pass(
    lang: Lang, hmms: Hmms, model: AcousticModel, words: Mapping[str, Sequence[int] | None]
) -> Pass:
    """A function that aligns an utterance's features to its transcript in ``words``."""
    aligner = Aligner(lang, hmms, model)
    return lambda utt, frames: aligner(utt, frames, words.get(utt))


def align(
    data: PathLike,
    lang: PathLike,
    am: PathLike,
    out_ali: PathLike,
    *,
    transform_dir: PathLike | None = None,
    fmllr: bool = False,
    mfcc_config: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Align transcripts to their speech, into a Kaldi alignment dir.

    Args:
        data: A data dir with transcripts.
        lang: A Kaldi lang dir.
        am: A Kaldi model dir, Gaussian or nnet3.
        out_ali: Gets ``ali.*.gz``, the model with its settings, and any ``trans.*``.
        transform_dir: A dir with the speakers' fMLLR transforms, ``trans.*``.
        fmllr: Estimate each speaker's transform from the transcripts.
        mfcc_config: MFCC options, for data without ``feats.scp``. By default the model's ``mfcc.conf``.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    model_dir = ModelDir(am, None, mfcc_config)
    data_dir = read_data_dir(data)
    model_dir.check_fmllr_options(transform_dir, fmllr)
    parts = split_speakers(data_dir, nj)
    paths = {"data": data, "lang": lang, "am": am, "transform_dir": transform_dir, "mfcc_config": mfcc_config}
    shared = path_options(paths) | {"fmllr": fmllr}
    with output_dir(
        out_ali, "align", paths.values(), [*model_dir.files, "phones.txt", "ali.*.gz", "trans.*", "num_jobs"]
    ) as out:
        results = run_jobs(_align, [shared | {"utterances": part} for part in parts], out, cmd)
        failed = [utt for utts, _ in results for utt in utts]
        unknown = {word for _, words in results for word in words}
        report_failures(data_dir.path, len(data_dir.utt2spk), failed, unknown)
        model_dir.copy_settings(out)
        shutil.copyfile(Path(lang) / "phones.txt", out / "phones.txt")
        model_dir.copy_models(out)
        write_rows(out / "num_jobs", [[len(parts)]])
        log.info("aligned %d utterances into %s", len(data_dir.utt2spk) - len(failed), out_ali)


def _align(
    job: int, out: Path, utterances: list[str], fmllr: bool, **options: Any
) -> tuple[list[str], list[str]]:
    """One job. Returns the utterances that failed, and the words that the lexicon lacks."""
    am = ModelDir(options["am"], None, options["mfcc_config"])
    data = read_data_dir(options["data"])
    lang = Lang(options["lang"])
    lang.check_model(am.acoustic.transitions, am.file)
    transcripts = data.transcripts()
    transcriber = Transcriber(lang)
    words = {utt: transcriber(transcripts[utt]) for utt in utterances if utt in transcripts}
    search = alignment_pass(lang, am.hmms, am.acoustic, words)
    features = Features(data, am, options["transform_dir"])
    if fmllr:
        passes = FmllrPasses(alignment_pass(lang, am.hmms, am.unadapted_model, words), search)
        features.adapt(utterances, passes, 1 / ALIGNMENT_ACWT, lang.silence)
    if features.transforms:
        features.write_transforms(out / f"trans.{job}", utterances)
    failed = []
    with AlignmentWriter(out / f"ali.{job}.gz") as writer:
        for utt in progress(utterances, "aligning"):
            if len(path := search(utt, features[utt])):
                writer.write(utt, path.tids)
            else:
                failed.append(utt)
    return failed, sorted(transcriber.unknown)
