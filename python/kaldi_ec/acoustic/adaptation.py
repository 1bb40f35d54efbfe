"""Estimating speakers' fMLLR transforms while recognising or aligning them."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from kaldi_ec.acoustic.features import Features, transform
from kaldi_ec.acoustic.fmllr import FmllrStats, occupancy
from kaldi_ec.acoustic.model_dir import ModelDir
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.data_dir import DataDir, by_speaker
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.matrices import write_archive
from kaldi_ec.jobs import split
from kaldi_ec.progress import progress

# Searches an utterance's features: with the model for unadapted features if the flag is set.
Search = Callable[[str, np.ndarray, bool], Lattice]


def split_speakers(data: DataDir, nj: int) -> list[list[str]]:
    """The utterances of each job, divided as utils/split_data.sh does.

    Kaldi's scripts look for a speaker's alignments and transform in the archive of that job alone.
    """
    groups = list(data.spk2utt.values())
    nj = len(split(groups, nj))
    before = np.cumsum([0, *map(len, groups)]).tolist()
    cuts = [-(-job * len(groups) // nj) for job in range(nj + 1)]

    def imbalance(cut: int, shift: int) -> int:
        return abs(before[cuts[cut - 1]] + before[cuts[cut + 1]] - 2 * before[cuts[cut] + shift])

    moved = True
    while moved:
        moved = False
        for job in range(nj):
            for cut, shift in ((job + 1, -1), (job, 1)):
                if 0 < cut < nj and imbalance(cut, shift) < imbalance(cut, 0):
                    cuts[cut] += shift
                    moved = True
    return [sorted(utt for group in groups[cuts[j] : cuts[j + 1]] for utt in group) for j in range(nj)]


def adapt(
    features: Features,
    am: ModelDir,
    utterances: Sequence[str],
    search: Search,
    lm_weight: float,
    silence: Collection[int],
) -> None:
    """Give ``features`` a transform for each speaker: from an unadapted pass, then from an adapted one."""
    judges, target = (am.unadapted_model, am.model), am.fmllr_model.mixtures
    if not all(np.array_equal(judge.mixtures.first, target.first) for judge in judges):
        raise bad_file(
            am.path, "its models differ in their numbers of Gaussians", "Copy all from one model dir"
        )
    speakers = by_speaker((utt, features.utt2spk[utt]) for utt in utterances)
    for speaker, own in progress(speakers.items(), "estimating fMLLR"):
        matrix = None
        for judge in judges:
            stats = FmllrStats(target)
            for utt in own:
                if len(plain := features.unadapted(utt)):
                    judged = plain if matrix is None else transform(plain, matrix)
                    if len(lattice := search(utt, judged, matrix is None)):
                        stats.add(
                            plain,
                            occupancy(lattice, lm_weight, judge.transitions, silence),
                            judge.mixtures,
                            judged,
                        )
            matrix = features.transforms[speaker] = stats.estimate(matrix)


def write_transforms(path: Path, features: Features, utterances: Sequence[str]) -> None:
    keys = {key for utt in utterances for key in (utt, features.utt2spk[utt])} & features.transforms.keys()
    write_archive(path, ((key, features.transforms[key]) for key in sorted(keys)))
