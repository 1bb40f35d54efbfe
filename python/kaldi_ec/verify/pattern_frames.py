"""The verifier's features of a data dir's audio."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.transitions import lattice_frame_seconds
from kaldi_ec.verify.features import FRAME_SECONDS, PatternFrontEnd, moments


def raw_frames(front_end: PatternFrontEnd, audio: Audio, utt: str) -> np.ndarray:
    samples, rate = audio[utt]
    wanted = front_end.rate
    if rate != wanted and len(samples):
        problem = f"has a sample rate of {rate} Hz, and the verifier's is {wanted} Hz"
        fix = f"Resample it ('sox FILE -t wav -r {wanted} - |' in wav.scp), or train a verifier on it"
        raise audio.error(utt, problem, fix)
    return front_end.raw(samples)


def speaker_frames(
    front_end: PatternFrontEnd, audio: Audio, utts: Sequence[str], speaker_moments: np.ndarray
) -> Iterator[np.ndarray]:
    """The raw frames of each of one speaker's utterances.

    The ``moments`` of all of them are added to ``speaker_moments``, in place, before the first is yielded.
    """
    with tempfile.TemporaryFile() as spool:  # a speaker may have more speech than fits in memory
        sizes = []
        for utt in utts:
            frames = raw_frames(front_end, audio, utt)
            speaker_moments += moments(frames)
            sizes.append(spool.write(frames.tobytes()))
        spool.seek(0)
        for size in sizes:
            yield np.frombuffer(spool.read(size), np.float32).reshape(-1, speaker_moments.shape[1] + 1)


def frame_stride(model_dir: Path, data_dir: Path) -> float:
    """How many of the verifier's 10 ms frames make one frame of a lattice or an alignment."""
    return round(lattice_frame_seconds(model_dir, data_dir) / FRAME_SECONDS, 6)


def check_length(audio: Audio, utt: str, frames: int, aligned: int, stride: float) -> None:
    """Refuse audio that is not what was aligned or decoded. Framing differs by a few frames at most."""
    if abs(aligned * stride - frames) > stride + 5:
        problem = f"has {frames} frames of 10 ms, and its alignment has {aligned} x {stride:g}"
        fix = (
            "Give the audio that was aligned or decoded. A chain model's dir needs frame_subsampling_factor, "
            "and data with other frames than 10 ms needs frame_shift"
        )
        raise audio.error(utt, problem, fix)
