"""A data dir's features for one model, with its speakers' fMLLR transforms."""

import os
import re
import tempfile
import weakref
import zlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_ec.am.fmllr import FmllrPasses, estimate_transform
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir, by_speaker
from kaldi_ec.formats.matrices import MatrixTable, read_archive, write_archive
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import require_dir
from kaldi_ec.frontend.feature_pipeline import FeaturePipeline, History
from kaldi_ec.frontend.feed import whole_recording
from kaldi_ec.frontend.pipeline import cmvn_stats, transform
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.progress import progress

_TRANSFORMS = re.compile(r"trans\.([0-9]+)")


def read_transforms(path: PathLike, data: DataDir, dim: int | None) -> dict[str, np.ndarray]:
    """The fMLLR transform of each speaker (or each utterance) of ``data``."""
    path = require_dir(path, "a decode or alignment dir with trans.*")
    fix = "Give a dir with the fMLLR transforms of these speakers, or estimate them with --fmllr"
    wanted = {*data.utt2spk, *data.utt2spk.values()}
    transforms = {}
    jobs = {int(match[1]): entry for entry in path.iterdir() if (match := _TRANSFORMS.fullmatch(entry.name))}
    # Last job first: what an earlier run with more jobs left behind is then overridden.
    for _, archive in sorted(jobs.items(), reverse=True):
        for key, matrix in read_archive(archive):
            if dim and matrix.shape not in ((dim, dim), (dim, dim + 1)):
                problem = f"the transform of {key} is {len(matrix)} by {matrix.shape[1]}"
                raise bad_file(archive, f"{problem}, and the model's dimension is {dim}", fix)
            if name := next((name for name in (key, nfc(key)) if name in wanted), None):
                transforms[name] = matrix.astype(np.float32)
    if missing := {s for utt, s in data.utt2spk.items() if s not in transforms and utt not in transforms}:
        raise bad_file(path, f"has no transform in trans.* for {examples(missing)}", fix)
    return transforms


class _FromAudio:
    """A table of MFCCs that are computed from ``wav.scp`` on demand.

    They are cached in a temporary file, because per-speaker CMVN reads every utterance twice.
    """

    def __init__(self, data: DataDir, am: ModelDir, any_rate: bool) -> None:
        self.audio = Audio(data.path)
        self._any_rate = any_rate
        self._mfcc = am.mfcc(data.path)
        self.path = am.mfcc_config or am.path
        self._cache = tempfile.TemporaryFile()  # noqa: SIM115 (closed with this object)
        weakref.finalize(self, self._cache.close)
        self._index: dict[str, tuple[int, int, int]] = {}  # utterance -> byte offset, frames, dim

    def __contains__(self, utt: str) -> bool:
        return utt in self.audio

    def __getitem__(self, utt: str) -> np.ndarray:
        if utt not in self._index:
            features = self._compute(utt)
            self._index[utt] = (self._cache.tell(), len(features), features.shape[1])
            self._cache.write(features.tobytes())
            self._cache.flush()
        offset, frames, dim = self._index[utt]
        stored = os.pread(self._cache.fileno(), 4 * frames * dim, offset)
        return np.frombuffer(stored, np.float32).reshape(frames, dim)

    def _compute(self, utt: str) -> np.ndarray:
        if self._any_rate:
            recording = whole_recording(self._mfcc, [self.audio[utt]])
            assert recording is not None, "no limit is set"
            return recording.raw
        samples, rate = self.audio[utt]
        wanted = self._mfcc.rate
        if len(samples) and (flag := self._mfcc.lacking_option(rate)):
            problem = f"has a sample rate of {rate} Hz, and {self.path} says {wanted} Hz"
            fix = f"Resample it ('sox FILE -t wav -r {wanted} - |' in wav.scp), or add --{flag}=true there"
            raise self.audio.error(utt, problem, fix)
        # Seeded by the utterance, so that the features do not depend on the jobs.
        return self._mfcc(samples, rate, zlib.crc32(utt.encode()))


def _feats_are_for_another_model(data: DataDir, am: ModelDir) -> bool:
    """Whether a network must compute its features from the audio although there is a ``feats.scp``.

    A recipe's ``feats.scp`` often holds the low-resolution MFCCs of its GMM systems.
    """
    if not am.is_neural or not (data.path / "wav.scp").exists() or am.mfcc_config is None:
        return False
    table = MatrixTable(data.path / "feats.scp")
    dims = (table[utt].shape[1] for utt in data.utt2spk if utt in table)
    return next(filter(None, dims), 0) != am.network.network.dim


