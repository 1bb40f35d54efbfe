"""What a pool of speakers teaches: their common shift of the means, and the ways in which they differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ec.adapt.gmm.estimates import with_parameters
from kaldi_ec.adapt.gmm.pdf_kernel import PdfKernel, PriorVariances, Residuals
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.formats.gmm import Mixtures

_COMMON = PriorVariances(0.02, 0.02, 0.02, 0.05)
_OWN = PriorVariances(0.02, 0.02, 0.02, 0.03)
_MOST_VOICES = 64
_VOICE_PRECISION = 2.5  # for each speaker of the pool
_MOST_WEIGHT = 1.5


@dataclass(frozen=True)
class Pool:
    shift: np.ndarray  # of each Gaussian's mean
    voices: np.ndarray  # [voice, pdf, feature]: how the speakers' own shifts vary about that (eigenvoices)

    @staticmethod
    def learn(base: Mixtures, speakers: Sequence[GaussianStats], kernel: PdfKernel) -> "Pool":
        """From each speaker's statistics, after fMLLR."""
        total = GaussianStats(*(sum(parts, np.zeros(parts[0].shape)) for parts in zip(*speakers)))
        shift = Residuals(base, total, kernel, _COMMON).shifts()
        common = with_parameters(base, base.means + shift)
        own = np.array(
            [kernel.pdf_means(base, Residuals(common, each, kernel, _OWN).shifts()) for each in speakers],
            np.float32,
        )
        flat = own.reshape(len(own), -1)
        mixes = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, :_MOST_VOICES]
        voices = mixes.T @ flat / np.float32(np.sqrt(_VOICE_PRECISION * len(own)))
        return Pool(shift.astype(np.float32), voices.reshape(-1, *own.shape[1:]))

    def arrays(self) -> dict[str, np.ndarray]:
        return {"shift": self.shift, "voices": self.voices.astype(np.float16)}

    def lean(
        self, base: Mixtures, stats: GaussianStats, kernel: PdfKernel, variances: PriorVariances
    ) -> tuple[Mixtures, float]:
        """The model moved towards the pool, and those in it, as far as a speaker's speech agrees.

        Also returns the weight of the common shift: about 1 for a speaker like the pool's, and 0 for others.
        """
        directions = np.concatenate([kernel.pdf_means(base, self.shift)[None], self.voices])
        found = Residuals(base, stats, kernel, variances).blend(directions, np.ones(len(directions)))
        weight = float(np.clip(found[0], 0, _MOST_WEIGHT))
        own = np.tensordot(found[1:], self.voices, 1)[base.pdf] * kernel.unit
        return with_parameters(base, base.means + weight * self.shift + own), weight
