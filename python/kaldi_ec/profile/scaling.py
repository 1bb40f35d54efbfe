"""Lattices at one LM weight, whatever a profile has learned, so that Kaldi's scoring scripts find it."""

import numpy as np

from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.hypotheses import Hypotheses, output_lm_weight
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.profile import LM_WEIGHT


def rescaled(lattice: Lattice, lm_weight: float) -> Lattice:
    """It costs at ``LM_WEIGHT`` what it did at ``lm_weight``. Graph costs stay, as LM rescoring needs."""
    return lattice.with_costs(lattice.graph, lattice.acoustic * LM_WEIGHT / lm_weight)


def corrected(found: Hypotheses, weights: Weights, word_costs: np.ndarray) -> Lattice:
    """Its best path at ``LM_WEIGHT`` is the one with the fewest expected errors."""
    if not len(found.lattice):
        return found.lattice
    return rescaled(found.decide(weights, word_costs)[1], output_lm_weight(weights, from_first_pass=True))
