"""The verifier's features of a data dir's audio."""

import tempfile
from collections.abc import Iterator, Sequence

import numpy as np

from kaldi_ec.formats.audio import Audio
from kaldi_ec.verify.features import PatternFrontEnd, moments


def raw_frames(front_end: PatternFrontEnd, audio: Audio, utt: str) -> np.ndarray:
    (samples, rate), wanted = audio[utt], front_end.rate
    if rate != wanted:
        problem = f"has a sample rate of {rate} Hz, and the verifier's is {wanted} Hz"
        fix = f"Resample it ('sox FILE -t wav -r {wanted} - |' in wav.scp), or train a verifier on it"
        raise audio.error(utt, problem, fix)
    return front_end.raw(samples)


def speaker_frames(
    front_end: PatternFrontEnd, audio: Audio, utts: Sequence[str], seen: np.ndarray
) -> Iterator[np.ndarray]:
    """The raw frames of one speaker's utterances.

    ``seen`` holds the moments of the speaker's earlier speech; all these are added before the first is given.
    """
    with tempfile.TemporaryFile() as spool:  # a speaker may have more speech than fits in memory
        sizes = []
        for utt in utts:
            frames = raw_frames(front_end, audio, utt)
            seen += moments(frames)
            sizes.append(spool.write(frames.tobytes()))
        spool.seek(0)
        for size in sizes:
            yield np.frombuffer(spool.read(size), np.float32).reshape(-1, seen.shape[1] + 1)


def check_length(audio: Audio, utt: str, frames: int, aligned: int, subsampling: int) -> None:
    """Refuse audio that is not what was aligned or decoded. Framing differs by a few frames at most."""
    if abs(aligned * subsampling - frames) > subsampling + 5:
        problem = f"has {frames} frames of 10 ms, and its alignment has {aligned} x {subsampling}"
        fix = "Give the audio that was aligned or decoded; a chain model's dir needs frame_subsampling_factor"
        raise audio.error(utt, problem, fix)
