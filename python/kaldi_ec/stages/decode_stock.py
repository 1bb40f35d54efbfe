"""The rival in a recipe's results: fMLLR from the transcripts, then ``gmm-est-map`` on the means.

It does what Kaldi's programs do at their default settings, so that recipes can show it without Kaldi.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.gmm.estimates import plain_map
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.am.fmllr import FmllrPasses, Pass
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.aligner import ALIGNMENT_ACWT, Aligner, Transcriber
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.errors import PathLike, warn_count
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice_archive import DECODE_FILES, LatticeWriter
from kaldi_ec.formats.text import write_rows
from kaldi_ec.jobs.launcher import run_jobs, split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.graph_dir import read_graph
from kaldi_ec.models.model_dir import ModelDir, read_gmm_model, write_gmm_model
from kaldi_ec.progress import progress
from kaldi_ec.search.viterbi import Beams

log = logging.getLogger(__name__)


class _Speech:
    """Transcribed speech, with each speaker's transform estimated when it is first aligned."""

    def __init__(self, data: DataDir, lang: Lang, am: ModelDir) -> None:
        transcriber, self._lang, self.features = Transcriber(lang), lang, Features(data, am)
        words = {utt: transcriber(tokens) for utt, tokens in data.transcripts().items()}

        def aligning(model: GmmModel) -> Pass:
            aligner = Aligner(lang, am.hmms, model)
            return lambda utt, frames: aligner(utt, frames, words.get(utt))

        self._passes = FmllrPasses(aligning(am.unadapted_model), aligning(am.model))

    def adapted(self, model: GmmModel, utts: Sequence[str]) -> GmmModel:
        self.features.adapt(utts, self._passes, 1 / ALIGNMENT_ACWT, self._lang.silence)
        total = GaussianStats.gather(model.mixtures, np.zeros((0, model.dim)), np.zeros(0, int))
        for utt in utts:
            tids = self._passes.adapted(utt, frames := self.features[utt]).tids
            stats = GaussianStats.gather(model.mixtures, frames[: len(tids)], model.transitions.pdf[tids])
            total = GaussianStats(*map(np.add, total, stats))
        return replace(model, mixtures=plain_map(model.mixtures, total))


def decode_stock(
    graph: PathLike,
    lang: PathLike,
    am: PathLike,
    adapt: PathLike,
    data: PathLike,
    out: PathLike,
    *,
    pool: PathLike | None = None,
    transform_dir: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Lattices of ``data``. ``transform_dir`` serves those of its speakers who are not in ``adapt``."""
    paths = {
        "graph": graph,
        "lang": lang,
        "am": am,
        "adapt": adapt,
        "data": data,
        "transform_dir": transform_dir,
    }
    shared = {name: path and os.fspath(path) for name, path in paths.items()}
    source, speakers = ModelDir(am), list(read_data_dir(data).spk2utt)
    if strangers := set(speakers) - read_data_dir(adapt).spk2utt.keys():
        source.require_transforms(transform_dir)
    with output_dir(out, "decode_stock", [*paths.values(), pool], DECODE_FILES) as staging:
        warn_count(log, strangers, f"speakers are not in {adapt}")
        model = source.model
        if pool is not None:
            model = _Speech(others := read_data_dir(pool), Lang(lang), source).adapted(
                model, others.utterances
            )
        write_gmm_model(staging / "start.mdl", model)
        jobs = [shared | {"speakers": part} for part in split(speakers, nj)]
        lost = [utt for part in run_jobs(_decode_stock, jobs, staging, cmd) for utt in part]
        warn_count(log, lost, "utterances have no lattice: they lack features, or are too short")
        (staging / "start.mdl").unlink()
        write_rows(staging / "num_jobs", [[len(jobs)]])


def _decode_stock(job: int, out: Path, speakers: list[str], **given: Any) -> list[str]:
    """Returns the utterances that got no lattice."""
    am, adapt, data = ModelDir(given["am"]), read_data_dir(given["adapt"]), read_data_dir(given["data"])
    speech, features = _Speech(adapt, Lang(given["lang"]), am), Features(data, am, given["transform_dir"])
    start = read_gmm_model(out / "start.mdl")
    decoder, lost = Decoder(read_graph(given["graph"], am)[0], start), []
    with LatticeWriter(out / f"lat.{job}.gz") as writer:
        for name in progress(speakers, "stock adaptation"):
            own = decoder.with_model(speech.adapted(start, adapt.spk2utt.get(name, [])))
            features.transforms |= speech.features.transforms
            for utt in data.spk2utt[name]:
                if len(lattice := own.decode(utt, features[utt], Beams())[0]):
                    writer.write(utt, lattice)
                else:
                    lost.append(utt)
    return lost
