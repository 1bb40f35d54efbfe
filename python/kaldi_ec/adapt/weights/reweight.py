"""Ordinary Gaussian mixtures that score as weighted ones do.

A Gaussian of weight c is to score log c + sum over k of w[k] log N(x[k]). A density to the power w
is a Gaussian with w times the precision, times a constant. Kaldi recomputes its own constants when
it reads a model, so that one has to go into c.
"""

from dataclasses import replace

import numpy as np

from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.gmm import LOG_2PI, Mixtures

FLAT = 1e-4  # a precision must be above 0; this share of the background's stands for none
_LOG_RANGE = 80.0  # of a mixture weight in single precision


def background(mixtures: Mixtures) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of each feature over all pdfs."""
    share = mixtures.shares / mixtures.num_pdfs
    mean = share @ mixtures.means
    return mean, share @ (mixtures.variances + (mixtures.means - mean) ** 2)


def reweight(mixtures: Mixtures, weights: np.ndarray, use_background: bool = True) -> tuple[Mixtures, float]:
    """``weights`` has a row for each pdf. A feature of weight 0 scores the background density, or 0.

    Also returns a constant that every log-likelihood had to be lowered by: 0 but for extreme weights.
    """
    if (weights == 1).all():
        return mixtures, 0.0
    power = weights[mixtures.pdf]
    removed = power == 0
    mean, variance = background(mixtures)
    stand_in = (1.0 if use_background else FLAT) / variance
    inv_vars = np.where(removed, stand_in, power * mixtures.inv_vars)
    means_invvars = np.where(removed, mean * stand_in, power * mixtures.means_invvars)
    old_peak, new_peak = (
        0.5 * (np.log(each, dtype=np.float64) - LOG_2PI) for each in (mixtures.inv_vars, inv_vars)
    )
    wanted_peak = np.where(removed & use_background, new_peak, power * old_peak)
    log_weights = mixtures.log_weights + (wanted_peak - new_peak).sum(axis=1)
    offset = max(0.0, float(log_weights.max()) - _LOG_RANGE)
    if np.maximum.reduceat(log_weights, mixtures.first[:-1]).min() - offset < -_LOG_RANGE:
        raise KaldiEcError("These weights do not fit in a Kaldi model's numbers. Remove fewer features.")
    arrays = (np.exp(log_weights - offset), means_invvars, inv_vars)
    return Mixtures(mixtures.first, *(each.astype(np.float32) for each in arrays)), offset


def with_same_weights(changed: Mixtures, plain: Mixtures, weighted: Mixtures) -> Mixtures:
    """``changed``, which was made from ``plain``, with the feature weights that made ``weighted`` of that."""
    kept = np.isclose(weighted.means, plain.means, rtol=1e-4, atol=1e-6)  # the others were removed
    power = weighted.inv_vars * plain.variances
    sharper = np.where(kept, changed.inv_vars * plain.variances, 1.0)
    inv_vars = weighted.inv_vars * sharper
    log_weights = weighted.log_weights + changed.log_weights - plain.log_weights
    log_weights += 0.5 * ((power - 1) * np.log(sharper)).sum(axis=1)
    arrays = (
        np.exp(np.minimum(log_weights, _LOG_RANGE + 8)),
        np.where(kept, changed.means, weighted.means) * inv_vars,
        inv_vars,
    )
    return Mixtures(plain.first, *(each.astype(np.float32) for each in arrays))


def weighted_like(family: GmmFamily, changed: GmmModel) -> GmmModel:
    """A model made from the family's ``target``, with the family's feature weights if it has any."""
    if family.target is family.adapted:
        return changed
    return replace(
        changed, mixtures=with_same_weights(changed.mixtures, family.target.mixtures, family.adapted.mixtures)
    )
