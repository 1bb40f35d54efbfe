"""Folds feature weights into ordinary GMM parameters, so that stock Kaldi decodes with them.

A Gaussian of weight c is to score log c + sum over k of w[k] log N(x[k]). A density to the power w is a
Gaussian with w times the precision, times a constant. Kaldi recomputes the gconsts when it reads a model, so
that constant has to go into c.

Without the background model, c would overflow beyond about ten removed features. All scores are then lowered
by one constant, recorded as ``log_likelihood_offset``, which changes no result.
"""

from dataclasses import replace

import numpy as np

from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.gmm import LOG_2PI, Mixtures

FLAT = 1e-4  # a precision must be above 0, so this share of the background's stands in for 0
_LOG_RANGE = 80.0  # the largest magnitude of a log mixture weight that is safe in single precision


def background(mixtures: Mixtures) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of each feature over all pdfs."""
    share = mixtures.normalized_weights / mixtures.num_pdfs
    mean = share @ mixtures.means
    return mean, share @ (mixtures.variances + (mixtures.means - mean) ** 2)


def reweight(mixtures: Mixtures, weights: np.ndarray, use_background: bool = True) -> tuple[Mixtures, float]:
    """Apply [pdf, feature] weights. A feature of weight 0 scores the background density, or else 0.

    Also returns a constant that was subtracted from every log-likelihood to keep the mixture weights in
    range. It is 0 except for extreme weights.
    """
    if (weights == 1).all():
        return mixtures, 0.0
    power = weights[mixtures.pdf]
    removed = power == 0
    mean, variance = background(mixtures)
    removed_inv_var = (1.0 if use_background else FLAT) / variance
    inv_vars = np.where(removed, removed_inv_var, power * mixtures.inv_vars)
    means_invvars = np.where(removed, mean * removed_inv_var, power * mixtures.means_invvars)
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
    """Apply to ``changed`` the feature weights that turned ``plain`` into ``weighted``.

    ``changed`` is an adapted copy of ``plain``. The weights are recovered from the ratio of the precisions.
    """
    kept = np.isclose(weighted.means, plain.means, rtol=1e-4, atol=1e-6)  # the others were removed
    power = weighted.inv_vars * plain.variances
    precision_ratio = np.where(kept, changed.inv_vars * plain.variances, 1.0)
    inv_vars = weighted.inv_vars * precision_ratio
    log_weights = weighted.log_weights + changed.log_weights - plain.log_weights
    log_weights += 0.5 * ((power - 1) * np.log(precision_ratio)).sum(axis=1)
    arrays = (
        np.exp(np.minimum(log_weights, _LOG_RANGE + 8)),
        np.where(kept, changed.means, weighted.means) * inv_vars,
        inv_vars,
    )
    return Mixtures(plain.first, *(each.astype(np.float32) for each in arrays))


def weighted_like(family: GmmFamily, changed: GmmModel) -> GmmModel:
    """Give a model that was adapted from ``family.target`` the family's feature weights, if it has any."""
    if family.target is family.adapted:
        return changed
    return replace(
        changed, mixtures=with_same_weights(changed.mixtures, family.target.mixtures, family.adapted.mixtures)
    )
