"""Mean and variance normalisation from the speech so far, as apply-cmvn-online does it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class OnlineCmvn:
    """A window that is not yet full is topped up from the speaker's statistics, and then the global ones."""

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
        kinds = 1 + self.norm_vars
        sums = np.cumsum(np.stack([raw, raw * raw][:kinds], axis=1), axis=0, dtype=np.float64)
        sums[self.window :] -= sums[: -self.window].copy()
        count = np.minimum(np.arange(1.0, len(raw) + 1), self.window)
        priors = [(self.global_stats, float(self.global_frames))]
        if earlier is not None and earlier[0, -1] > 0:
            priors.insert(0, (earlier, min(self.speaker_frames, earlier[0, -1])))
        for stats, most in priors:
            added = np.minimum(self.window - count, most)
            sums += added[:, None, None] * (stats[:kinds, :-1] / stats[0, -1])
            count += added
        moments = sums / count[:, None, None]
        found = raw - moments[:, 0]
        if self.norm_vars:
            found /= np.sqrt(np.maximum(moments[:, 1] - moments[:, 0] ** 2, 1e-20))
        return found.astype(np.float32)
