"""Fits the weights of reranking and of confidences, shrunk towards their priors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy

from kaldi_ec.verify.calibration import Evidence, weigh

# Precisions of Gaussian priors; those of weights are for evidence scaled to unit variance.
RERANKING_PRECISION = 0.6
CONFIDENCE_PRECISION = 25.0
WEAK_PRECISION = 0.1
WORD_PRECISION = 4.0
# Higher values of these can only favour a word, whatever a few held-out utterances suggest.
_NON_NEGATIVE = ("ncm", "margin", "subspace", "whole_word", "word_fit", "likeness", "nearness")
_PAPER_RATIOS = np.append(0, np.geomspace(0.25, 1024, 25))  # (1 - alpha) / alpha


def _columns(evidence: Sequence[Evidence], names: Sequence[str]) -> np.ndarray:
    return np.array([np.concatenate([each[name] for each in evidence]) for name in names], float).T


def _minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    names: Sequence[str],
    start: np.ndarray,
    precision: np.ndarray,
) -> np.ndarray:
    """Minimise ``loss``, which returns its gradient too, plus a Gaussian prior whose mean is ``start``.

    ``names`` are those of the first weights; any others are unbounded.
    """

    def penalised(weights: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(weights)
        pull = precision * (weights - start)
        return value + pull @ (weights - start) / 2, gradient + pull

    bounds: list[tuple[float | None, None]] = [(0 if name in _NON_NEGATIVE else None, None) for name in names]
    bounds += [(None, None)] * (len(start) - len(names))
    return scipy.optimize.minimize(penalised, start, jac=True, method="L-BFGS-B", bounds=bounds).x


def _deviations(columns: np.ndarray) -> np.ndarray:
    deviations = columns.std(axis=0)
    return np.where(deviations > 1e-6, deviations, 1.0)


def fit_reranking(
    evidence: Sequence[Evidence], errors: Sequence[np.ndarray], prior: Mapping[str, float]
) -> dict[str, float]:
    """The weights that minimise the expected word errors of the N-best lists. Errors may be weighted."""
    sizes = np.array([len(each) for each in errors])
    first = np.cumsum(sizes) - sizes
    list_of = np.repeat(np.arange(len(sizes)), sizes)
    columns = _columns(evidence, list(prior))
    path_errors = np.concatenate(errors)
    columns -= columns[first][list_of]
    deviations = _deviations(columns)
    columns /= deviations

    def risk(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = columns @ weights
        posteriors = np.exp(scores - np.maximum.reduceat(scores, first)[list_of])
        posteriors /= np.add.reduceat(posteriors, first)[list_of]
        expected = np.add.reduceat(posteriors * path_errors, first)
        return expected.sum(), (posteriors * (path_errors - expected[list_of])) @ columns

    start = np.array(list(prior.values())) * deviations
    weights = _minimise(risk, list(prior), start, np.full(len(start), RERANKING_PRECISION))
    return dict(zip(prior, (weights / deviations).tolist()))


def fit_alpha(
    evidence: Sequence[Evidence], errors: Sequence[np.ndarray], prior: Mapping[str, float]
) -> dict[str, float]:
    """The weights of the paper's equation 4, with the alpha that makes the fewest errors.

    ``prior`` holds the weights that give the recogniser's own log-likelihood.
    """
    total_errors = np.zeros(len(_PAPER_RATIOS))
    for each, path_errors in zip(evidence, errors):
        total_errors += path_errors[
            (weigh(prior, each) + np.outer(_PAPER_RATIOS, each["subspace"])).argmax(axis=1)
        ]
    alpha = 1 / (1 + float(_PAPER_RATIOS[total_errors.argmin()]))
    return {**{name: alpha * weight for name, weight in prior.items()}, "subspace": 1 - alpha}


def fit_confidence(
    evidence: Sequence[Evidence],
    right: np.ndarray,
    prior: Mapping[str, float],
    words: Sequence[str] | None = None,
    word_weights: np.ndarray | float = 1.0,
    prior_offsets: Mapping[str, float] | None = None,
) -> tuple[dict[str, float], dict[str, float]]:
    """Fit a logistic regression for whether words are right. Returns its weights and word offsets.

    Args:
        evidence: The features of each utterance's words.
        right: Whether each word is right, for all the utterances in turn.
        prior: The features to use, and the weights to shrink towards.
        words: The words themselves. Without them there are no offsets, and the weights (the one or two of a
            paper's score) are hardly shrunk.
        word_weights: How much each word counts in the loss.
        prior_offsets: The offsets of an earlier fit, of which ``prior`` is then the weights. They are shrunk
            towards, and kept for words that are absent here.
    """
    names = list(prior)
    columns = _columns(evidence, names)
    bias = names.index("bias")
    centre = columns.mean(axis=0)
    deviations = _deviations(columns)
    centre[bias] = 0
    columns = (columns - centre) / deviations
    vocabulary, word_ids = np.unique(words or [""] * len(right), return_inverse=True)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = columns @ weights[: len(names)] + weights[len(names) :][word_ids]
        residuals = word_weights * (scipy.special.expit(logits) - right)
        value = np.sum(word_weights * (np.logaddexp(0, logits) - logits * right))
        return value, np.append(residuals @ columns, np.bincount(word_ids, residuals))

    prior_mean = np.array(list(prior.values()))
    start = np.append(
        prior_mean * deviations, [(prior_offsets or {}).get(word, 0.0) for word in vocabulary.tolist()]
    )
    start[bias] += prior_mean @ centre
    precision = np.repeat([CONFIDENCE_PRECISION, WORD_PRECISION], [len(names), len(vocabulary)])
    precision[bias if words else slice(len(names))] = (
        WEAK_PRECISION if prior_offsets is None else WORD_PRECISION
    )
    weights, offsets = np.split(_minimise(loss, names, start, precision), [len(names)])
    weights = weights / deviations
    weights[bias] += (0 if words else offsets[0]) - weights @ centre
    fitted = dict(zip(vocabulary.tolist(), offsets.tolist())) if words else {}
    return dict(zip(names, weights.tolist())), {**(prior_offsets or {}), **fitted}
