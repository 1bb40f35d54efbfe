"""What speaks for and against each N-best path, and each word of the chosen one."""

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
NBEST_SCALE = 0.25
SQUEEZED_FRAMES = 3  # the least that a three-state HMM can give a phone that was not said
LOUD = 3.0  # a frame within this much log power of the utterance's peak


@dataclass(frozen=True)
class DecodedUtterance:
    """A decoded utterance with its audio. The arrays have a row for each of ``nbest.segments``."""

    name: str
    nbest: TimedPaths
    times: np.ndarray  # first frame and frames, of 10 ms
    patterns: np.ndarray
    phones: np.ndarray  # the verifier's phone; -1 for silence, noise and phones without a subspace
    speech: np.ndarray
    loud: np.ndarray  # the segment's share of the utterance's loud frames
    outline: np.ndarray  # of its raw frames
    silent: bool
    phone_loop: float | None = None  # the acoustic cost of the best phone string
    word_fit: Callable[[Sequence[int]], np.ndarray] | None = None  # how well some words fit the heard phones


def segment_evidence(verifier: Verifier, tuned: Tuned, utt: DecodedUtterance) -> Evidence:
    """A phone with no subspace is given the mean of the others, so that it counts neither way."""
    scored = utt.phones >= 0
    patterns, phones = utt.patterns[scored], utt.phones[scored]
    if verifier.score == "whole-word":
        return {}
    if verifier.score == "full":
        general = verifier.general.weighted_similarities(patterns)
        right, wrong = (subspaces.weighted_similarity(patterns, phones) for subspaces in tuned)
        mean, deviation = verifier.durations[phones].T
        stretch = (np.log(utt.times[scored, 1]) - mean) / deviation
        found = {
            "ncm": general[np.arange(len(phones)), phones] - general.max(axis=1),
            "margin": right - wrong,
            "similarity": right,
            "stretch": stretch,
            "stretch_squared": np.minimum(stretch**2, 25),
            "squeezed": utt.times[scored, 1] <= SQUEEZED_FRAMES,
        }
    else:
        similarities = verifier.general.similarities(patterns)
        found = {"subspace": paper_score(verifier.score, similarities, phones, verifier.max_similarity)}
    known = np.array(list(found.values()), float)
    table = np.outer(known.sum(axis=1) / max(len(phones), 1), utt.speech)
    table[:, scored] = known
    return dict(zip(found, table))


def path_evidence(utt: DecodedUtterance, segments: Evidence) -> Evidence:
    nbest = utt.nbest
    found = {"graph": nbest.graph, "acoustic": nbest.acoustic, "phones": nbest.totals(utt.speech)}
    found["words"] = np.array([len(words) for words in nbest.words])
    for name in segments.keys() & {"ncm", "margin", "similarity", "subspace"}:
        found[name] = nbest.totals(segments[name])
    if "subspace" in found:
        # The mean over phones, as in the paper's Figure 4: a sum of negative scores favours short words.
        found["subspace"] *= max(len(nbest.words[0]), 1) / np.maximum(found["phones"], 1)
    return found


def _logit(probabilities: np.ndarray) -> np.ndarray:
    bounded = np.minimum(np.maximum(probabilities, 0.002), 0.998)
    return np.log(bounded / (1 - bounded))


def _beside(values: np.ndarray, edge: float) -> np.ndarray:
    """The sum of each item's two neighbours."""
    padded = np.concatenate([[edge], values, [edge]])
    return padded[:-2] + padded[2:]


def _lattice_evidence(lattice: Lattice, lm_weight: float, nbest: TimedPaths, ranks: np.ndarray) -> Evidence:
    chosen = int(ranks.argmax())
    words, cost, reranked = nbest.words[chosen], lattice.costs(lm_weight), nbest_lattice(nbest.words, -ranks)
    sharp, flat = sausage(lattice, [cost, FLAT_SCALE * cost], words)
    (listed,) = sausage(reranked, [NBEST_SCALE * reranked.graph], words)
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
        "nbest_posterior": listed.words,
        "no_word": sharp.no_word,
        "neighbours": _beside(flat.words, 1.0),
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
    ranks: np.ndarray,
    spans: np.ndarray,
) -> dict[str, np.ndarray]:
    """For the path of the highest rank, which has words; ``spans`` holds each word's phones."""
    chosen = int(ranks.argmax())
    path, ones = utt.nbest.path(chosen), np.ones(len(spans))
    durations = utt.times[path, 1]
    running = np.zeros((len(segments) + 1, len(path) + 1))
    running[:, 1:] = np.cumsum([durations, *(values[path] for values in segments.values())], axis=1)
    frames, *totals = running[:, spans[:, 1]] - running[:, spans[:, 0]]
    sizes = np.maximum(spans[:, 1] - spans[:, 0], 1)
    found = {"bias": ones, **{name: total / sizes for name, total in zip(segments, totals)}}
    found["acoustic"] = ones * utt.nbest.acoustic[chosen] / durations.sum()
    if utt.phone_loop is not None:
        found["whole_word"] = utt.phone_loop / durations.sum() - found["acoustic"]
    if verifier.score == "full":
        unexplained = np.concatenate([[0], utt.loud[path] * ~utt.speech[path], [0]])
        found["loud_silence"] = unexplained[spans[:, 0]] + unexplained[spans[:, 1] + 1]
        found["total_similarity"] = found["similarity"] * sizes
        found["neighbours_margin"] = _beside(found["margin"], 0.0)
        found["log_phones"], found["log_frames"] = np.log(sizes), np.log(np.maximum(frames, 1))
        found.update(_lattice_evidence(lattice, verifier.lm_weight, utt.nbest, ranks))
    return found
