"""Splitting data dirs and joining decode dirs, for the recipe scripts."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from kaldi_ec.errors import PathLike
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lattice_archive import archive_paths
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_map, write_rows
from kaldi_ec.stages.common.output import output_dir

_TABLES = ("feats.scp", "cmvn.scp", "wav.scp", "segments")


def split_data(data: PathLike, out: PathLike, *, by_speaker: bool) -> None:
    """Sorted UTF-8 copies of what decoding reads, as ``out/1``, ``out/2``, ...: one, or one a speaker.

    Directories are numbered, so that no speaker id becomes part of a path.
    """
    source = read_data_dir(data)
    tables = {name: read_map(source.path / name) for name in _TABLES if (source.path / name).exists()}
    if "cmvn.scp" in tables:
        tables["cmvn.scp"] = {nfc(key): entry for key, entry in tables["cmvn.scp"].items()}
    groups = [dict([item]) for item in source.spk2utt.items()] if by_speaker else [source.spk2utt]
    with output_dir(out, "split_data", [data]) as staging:
        for number, spk2utt in enumerate(groups, 1):
            (part := staging / str(number)).mkdir()
            utts = sorted(utt for own in spk2utt.values() for utt in own)
            write_rows(part / "utt2spk", ((utt, source.utt2spk[utt]) for utt in utts))
            write_rows(part / "spk2utt", ((speaker, *own) for speaker, own in spk2utt.items()))
            segments = tables.get("segments", {})
            recordings = {segments[utt][1].split()[0] for utt in utts if segments.get(utt, (0, ""))[1]}
            for name, table in tables.items():
                keys = (
                    spk2utt if name == "cmvn.scp" else recordings if name == "wav.scp" and segments else utts
                )
                write_rows(part / name, ((key, table[key][1]) for key in sorted(keys) if key in table))


def merge_decodes(decodes: Sequence[PathLike], out: PathLike) -> None:
    """One decode dir with the lattices, transforms and logs of several."""
    with output_dir(out, "merge_decodes", decodes) as staging:
        archives = [archive for decode in decodes for archive in archive_paths(decode)]
        for job, archive in enumerate(archives, 1):
            shutil.copyfile(archive, staging / f"lat.{job}{'.gz' * (archive.suffix == '.gz')}")
            if (transforms := archive.with_name(f"trans.{archive.name.split('.')[1]}")).exists():
                shutil.copyfile(transforms, staging / f"trans.{job}")
        for number, decode in enumerate(decodes, 1):
            for log in Path(decode).glob("log/*.log"):
                shutil.copyfile(log, staging / "log" / (f"{number}.{log.name}" if decodes[1:] else log.name))
        write_rows(staging / "num_jobs", [[len(archives)]])
