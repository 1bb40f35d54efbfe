"""Whether to amplify a quiet utterance. Learning never does, so that an export hears what it was taught."""

import numpy as np

from kaldi_ec.frontend.levels import Sound
from kaldi_ec.frontend.mfcc import Mfcc
from kaldi_ec.profile.pipeline import SpeakerPipeline


def suited_gain(pipeline: SpeakerPipeline, mfcc: Mfcc, raw: np.ndarray, sound: Sound) -> float:
    """The sound's own gain; or 1 if that leaves ``raw`` nearer to the level that the profile learned."""
    params = pipeline.params
    front_end = pipeline.base.front_end
    knows_level = params.delta is not None or front_end.is_online or front_end.needs_speaker_stats
    if sound.gain == 1 or params.cmvn is None or not knows_level or not len(raw):
        return sound.gain
    learned = params.cmvn[0, : mfcc.dim] / params.cmvn[0, -1]
    mean = raw.mean(axis=0)
    is_nearer = np.linalg.norm(mfcc.amplified(mean, sound.gain) - learned) < np.linalg.norm(mean - learned)
    return sound.gain if is_nearer else 1.0
