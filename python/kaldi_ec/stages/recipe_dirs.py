"""Splitting data dirs, and putting what Kaldi made into place, for the recipe scripts."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path

from kaldi_ec.data.features import read_transforms
from kaldi_ec.errors import KaldiEcError, PathLike, warn_count
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lattice_archive import Lattices, archive_paths
from kaldi_ec.formats.matrices import MatrixTable, write_archive
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_map, read_rows, write_rows
from kaldi_ec.jobs.output import output_dir

log = logging.getLogger(__name__)

_TABLES = ("feats.scp", "cmvn.scp", "wav.scp", "segments")


def split_data(
    data: PathLike, out: PathLike, *, by_speaker: bool, transform_dir: PathLike | None = None
) -> None:
    """Copy the tables that decoding reads, sorted and in UTF-8, to ``out/1`` or to a dir per speaker.

    Directories are numbered, so that no speaker id becomes part of a path. The transforms go into
    ``out/transforms`` as those of one job: Kaldi looks for a speaker's in one job's archive alone.
    """
    source = read_data_dir(data)
    tables = {name: read_map(source.path / name) for name in _TABLES if (source.path / name).exists()}
    if "cmvn.scp" in tables:
        tables["cmvn.scp"] = {nfc(key): entry for key, entry in tables["cmvn.scp"].items()}
    groups = [dict([item]) for item in source.spk2utt.items()] if by_speaker else [source.spk2utt]
    with output_dir(out, "split_data", [data]) as staging:
        if transform_dir is not None:
            trans_dir = staging / "transforms"
            trans_dir.mkdir()
            write_archive(trans_dir / "trans.1", sorted(read_transforms(transform_dir, source, None).items()))
            write_rows(trans_dir / "num_jobs", [[1]])
        for number, spk2utt in enumerate(groups, 1):
            part = staging / str(number)
            part.mkdir()
            utts = sorted(utt for speaker_utts in spk2utt.values() for utt in speaker_utts)
            write_rows(part / "utt2spk", ((utt, source.utt2spk[utt]) for utt in utts))
            write_rows(
                part / "spk2utt", ((speaker, *speaker_utts) for speaker, speaker_utts in spk2utt.items())
            )
            segments = tables.get("segments", {})
            recordings = {segments[utt][1].split()[0] for utt in utts if segments.get(utt, (0, ""))[1]}
            keys_of = {"cmvn.scp": list(spk2utt), "wav.scp": list(recordings) if segments else utts}
            for name, table in tables.items():
                keys = keys_of.get(name, utts)
                write_rows(part / name, ((key, table[key][1]) for key in sorted(keys) if key in table))


def _check_complete(decodes: Sequence[PathLike], path: PathLike) -> None:
    """Check for missing lattices, since Kaldi's decoders skip what they cannot decode and still exit 0."""
    data = read_data_dir(path)
    found = {utt for decode in decodes for utt in Lattices(decode)}
    features = MatrixTable(data.path / "feats.scp") if (data.path / "feats.scp").exists() else None
    for name, utts in data.spk2utt.items():
        if (
            found.isdisjoint(utts)
            and features
            and any(utt in features and len(features[utt]) for utt in utts)
        ):
            fix = "Check that cmvn.scp has this speaker, or give --use-kaldi false; the logs say more"
            raise KaldiEcError(f"Kaldi wrote no lattice for any utterance of {name}. {fix}.")
    warn_count(log, data.utt2spk.keys() - found, "utterances have no lattice; the logs say why")


def _merge_lexicons(langs: Sequence[PathLike], out: Path) -> None:
    """Write what steps/get_ctm.sh needs of a lang dir, with the pronunciations of all ``langs``."""
    (out / "phones").mkdir(parents=True)
    for name in ("words.txt", "phones/word_boundary.int"):
        if Path(langs[0], name).exists():
            shutil.copyfile(Path(langs[0], name), out / name)
    rows = {tuple(row) for lang in langs for _, row in read_rows(Path(lang, "phones/align_lexicon.int"))}
    write_rows(out / "phones/align_lexicon.int", sorted(rows))


def merge_decodes(
    decodes: Sequence[PathLike],
    out: PathLike,
    *,
    data: PathLike | None = None,
    langs: Sequence[PathLike] = (),
) -> None:
    """Join the lattices, transforms and logs of several decode dirs, which should cover ``data``."""
    with output_dir(out, "merge_decodes", decodes) as staging:
        if langs:
            _merge_lexicons(langs, staging / "lang")
        archives = [archive for decode in decodes for archive in archive_paths(decode)]
        for job, archive in enumerate(archives, 1):
            suffix = ".gz" if archive.suffix == ".gz" else ""
            shutil.copyfile(archive, staging / f"lat.{job}{suffix}")
            if (transforms := archive.with_name(f"trans.{archive.name.split('.')[1]}")).exists():
                shutil.copyfile(transforms, staging / f"trans.{job}")
        for number, decode in enumerate(decodes, 1):
            for path in Path(decode).glob("log/*.log"):
                name = f"{number}.{path.name}" if len(decodes) > 1 else path.name
                shutil.copyfile(path, staging / "log" / name)
        if data is not None:
            _check_complete(decodes, data)
        write_rows(staging / "num_jobs", [[len(archives)]])


def place_graph(graph: PathLike, out: PathLike) -> None:
    """Copy a graph dir that Kaldi made, replacing only what kaldi-ec wrote."""
    with output_dir(out, "place_graph", [graph], [entry.name for entry in Path(graph).iterdir()]) as staging:
        shutil.copytree(graph, staging, dirs_exist_ok=True)
