"""The features by which N-best paths are reranked, and the chosen path's words get their confidences.

``calibration.WORD_PRIOR`` lists them, with their meanings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.verify.calibration import Evidence
from kaldi_ec.verify.sausage import nbest_lattice, sausage
from kaldi_ec.verify.segments import TimedPaths
from kaldi_ec.verify.subspace import paper_score
from kaldi_ec.verify.verifier import Tuned, Verifier

FLAT_SCALE = 0.4  # lattices are overconfident; flattened, their posteriors tell sure words apart
NBEST_SCALE = 0.25  # multiplies the reranking scores before they become posteriors
SQUEEZED_FRAMES = 3  # the least that a three-state HMM can give a phone that was not said
LOUD = 3.0  # a frame is loud if it is within this much log power of the utterance's peak


@dataclass(frozen=True)
class DecodedUtterance:
    """A decoded utterance with its audio. The arrays have a row for each of ``nbest.segments``."""

    name: str
    nbest: TimedPaths
    times: np.ndarray  # first frame and frames, of 10 ms
    patterns: np.ndarray
    phones: np.ndarray  # the verifier's phone; -1 for silence, noise and phones without a subspace
    speech: np.ndarray  # False for silence and noise
    loud: np.ndarray  # the segment's share of the utterance's loud frames
    template: np.ndarray  # the whole utterance's ``commands.template``
    silent: bool  # the audio is empty, or digital silence
    phone_loop: float | None = None  # the acoustic cost of the best phone string
    word_fit: Callable[[Sequence[int]], np.ndarray] | None = None  # ``WordFit.scores`` of some word ids


def segment_evidence(verifier: Verifier, tuned: Tuned, utt: DecodedUtterance) -> Evidence:
    """The subspace and duration scores of each phone segment.

    A phone with no subspace is given the mean of the others, so that it counts neither way. Silence gets 0.
    """
    scored = utt.phones >= 0
    patterns = utt.patterns[scored]
    phones = utt.phones[scored]
    if verifier.score == "whole-word":
        return {}
    if verifier.score == "full":
        general = verifier.general.weighted_similarities(patterns)
        right, wrong = (subspaces.weighted_similarity(patterns, phones) for subspaces in tuned)
        mean, deviation = verifier.durations[phones].T
        stretch = (np.log(utt.times[scored, 1]) - mean) / deviation
        evidence = {
            "ncm": general[np.arange(len(phones)), phones] - general.max(axis=1),
            "margin": right - wrong,
            "similarity": right,
            "stretch": stretch,
            "stretch_squared": np.minimum(stretch**2, 25),
            "squeezed": utt.times[scored, 1] <= SQUEEZED_FRAMES,
        }
    else:
        similarities = verifier.general.similarities(patterns)
        evidence = {"subspace": paper_score(verifier.score, similarities, phones, verifier.max_similarity)}
    known = np.array(list(evidence.values()), float)
    table = np.outer(known.sum(axis=1) / max(len(phones), 1), utt.speech)
    table[:, scored] = known
    return dict(zip(evidence, table))


def path_evidence(utt: DecodedUtterance, segments: Evidence) -> Evidence:
    """The features of each N-best path. ``segments`` is the utterance's ``segment_evidence``."""
    nbest = utt.nbest
    evidence = {"graph": nbest.graph, "acoustic": nbest.acoustic, "phones": nbest.totals(utt.speech)}
    evidence["words"] = np.array([len(words) for words in nbest.words])
    for name in segments.keys() & {"ncm", "margin", "similarity", "subspace"}:
        evidence[name] = nbest.totals(segments[name])
    if "subspace" in evidence:
        # The mean over phones, as in the paper's Figure 4: a sum of negative scores favours short words.
        evidence["subspace"] *= max(len(nbest.words[0]), 1) / np.maximum(evidence["phones"], 1)
    return evidence


