"""All that recognition and alignment know of an acoustic model."""

from typing import Protocol

import numpy as np

from kaldi_ec.formats.transitions import TransitionModel


class Scorer(Protocol):
    """Computes the log-likelihoods of some pdfs, in whatever order is quickest."""

    @property
    def column(self) -> np.ndarray:
        """Where each pdf stands in the result of ``columns``."""

    def columns(self, features: np.ndarray) -> np.ndarray:
        """A row of float32 log-likelihoods for every ``subsampling`` rows of ``features``."""


class AcousticModel(Protocol):
    """A transition model, a frame rate, and a function from features to log-likelihoods."""

    @property
    def transitions(self) -> TransitionModel:
        """Maps a graph's transition-ids to phones and pdfs."""

    @property
    def subsampling(self) -> int:
        """Frames of features for each frame of a lattice."""

    @property
    def dim(self) -> int:
        """The dimension of the features."""

    @property
    def num_pdfs(self) -> int:
        """The number of its outputs."""

    def scorer(self, pdfs: np.ndarray | None = None) -> Scorer:
        """A scorer of ``pdfs``, or of all. It may score more than it is asked for."""
