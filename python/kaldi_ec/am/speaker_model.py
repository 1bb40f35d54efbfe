"""An acoustic model as it scores one speaker."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.frontend.pipeline import transform


class SpeakerModel(NamedTuple):
    """An acoustic model, and the speaker's fMLLR transform if it takes one."""

    model: AcousticModel
    transform: np.ndarray | None = None

    def features(self, plain: np.ndarray) -> np.ndarray:
        return plain if self.transform is None else transform(plain, self.transform)

    def scorer(self, pdfs: np.ndarray | None = None) -> Callable[[np.ndarray], np.ndarray]:
        """A function from plain features to log-likelihoods, with a column for each pdf.

        If ``pdfs`` are given, the other columns may hold anything.
        """
        scorer = self.model.scorer(pdfs)
        return lambda plain: scorer.columns(self.features(plain)).take(scorer.column, axis=1)