def _logit(probabilities: np.ndarray) -> np.ndarray:
    bounded = np.minimum(np.maximum(probabilities, 0.002), 0.998)
    return np.log(bounded / (1 - bounded))


def _neighbour_sums(values: np.ndarray, edge: float) -> np.ndarray:
    """The sum of each item's two neighbours, with ``edge`` beyond the ends."""
    padded = np.concatenate([[edge], values, [edge]])
    return padded[:-2] + padded[2:]


def _lattice_evidence(
    lattice: Lattice, lm_weight: float, nbest: TimedPaths, path_scores: np.ndarray
) -> Evidence:
    chosen = int(path_scores.argmax())
    words = nbest.words[chosen]
    cost = lattice.costs(lm_weight)
    reranked = nbest_lattice(nbest.words, -path_scores)
    sharp, flat = sausage(lattice, [cost, FLAT_SCALE * cost], words)
    (in_nbest,) = sausage(reranked, [NBEST_SCALE * reranked.graph], words)
    arcs = nbest.arcs[chosen]
    # Determinization moves costs about, but most of a word's stays between its label and the next.
    starts = np.flatnonzero(lattice.label[arcs])
    starts[0] = 0
    graph = np.add.reduceat(lattice.graph[arcs], starts)
    frames = nbest.segments[nbest.path(chosen), 2].sum()
    return {
        "posterior_logit": _logit(sharp.words),
        "flat_logit": _logit(flat.words),
        "flat_posterior": flat.words,
        "nbest_posterior": in_nbest.words,
        "no_word": sharp.no_word,
        "neighbours": _neighbour_sums(flat.words, 1.0),
        "gaps": flat.gaps[:-1] + flat.gaps[1:],
        "density": np.full(len(words), np.log(len(lattice.tids) / frames)),
        "graph_cost": graph,
        "next_graph_cost": np.append(graph[1:], 0),
        "mean_graph_cost": np.full(len(words), nbest.graph[chosen] / (len(words) + 1)),
    }


def word_evidence(
    verifier: Verifier,
    utt: DecodedUtterance,
    lattice: Lattice,
    segments: Evidence,
    path_scores: np.ndarray,
    spans: np.ndarray,
) -> dict[str, np.ndarray]:
    """The features of each word of the path with the highest score, which must have words.

    ``spans`` has a row (first phone, last phone + 1) for each of them.
    """
    chosen = int(path_scores.argmax())
    path = utt.nbest.path(chosen)
    ones = np.ones(len(spans))
    durations = utt.times[path, 1]
    cumulative = np.zeros((len(segments) + 1, len(path) + 1))
    cumulative[:, 1:] = np.cumsum([durations, *(values[path] for values in segments.values())], axis=1)
    frames, *totals = cumulative[:, spans[:, 1]] - cumulative[:, spans[:, 0]]
    sizes = np.maximum(spans[:, 1] - spans[:, 0], 1)
    evidence = {"bias": ones, **{name: total / sizes for name, total in zip(segments, totals)}}
    evidence["acoustic"] = ones * utt.nbest.acoustic[chosen] / durations.sum()
    if utt.phone_loop is not None:
        evidence["whole_word"] = utt.phone_loop / durations.sum() - evidence["acoustic"]
    if verifier.score == "full":
        loud_silence = np.concatenate([[0], np.where(utt.speech[path], 0.0, utt.loud[path]), [0]])
        evidence["loud_silence"] = loud_silence[spans[:, 0]] + loud_silence[spans[:, 1] + 1]
        evidence["total_similarity"] = evidence["similarity"] * sizes
        evidence["neighbours_margin"] = _neighbour_sums(evidence["margin"], 0.0)
        evidence["log_phones"] = np.log(sizes)
        evidence["log_frames"] = np.log(np.maximum(frames, 1))
        evidence.update(_lattice_evidence(lattice, verifier.lm_weight, utt.nbest, path_scores))
    return evidence
