"""Mean and variance normalisation from the speech so far, as apply-cmvn-online does it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class OnlineCmvn:
    """CMVN over a sliding window of frames, with the options of Kaldi's OnlineCmvnOptions.

    A window that is not yet full is topped up from the speaker's statistics, and then the global ones.
    """

    global_stats: np.ndarray
    norm_means: bool = True
    norm_vars: bool = False
    window: int = 600
    speaker_frames: int = 600
    global_frames: int = 200

    def __call__(self, raw: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
        """``earlier`` holds the ``cmvn_stats`` of the speaker's earlier utterances."""
        if not self.norm_means:
            return raw
        num_moments = 2 if self.norm_vars else 1
        sums = np.cumsum(np.stack([raw, raw * raw][:num_moments], axis=1), axis=0, dtype=np.float64)
        sums[self.window :] -= sums[: -self.window].copy()
        count = np.minimum(np.arange(1.0, len(raw) + 1), self.window)
        priors = [(self.global_stats, float(self.global_frames))]
        if earlier is not None and earlier[0, -1] > 0:
            priors.insert(0, (earlier, min(self.speaker_frames, earlier[0, -1])))
        for stats, max_frames in priors:
            added = np.minimum(self.window - count, max_frames)
            sums += added[:, None, None] * (stats[:num_moments, :-1] / stats[0, -1])
            count += added
        moments = sums / count[:, None, None]
        normalised = raw - moments[:, 0]
        if self.norm_vars:
            normalised /= np.sqrt(np.maximum(moments[:, 1] - moments[:, 0] ** 2, 1e-20))
        return normalised.astype(np.float32)
