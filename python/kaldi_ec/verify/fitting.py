"""Fits the weights of reranking and of confidences, shrunk towards their priors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy
from scipy.special import expit

from kaldi_ec.verify.calibration import Evidence, weigh

# Precisions of Gaussian priors; those of weights are for evidence scaled to unit variance.
RERANKING_PRECISION = 0.6
CONFIDENCE_PRECISION = 25.0
WEAK_PRECISION = 0.1
WORD_PRECISION = 4.0
# More of these can only speak for a word, whatever a few held-out utterances suggest.
_FAVOURABLE = ("ncm", "margin", "subspace", "whole_word", "word_fit", "likeness", "nearness")
_PAPER_RATIOS = np.append(0, np.geomspace(0.25, 1024, 25))  # (1 - alpha) / alpha


def _columns(evidence: Sequence[Evidence], names: Sequence[str]) -> np.ndarray:
    return np.array([np.concatenate([each[name] for each in evidence]) for name in names], float).T


def _minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    names: Sequence[str],
    start: np.ndarray,
    precision: np.ndarray,
) -> np.ndarray:
    """``loss`` gives its gradient too. ``start`` is also the prior's mean, and begins with ``names``."""

    def penalised(weights: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(weights)
        pull = precision * (weights - start)
        return value + pull @ (weights - start) / 2, gradient + pull

    bounds: list[tuple[float | None, None]] = [(0 if name in _FAVOURABLE else None, None) for name in names]
    bounds += [(None, None)] * (len(start) - len(names))
    return scipy.optimize.minimize(penalised, start, jac=True, method="L-BFGS-B", bounds=bounds).x


def _spread(columns: np.ndarray) -> np.ndarray:
    spread = columns.std(axis=0)
    return np.where(spread > 1e-6, spread, 1.0)


def fit_reranking(
    evidence: Sequence[Evidence], errors: Sequence[np.ndarray], prior: Mapping[str, float]
) -> dict[str, float]:
    """The weights that minimise the expected word errors of the N-best lists. Errors may be weighted."""
    sizes = np.array([len(each) for each in errors])
    first, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    columns, counts = _columns(evidence, list(prior)), np.concatenate(errors)
    columns -= columns[first][owner]
    columns /= (spread := _spread(columns))

    def risk(weights: np.ndarray) -> tuple[float, np.ndarray]:
        ranks = columns @ weights
        chances = np.exp(ranks - np.maximum.reduceat(ranks, first)[owner])
        chances /= np.add.reduceat(chances, first)[owner]
        expected = np.add.reduceat(chances * counts, first)
        return expected.sum(), (chances * (counts - expected[owner])) @ columns

    start = np.array(list(prior.values())) * spread
    weights = _minimise(risk, list(prior), start, np.full(len(start), RERANKING_PRECISION))
    return dict(zip(prior, (weights / spread).tolist()))


def fit_alpha(
    evidence: Sequence[Evidence], errors: Sequence[np.ndarray], prior: Mapping[str, float]
) -> dict[str, float]:
    """Equation 4 with the alpha of fewest errors. ``prior`` gives the recogniser's likelihood."""
    counts = np.zeros(len(_PAPER_RATIOS))
    for each, wrong in zip(evidence, errors):
        counts += wrong[(weigh(prior, each) + np.outer(_PAPER_RATIOS, each["subspace"])).argmax(axis=1)]
    alpha = 1 / (1 + float(_PAPER_RATIOS[counts.argmin()]))
    return {**{name: alpha * weight for name, weight in prior.items()}, "subspace": 1 - alpha}


def fit_confidence(
    evidence: Sequence[Evidence],
    right: np.ndarray,
    prior: Mapping[str, float],
    words: Sequence[str] | None = None,
    shares: np.ndarray | float = 1.0,
    earlier: Mapping[str, float] | None = None,
) -> tuple[dict[str, float], dict[str, float]]:
    """Logistic regression: its weights, and with ``words`` an offset for each word.

    Without ``words`` it fits the one or two weights of a paper's score, which are hardly shrunk.
    ``shares`` says how much each word counts. With ``earlier`` offsets, ``prior`` was fitted too.
    """
    names = list(prior)
    columns, bias = _columns(evidence, names), names.index("bias")
    centre, spread = columns.mean(axis=0), _spread(columns)
    centre[bias] = 0
    columns = (columns - centre) / spread
    vocabulary, which = np.unique(words or [""] * len(right), return_inverse=True)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = columns @ weights[: len(names)] + weights[len(names) :][which]
        excess = shares * (expit(logits) - right)
        value = np.sum(shares * (np.logaddexp(0, logits) - logits * right))
        return value, np.append(excess @ columns, np.bincount(which, excess))

    given = np.array(list(prior.values()))
    start = np.append(given * spread, [(earlier or {}).get(word, 0.0) for word in vocabulary.tolist()])
    start[bias] += given @ centre
    precision = np.repeat([CONFIDENCE_PRECISION, WORD_PRECISION], [len(names), len(vocabulary)])
    precision[bias if words else slice(len(names))] = WEAK_PRECISION if earlier is None else WORD_PRECISION
    weights, offsets = np.split(_minimise(loss, names, start, precision), [len(names)])
    weights = weights / spread
    weights[bias] += (0 if words else offsets[0]) - weights @ centre
    fitted = dict(zip(vocabulary.tolist(), offsets.tolist())) if words else {}
    return dict(zip(names, weights.tolist())), {**(earlier or {}), **fitted}
