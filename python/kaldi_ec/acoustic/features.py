"""The features that a model scores: CMVN, deltas or splicing and LDA, then fMLLR."""

import os
import re
import tempfile
import weakref
from functools import cache

import numpy as np

from kaldi_ec.acoustic.mfcc import Mfcc
from kaldi_ec.acoustic.model_dir import ModelDir, read_options
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.matrices import MatrixTable, read_archive, read_matrix
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import require_dir

_TRANSFORMS = re.compile(r"trans\.([0-9]+)")


def _windows(features: np.ndarray, left: int, right: int) -> np.ndarray:
    """Each frame among its neighbours, with the first and last frame repeated beyond the ends."""
    return features.take(np.arange(len(features))[:, None] + np.arange(-left, right + 1), axis=0, mode="clip")


@cache
def _delta_filters(order: int, window: int) -> np.ndarray:
    slope = np.arange(-window, window + 1.0)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], slope / (slope @ slope)))
    return np.array([np.pad(each, order * window - len(each) // 2) for each in filters], np.float32)


def _add_deltas(features: np.ndarray, order: int, window: int) -> np.ndarray:
    neighbours = _windows(features, order * window, order * window)
    return (_delta_filters(order, window) @ neighbours).reshape(len(features), -1)


def transform(features: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A matrix with a column to spare is affine."""
    dim = features.shape[1]
    return (features @ matrix[:, :dim].T + matrix[:, dim:].sum(axis=1)).astype(np.float32, copy=False)


def read_transforms(path: PathLike, data: DataDir, dim: int) -> dict[str, np.ndarray]:
    """The fMLLR transform of each speaker (or each utterance) of ``data``."""
    path = require_dir(path, "a decode or alignment dir with trans.*")
    fix = "Give a dir with the fMLLR transforms of these speakers, or estimate them with --fmllr"
    wanted = {*data.utt2spk, *data.utt2spk.values()}
    transforms = {}
    jobs = {int(match[1]): entry for entry in path.iterdir() if (match := _TRANSFORMS.fullmatch(entry.name))}
    # Last job first: what an earlier run with more jobs left behind is then overridden.
    for _, archive in sorted(jobs.items(), reverse=True):
        for key, matrix in read_archive(archive):
            if matrix.shape not in ((dim, dim), (dim, dim + 1)):
                problem = f"the transform of {key} is {len(matrix)} by {matrix.shape[1]}"
                raise bad_file(archive, f"{problem}, and the model's dimension is {dim}", fix)
            if name := next((name for name in (key, nfc(key)) if name in wanted), None):
                transforms[name] = matrix.astype(np.float32)
    if missing := {s for utt, s in data.utt2spk.items() if s not in transforms and utt not in transforms}:
        raise bad_file(path, f"has no transform in trans.* for {examples(missing)}", fix)
    return transforms


class _FromAudio:
    """MFCCs, kept in a temporary file because a speaker's mean takes a pass of its own."""

    def __init__(self, data: DataDir, am: ModelDir) -> None:
        self._audio = Audio(data.path)
        if am.mfcc_config is None:
            fix = "Give the model's MFCC options with --mfcc-config, or copy them there as mfcc.conf"
            raise bad_file(am.path, f"has no mfcc.conf, and {data.path} has no feats.scp", fix)
        self.path, self._mfcc = am.mfcc_config, Mfcc(am.mfcc_config)
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 (closed with this object)
        weakref.finalize(self, self._spool.close)
        self._index: dict[str, tuple[int, int, int]] = {}

    def __contains__(self, utt: str) -> bool:
        return utt in self._audio

    def __getitem__(self, utt: str) -> np.ndarray:
        if utt not in self._index:
            features = self._mfcc(self._audio, utt)
            self._index[utt] = (self._spool.tell(), len(features), features.shape[1])
            self._spool.write(features.tobytes())
            self._spool.flush()
        offset, frames, dim = self._index[utt]
        stored = os.pread(self._spool.fileno(), 4 * frames * dim, offset)
        return np.frombuffer(stored, np.float32).reshape(frames, dim)


class Features:
    """A data dir's features for one model, from ``feats.scp`` if there is one and else from the audio."""

    def __init__(self, data: DataDir, am: ModelDir, transform_dir: PathLike | None = None) -> None:
        self.utt2spk, self._am, self._dim = data.utt2spk, am, am.model.mixtures.dim
        self._utterances_of = data.spk2utt
        stored = (data.path / "feats.scp").exists()
        if not stored and not (data.path / "wav.scp").exists():
            raise bad_file(
                data.path, "has neither feats.scp nor wav.scp", "Add lines of 'utterance audio.wav'"
            )
        self._raw = MatrixTable(data.path / "feats.scp") if stored else _FromAudio(data, am)
        if not any(utt in self._raw for utt in data.utt2spk):
            table = data.path / ("feats.scp" if stored else "wav.scp")
            raise bad_file(table, "has none of the utterances of utt2spk", "Use the same ids in both")
        cmvn = data.path / "cmvn.scp"
        self._stored_stats = MatrixTable(cmvn) if stored and cmvn.exists() else None
        self._norms: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._cmvn = read_options(am.path / "cmvn_opts", {"norm-means": True, "norm-vars": False})
        self._splice = read_options(am.path / "splice_opts", {"left-context": 4, "right-context": 4})
        self._deltas = read_options(am.path / "delta_opts", {"delta-order": 2, "delta-window": 2})
        if not self._deltas["delta-window"]:
            raise bad_file(am.path / "delta_opts", "--delta-window is 0", "Give at least 1")
        self._lda = read_matrix(am.path / "final.mat") if (am.path / "final.mat").exists() else None
        if self._lda is not None and len(self._lda) != self._dim:
            problem = f"makes {len(self._lda)} features, and the dimension of {am.file} is {self._dim}"
            raise bad_file(am.path / "final.mat", problem, "Copy both from one model dir")
        self.transforms = read_transforms(transform_dir, data, self._dim) if transform_dir else {}

    def __getitem__(self, utt: str) -> np.ndarray:
        """A row for each frame; none if the utterance is not listed or shorter than a frame."""
        features = self.unadapted(utt)
        matrix = self.transforms.get(self.utt2spk[utt], self.transforms.get(utt))
        return features if matrix is None else transform(features, matrix)

    def unadapted(self, utt: str) -> np.ndarray:
        if not len(features := self._checked(utt)):
            return np.zeros((0, self._dim), np.float32)
        if self._cmvn["norm-means"]:
            mean, deviation = self._norm(self.utt2spk[utt], features.shape[1])
            features = (features - mean) / deviation if self._cmvn["norm-vars"] else features - mean
        features = features.astype(np.float32)
        if self._lda is None:
            return _add_deltas(features, *self._deltas.values())
        return transform(_windows(features, *self._splice.values()).reshape(len(features), -1), self._lda)

    def _checked(self, utt: str) -> np.ndarray:
        features = self._raw[utt] if utt in self._raw else np.zeros((0, 0))
        if self._lda is None:
            copies, needed, spare = self._deltas["delta-order"] + 1, self._dim, 0
        else:
            copies, needed, spare = sum(self._splice.values()) + 1, self._lda.shape[1], 1
        if len(features) and not 0 <= needed - copies * features.shape[1] <= spare:
            problem = (
                f"the features of {utt} have dimension {features.shape[1]}, which "
                f"{'splicing makes' if spare else 'deltas make'} {copies * features.shape[1]}, "
                f"and {self._am.path} needs {needed}"
            )
            raise bad_file(
                self._raw.path, problem, "Make them with the options that the model was trained with"
            )
        return features

    def _norm(self, speaker: str, dim: int) -> tuple[np.ndarray, np.ndarray]:
        if speaker not in self._norms:
            table = self._stored_stats
            if table is not None and speaker in table:
                stats = table[speaker].astype(np.float64)
                if stats.shape != (2, dim + 1) or stats[0, -1] < 1:
                    problem = f"the statistics of {speaker} do not fit features of dimension {dim}"
                    raise table.error(speaker, problem, "Run steps/compute_cmvn_stats.sh, or remove cmvn.scp")
            else:
                stats = np.zeros((2, dim + 1))
                for utt in self._utterances_of[speaker]:
                    if len(features := self._checked(utt).astype(np.float64)):
                        stats += [[*features.sum(axis=0), len(features)], [*(features**2).sum(axis=0), 0]]
            mean, square = stats[:, :-1] / stats[0, -1]
            self._norms[speaker] = mean, np.sqrt(np.maximum(square - mean**2, 1e-10))
        return self._norms[speaker]
