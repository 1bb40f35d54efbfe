"""The acoustic model of diagonal Gaussian mixtures."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.likelihoods import Coefficients, GaussianScorer
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.transitions import TransitionModel


@dataclass(frozen=True)
class GmmModel:
    """Kaldi's GMM-HMM, as in ``final.mdl``. It implements ``AcousticModel``."""

    transitions: TransitionModel
    mixtures: Mixtures

    @property
    def subsampling(self) -> int:
        return 1

    @property
    def dim(self) -> int:
        return self.mixtures.dim

    @property
    def num_pdfs(self) -> int:
        return self.mixtures.num_pdfs

    def __reduce__(self) -> tuple[type, tuple[TransitionModel, Mixtures]]:
        """Pickles it without its cached coefficients."""
        return GmmModel, (self.transitions, self.mixtures)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients.of(self.mixtures)

    def scorer(self, pdfs: np.ndarray | None = None) -> GaussianScorer:
        return GaussianScorer(self.mixtures, pdfs, self._coefficients)


class GmmFamily(NamedTuple):
    """Models with the same Gaussians for the passes of fMLLR. Often all three are one."""

    adapted: GmmModel  # scores transformed features
    unadapted: GmmModel  # scores features without a transform, like Kaldi's final.alimdl
    target: GmmModel  # ``adapted`` without feature weights, which a transform would stretch and MAP undo
