"""The baseline in a recipe's results: fMLLR from the transcripts, then ``gmm-est-map`` on the means.

It does what Kaldi's programs do at their default settings, so that recipes can show it without Kaldi.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.gmm.estimates import plain_map
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.am.fmllr import FmllrPasses
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.aligner import ALIGNMENT_ACWT, Transcriber
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.errors import PathLike, warn_count
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice_archive import DECODE_FILES, LatticeWriter
from kaldi_ec.formats.text import write_rows
from kaldi_ec.jobs.launcher import path_options, run_jobs, split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.graph_dir import read_graph
from kaldi_ec.models.model_dir import ModelDir, read_gmm_model, write_gmm_model
from kaldi_ec.progress import progress
from kaldi_ec.search.viterbi import Beams
from kaldi_ec.stages.align import alignment_pass

log = logging.getLogger(__name__)


class _MapAdapter:
    """Adapts GMMs to transcribed speech. The fMLLR transforms that it estimates stay in ``features``."""

    def __init__(self, data: DataDir, lang: Lang, am: ModelDir) -> None:
        transcriber = Transcriber(lang)
        self._lang = lang
        self.features = Features(data, am)
        words = {utt: transcriber(tokens) for utt, tokens in data.transcripts().items()}
        self._passes = FmllrPasses(
            alignment_pass(lang, am.hmms, am.unadapted_model, words),
            alignment_pass(lang, am.hmms, am.model, words),
        )

    def adapted(self, model: GmmModel, utts: Sequence[str]) -> GmmModel:
        """Estimate fMLLR for the speakers of ``utts``, and return ``model`` with MAP-updated means."""
        self.features.adapt(utts, self._passes, 1 / ALIGNMENT_ACWT, self._lang.silence)
        total = GaussianStats.gather(model.mixtures, np.zeros((0, model.dim)), np.zeros(0, int))
        for utt in utts:
            frames = self.features[utt]
            tids = self._passes.adapted(utt, frames).tids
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
    """Decode each speaker of ``data`` after adapting to that speaker's transcribed speech in ``adapt``.

    The model is first MAP-adapted to the data dir ``pool``, if given. ``transform_dir`` has the fMLLR
    transforms of the speakers who are not in ``adapt``.
    """
    paths = {
        "graph": graph,
        "lang": lang,
        "am": am,
        "adapt": adapt,
        "data": data,
        "transform_dir": transform_dir,
    }
    shared = path_options(paths)
    source = ModelDir(am)
    speakers = list(read_data_dir(data).spk2utt)
    if unseen := set(speakers) - read_data_dir(adapt).spk2utt.keys():
        source.require_transforms(transform_dir)
    with output_dir(out, "decode_stock", [*paths.values(), pool], DECODE_FILES) as staging:
        warn_count(log, unseen, f"speakers are not in {adapt}")
        model = source.model
        if pool is not None:
            pool_data = read_data_dir(pool)
            model = _MapAdapter(pool_data, Lang(lang), source).adapted(model, pool_data.utterances)
        write_gmm_model(staging / "start.mdl", model)
        jobs = [shared | {"speakers": part} for part in split(speakers, nj)]
        failed = [utt for part in run_jobs(_decode_stock, jobs, staging, cmd) for utt in part]
        warn_count(log, failed, "utterances have no lattice: they lack features, or are too short")
        (staging / "start.mdl").unlink()
        write_rows(staging / "num_jobs", [[len(jobs)]])


def _decode_stock(job: int, out: Path, speakers: list[str], **options: Any) -> list[str]:
    """One job. Returns the utterances that got no lattice."""
    am = ModelDir(options["am"])
    adapt = read_data_dir(options["adapt"])
    data = read_data_dir(options["data"])
    adapter = _MapAdapter(adapt, Lang(options["lang"]), am)
    features = Features(data, am, options["transform_dir"])
    start = read_gmm_model(out / "start.mdl")
    decoder = Decoder(read_graph(options["graph"], am)[0], start)
    failed = []
    with LatticeWriter(out / f"lat.{job}.gz") as writer:
        for name in progress(speakers, "stock adaptation"):
            adapted_decoder = decoder.with_model(adapter.adapted(start, adapt.spk2utt.get(name, [])))
            features.transforms |= adapter.features.transforms
            for utt in data.spk2utt[name]:
                if len(lattice := adapted_decoder.decode(utt, features[utt], Beams())[0]):
                    writer.write(utt, lattice)
                else:
                    failed.append(utt)
    return failed
