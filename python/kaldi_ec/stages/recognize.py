"""The ``recognize`` stage: lattices as steps/decode.sh and steps/nnet3/decode.sh make them."""

import logging
import re
from pathlib import Path
from typing import Any

from kaldi_ec.am.fmllr import FmllrPasses
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, warn_count
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lattice_archive import DECODE_FILES, LatticeWriter, finish_decode_dir
from kaldi_ec.formats.text import read_text, require_file
from kaldi_ec.jobs.launcher import path_options, run_jobs, split, split_speakers
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.graph_dir import read_graph
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.progress import progress
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams

log = logging.getLogger(__name__)

_DEFAULTS = Beams()
_NETWORK_ACWT = 0.1


def recognize(
    graph: PathLike,
    am: PathLike,
    data: PathLike,
    out: PathLike,
    *,
    transform_dir: PathLike | None = None,
    fmllr: bool = False,
    model: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    beam: float = _DEFAULTS.beam,
    lattice_beam: float = _DEFAULTS.lattice_beam,
    max_active: int = _DEFAULTS.max_active,
    acwt: float = _DEFAULTS.acwt,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Decode speech into ``lat.*.gz`` and ``text``, as ``steps/decode.sh`` does.

    Args:
        graph: A graph dir made for ``am``.
        am: A Kaldi model dir, Gaussian or nnet3.
        data: A data dir with ``feats.scp`` or ``wav.scp``.
        out: The decode dir to write.
        transform_dir: A dir with the speakers' fMLLR transforms, ``trans.*``.
        fmllr: Estimate each speaker's transform without transcripts, and write ``trans.*`` too.
        model: A file to score with in place of ``final.mdl``, such as ``final.alimdl``.
        mfcc_config: MFCC options, for data without ``feats.scp``. By default the model's ``mfcc.conf``.
        beam: The decoding beam.
        lattice_beam: The lattice beam.
        max_active: The most states kept in a frame.
        acwt: The acoustic scale, for pruning and for ``text``. For a network the default stands for 0.1, or
            for 1 if it is a chain model, whose lattices are then scaled to LM weight 10.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    beams = Beams(beam, lattice_beam, max_active, acwt)
    if not all(0 < value < 2**31 for value in (beam, lattice_beam, max_active, acwt)):
        raise KaldiEcError("--beam, --lattice-beam, --max-active and --acwt must be finite and above 0.")
    model_dir = ModelDir(am, model, mfcc_config)
    data_dir = read_data_dir(data)
    model_dir.check_fmllr_options(transform_dir, fmllr)
    if model_dir.is_neural:
        beams = beams._replace(
            acwt=_NETWORK_ACWT if acwt == _DEFAULTS.acwt else acwt / model_dir.network.scale
        )
    parts = split_speakers(data_dir, nj) if fmllr else split(data_dir.utterances, nj)
    paths = {"graph": graph, "am": am, "data": data, "transform_dir": transform_dir}
    paths |= {"model": model, "mfcc_config": mfcc_config}
    shared = path_options(paths) | {"beams": beams, "fmllr": fmllr}
    writes = [*DECODE_FILES, "trans.*"] if fmllr else DECODE_FILES
    with output_dir(out, "recognize", paths.values(), writes) as staging:
        results = run_jobs(_recognize, [shared | {"utterances": part} for part in parts], staging, cmd)
        failed = [utt for utts, _ in results for utt in utts]
        partial = [utt for _, utts in results for utt in utts]
        if len(failed) == len(data_dir.utt2spk):
            raise bad_file(data, "no utterance could be recognised", "Check that the audio is not empty")
        warn_count(log, failed, "utterances have no lattice: they lack features, or are too short")
        warn_count(log, partial, "utterances did not reach the end of the graph, and got a partial result")
        finish_decode_dir(staging, len(parts))
        log.info("recognised %d utterances into %s", len(data_dir.utt2spk) - len(failed), out)


def _silence_phones(graph: Path) -> list[int]:
    fix = "--fmllr needs the silence phones: copy the file from the lang dir"
    path = require_file((graph.parent if graph.is_file() else graph) / "phones" / "silence.csl", fix)
    return [int(phone) for phone in re.findall("[0-9]{1,9}", read_text(path))]


def _recognize(
    job: int, out: Path, utterances: list[str], fmllr: bool, **options: Any
) -> tuple[list[str], list[str]]:
    """One job. Returns the utterances with no lattice, and those with a partial one."""
    am = ModelDir(options["am"], options["model"], options["mfcc_config"])
    beams = Beams(*options["beams"])
    graph, words = read_graph(options["graph"], am)
    features = Features(read_data_dir(options["data"]), am, options["transform_dir"])
    decoder = Decoder(graph, am.acoustic)
    if fmllr:
        unadapted = Decoder(graph, am.unadapted_model) if am.is_speaker_adapted else decoder
        # The beams of steps/decode_fmllr.sh's two passes.
        first = beams._replace(beam=min(beams.beam, 10.0), max_active=min(beams.max_active, 2000))
        second = beams._replace(lattice_beam=min(beams.lattice_beam, 4.0))
        passes = FmllrPasses(unadapted.lattices(first), decoder.lattices(second))
        features.adapt(utterances, passes, 1 / beams.acwt, _silence_phones(Path(options["graph"])))
        features.write_transforms(out / f"trans.{job}", utterances)
    failed = []
    partial = []
    with (
        LatticeWriter(out / f"lat.{job}.gz") as writer,
        open(out / f"text.{job}", "w", encoding="utf-8") as text,
    ):
        for utt in progress(utterances, "recognising"):
            lattice, complete = decoder.decode(utt, features[utt], beams)
            best = lattice.words(best_path(lattice, lattice.costs(1 / beams.acwt)))
            print(utt, *(words[word] for word in best), file=text)
            if not len(lattice):
                failed.append(utt)
                continue
            writer.write(utt, lattice)
            if not complete:
                partial.append(utt)
    return failed, partial