class Features:
    """A model's input features for a data dir, from ``feats.scp`` if there is one and else from the audio.

    ``transform_dir`` holds fMLLR transforms to apply. With ``any_rate``, audio is heard as a stream hears it,
    and not as Kaldi does: at any rate, and without its digital silence and its long steady pauses.
    """

    def __init__(
        self, data: DataDir, am: ModelDir, transform_dir: PathLike | None = None, any_rate: bool = False
    ) -> None:
        self.utt2spk = data.utt2spk
        self.am = am
        self._dim = am.acoustic.dim
        self._utterances_of = data.spk2utt
        stored = (data.path / "feats.scp").exists() and not _feats_are_for_another_model(data, am)
        if not stored and not (data.path / "wav.scp").exists():
            raise bad_file(
                data.path, "has neither feats.scp nor wav.scp", "Add lines of 'utterance audio.wav'"
            )
        self._raw = MatrixTable(data.path / "feats.scp") if stored else _FromAudio(data, am, any_rate)
        self.audio = self._raw.audio if isinstance(self._raw, _FromAudio) else None
        self._pieces: dict[str, np.ndarray] = {}  # raw features of what ``cut`` made
        if not any(utt in self._raw for utt in data.utt2spk):
            table = data.path / ("feats.scp" if stored else "wav.scp")
            raise bad_file(table, "has none of the utterances of utt2spk", "Use the same ids in both")
        cmvn = data.path / "cmvn.scp"
        self._stored_stats = MatrixTable(cmvn) if stored and cmvn.exists() else None
        self._stats: dict[str, np.ndarray] = {}
        self._front_end = am.neural_front_end if am.is_neural else am.front_end
        # The online adaptation state at the start of each utterance, for the most recent speaker only.
        self._histories: dict[str, History | None] = {}
        self.transforms = read_transforms(transform_dir, data, self._dim) if transform_dir else {}

    def __getitem__(self, utt: str) -> np.ndarray:
        """The feature matrix, after any fMLLR. It is empty if the utterance is missing or too short."""
        features = self.unadapted(utt)
        matrix = self.transforms.get(self.utt2spk[utt], self.transforms.get(utt))
        return features if matrix is None else transform(features, matrix)

    def unadapted(self, utt: str) -> np.ndarray:
        """The feature matrix before fMLLR."""
        if not len(features := self.raw(utt)):
            return np.zeros((0, self._dim), np.float32)
        if isinstance(self._front_end, FeaturePipeline):
            return self._for_network(self._front_end, utt, features)
        stats = self._cmvn(self.utt2spk[utt], features.shape[1]) if self._front_end.norm_means else None
        return self._front_end(features, stats)

    def cut(self, utt: str, pieces: Mapping[str, np.ndarray]) -> None:
        """Put some utterances, given by their raw features, in the place of one."""
        speaker = self.utt2spk[utt]
        self._pieces.update(pieces)
        self.utt2spk = self.utt2spk | dict.fromkeys(pieces, speaker)
        self._utterances_of[speaker] = sorted({*self._utterances_of[speaker], *pieces} - {utt})
        self._histories = {}
        if utt in self.transforms:
            self.transforms.update(dict.fromkeys(pieces, self.transforms[utt]))

    def set_front_end(self, front_end: FeaturePipeline) -> None:
        """Replace the model dir's front end for all later reads."""
        self._front_end = front_end
        self._histories = {}

    def _for_network(self, front_end: FeaturePipeline, utt: str, raw: np.ndarray) -> np.ndarray:
        """A network's input. As in Kaldi, online CMVN and i-vectors carry over a speaker's utterances."""
        speaker = self.utt2spk[utt]
        stats = self._cmvn(speaker, raw.shape[1]) if front_end.needs_speaker_stats else None
        if not front_end.remembers:
            return front_end(raw, stats)[0]
        utts = self._utterances_of[speaker]
        if utts[0] not in self._histories:
            self._histories = {utts[0]: None}
        frontier = len(self._histories) - 1  # the last utterance whose starting state is known
        if utt in self._histories and utt != utts[frontier]:
            return front_end(raw, stats, self._histories[utt])[0]
        for index in range(frontier, len(utts)):
            history = self._histories[utts[index]]
            frames = raw if utts[index] == utt else self.raw(utts[index])
            if len(frames):
                features, history = front_end(frames, stats, history)
            if index + 1 < len(utts):
                self._histories[utts[index + 1]] = history
            if utts[index] == utt:
                break
        return features

    def adapt(
        self, utterances: Sequence[str], passes: FmllrPasses, lm_weight: float, silence: Collection[int]
    ) -> None:
        """Estimate an fMLLR transform for each speaker of ``utterances``, and apply it from now on."""
        speakers = by_speaker((utt, self.utt2spk[utt]) for utt in utterances)
        for speaker, utts in progress(speakers.items(), "estimating fMLLR"):
            self.transforms[speaker] = estimate_transform(
                self.am.family, utts, self.unadapted, passes, lm_weight, silence
            )

    def write_transforms(self, path: Path, utterances: Sequence[str]) -> None:
        keys = {key for utt in utterances for key in (utt, self.utt2spk[utt])} & self.transforms.keys()
        write_archive(path, ((key, self.transforms[key]) for key in sorted(keys)))

    def raw(self, utt: str) -> np.ndarray:
        """The features as stored or computed, before CMVN."""
        if utt in self._pieces:
            return self._pieces[utt]
        features = self._raw[utt] if utt in self._raw else np.zeros((0, 0))
        if len(features) and (mismatch := self.am.misfit(features.shape[1])):
            problem = f"the features of {utt} have dimension {features.shape[1]}, {mismatch}"
            raise bad_file(
                self._raw.path, problem, "Make them with the options that the model was trained with"
            )
        return features

    def _cmvn(self, speaker: str, dim: int) -> np.ndarray:
        """A speaker's CMVN statistics: from ``cmvn.scp``, or else summed over the speaker's utterances."""
        if speaker not in self._stats:
            table = self._stored_stats
            if table is not None and speaker in table:
                stats = table[speaker].astype(np.float64)
                if stats.shape != (2, dim + 1) or stats[0, -1] < 1:
                    problem = f"the statistics of {speaker} do not fit features of dimension {dim}"
                    raise table.error(speaker, problem, "Run steps/compute_cmvn_stats.sh, or remove cmvn.scp")
            else:
                stats = np.zeros((2, dim + 1))
                for utt in self._utterances_of[speaker]:
                    if len(features := self.raw(utt)):
                        stats += cmvn_stats(features)
            self._stats[speaker] = stats
        return self._stats[speaker]
