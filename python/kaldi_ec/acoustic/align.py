"""The ``align`` stage: forced alignment, as steps/align_si.sh and align_fmllr.sh do it."""

import logging
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.acoustic.adaptation import adapt, split_speakers, write_transforms
from kaldi_ec.acoustic.decoder import too_long
from kaldi_ec.acoustic.features import Features
from kaldi_ec.acoustic.likelihoods import GaussianScorer
from kaldi_ec.acoustic.model_dir import ModelDir
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.alignments import AlignmentWriter
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice, empty_lattice
from kaldi_ec.formats.output import output_dir
from kaldi_ec.formats.text import read_rows, write_rows
from kaldi_ec.graph.hclg import TranscriptGraphs
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.jobs import run_jobs
from kaldi_ec.progress import progress
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams, TooLongError, Viterbi, has_epsilon_cycle

log = logging.getLogger(__name__)

ACWT = 0.1
# A transcript's graph is small, so wider beams than Kaldi's 10 and 40 cost next to nothing.
BEAMS = (40.0, 400.0)


class Aligner:
    """Aligns features to the transcripts of a data dir."""

    def __init__(self, data: DataDir, lang: Lang, am: ModelDir) -> None:
        self._transitions = am.model.transitions
        lang.check_model(self._transitions, am.file)
        self._lang, self._transcripts = lang, data.transcripts()
        self._graphs = TranscriptGraphs(lang.lexicon_fst, lang.disambig, Hmms(am.path, self._transitions))
        self._sayable = set(np.unique(lang.lexicon_fst.arcs["olabel"]).tolist()) - {0}
        oov = lang.path / "oov.txt"
        named = [lang.word_ids.get(fields[0], 0) for _, fields in read_rows(oov)] if oov.exists() else []
        self._oov = named[0] if named else 0
        self.unknown: set[str] = set()  # the words met so far that the lexicon lacks

    def words(self, utt: str) -> list[int] | None:
        """None without a transcript, or with a word that not even the lang dir's OOV word stands for."""
        if utt not in self._transcripts:
            return None
        spellings = self._lang.speller.spell_all(self._transcripts[utt])
        ids = [self._lang.word_ids.get(spelling, 0) for spelling in spellings]
        self.unknown.update(spelling for spelling, word in zip(spellings, ids) if word not in self._sayable)
        ids = [word if word in self._sayable else self._oov for word in ids]
        return ids if self._sayable.issuperset(ids) else None

    def graph(self, utt: str) -> Fst | None:
        graph = None if (words := self.words(utt)) is None else self._graphs(words)
        if graph is not None and has_epsilon_cycle(graph):
            raise bad_file(self._lang.path / "L.fst", "has a cycle of epsilons", "Make the lang dir again")
        return graph

    def __call__(self, utt: str, features: np.ndarray, scorer: GaussianScorer) -> Lattice:
        """The best path alone; an empty lattice if there is none."""
        if not len(features) or (graph := self.graph(utt)) is None:
            return empty_lattice()
        viterbi, scores = Viterbi(graph, scorer.column[self._transitions.pdf]), scorer.columns(features)
        for beam in BEAMS:
            try:
                lattice, complete = viterbi.search(scores, Beams(beam, 1e-3, acwt=ACWT))
            except TooLongError:
                raise too_long(utt) from None
            if complete:
                path = best_path(lattice, lattice.costs(1 / ACWT))
                return lattice.rewired(path, lattice.src[path], lattice.dst[path], lattice.num_states - 1)
        return empty_lattice()


def report_failures(data: Path, total: int, failed: list[str], unknown: set[str]) -> None:
    warn_count(log, unknown, "transcript words are not in the lexicon")
    if len(failed) == total:
        fix = "Check that the transcripts belong to the audio, and their words to the lexicon"
        raise bad_file(data, "no utterance could be aligned", fix)
    warn_count(
        log, failed, "utterances could not be aligned: no features, no usable transcript, or too short"
    )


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
    """Write a Kaldi alignment dir: ``ali.*.gz``, the model with its settings, and any ``trans.*``.

    ``fmllr`` estimates each speaker's transform from the transcripts.
    """
    model_dir, data_dir = ModelDir(am, None, mfcc_config), read_data_dir(data)
    model_dir.check_fmllr_options(transform_dir, fmllr)
    parts = split_speakers(data_dir, nj)
    paths = {"data": data, "lang": lang, "am": am, "transform_dir": transform_dir, "mfcc_config": mfcc_config}
    shared = {name: path and os.fspath(path) for name, path in paths.items()} | {"fmllr": fmllr}
    with output_dir(out_ali, "align", paths.values()) as out:
        results = run_jobs(_align, [shared | {"utterances": part} for part in parts], out, cmd)
        failed, unknown = ([item for result in results for item in result[kind]] for kind in (0, 1))
        report_failures(data_dir.path, len(data_dir.utt2spk), failed, set(unknown))
        model_dir.copy_settings(out)
        shutil.copyfile(Path(lang) / "phones.txt", out / "phones.txt")
        for name in ("final.mdl", "final.alimdl")[: 1 + model_dir.is_speaker_adapted]:
            shutil.copyfile(model_dir.path / name, out / name)
        write_rows(out / "num_jobs", [[len(parts)]])
        log.info("aligned %d utterances into %s", len(data_dir.utt2spk) - len(failed), out_ali)


def _align(
    job: int, out: Path, utterances: list[str], fmllr: bool, **given: Any
) -> tuple[list[str], list[str]]:
    """Returns the utterances that failed, and the words that the lexicon lacks."""
    am, data, lang = (
        ModelDir(given["am"], None, given["mfcc_config"]),
        read_data_dir(given["data"]),
        Lang(given["lang"]),
    )
    aligner, features = Aligner(data, lang, am), Features(data, am, given["transform_dir"])
    scorer = GaussianScorer(am.model.mixtures)
    if fmllr:
        unadapted = GaussianScorer(am.unadapted_model.mixtures)

        def search(utt: str, frames: np.ndarray, is_first: bool) -> Lattice:
            return aligner(utt, frames, unadapted if is_first else scorer)

        adapt(features, am, utterances, search, 1 / ACWT, lang.silence)
    if features.transforms:
        write_transforms(out / f"trans.{job}", features, utterances)
    failed = []
    with AlignmentWriter(out / f"ali.{job}.gz") as writer:
        for utt in progress(utterances, "aligning"):
            if len(path := aligner(utt, features[utt], scorer)):
                writer.write(utt, path.tids)
            else:
                failed.append(utt)
    return failed, sorted(aligner.unknown)
