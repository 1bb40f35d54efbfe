"""The weights that turn evidence into a choice of path and into probabilities.

The names of the weights are part of the stored format: ``evidence`` must keep each one's meaning.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

Evidence = Mapping[str, np.ndarray]  # named features, each with a value for every segment, path or word

PAPER_SCORES = ("cm", "ncm", "ncm-mean", "whole-word")
LEVELS = ("words", "utterances")  # what is accepted or rejected
DECIMALS = 4  # written of a confidence, which is never 0 or 1
FLOOR = 10.0**-DECIMALS
FALSE_ACCEPT = 0.05  # unless the user asks for another rate

# Tuning starts from these weights and keeps them where its data says little.
PATH_PRIOR = {"words": 0.0, "phones": -0.3, "ncm": 2.0, "margin": 15.0, "similarity": 6.0}
COMMAND_PRIOR = {"nearness": 60.0}  # to a speaker's recordings of commands; only profiles rerank by it
WORD_PRIOR = {
    "bias": 0.8,
    # From the lattice. "flat" posteriors are those with its costs scaled down.
    "posterior_logit": 0.0,
    "flat_logit": 0.35,
    "flat_posterior": 0.0,
    "nbest_posterior": 0.0,  # in the reranked N-best list
    "no_word": 0.0,  # the posterior of epsilon in the word's place
    "neighbours": 0.0,  # the flat posteriors of the words on either side
    "gaps": 0.0,  # the flat posteriors that no word is missing on either side
    "density": 0.0,  # the log of the lattice's depth
    "graph_cost": 0.0,
    "next_graph_cost": 0.0,
    "mean_graph_cost": 0.0,
    # From the subspaces, averaged over the word's phones.
    "ncm": 15.0,  # the similarity to the phone, less that to the best phone
    "margin": 15.0,  # the similarity to the phone in right words, less that to it in wrong words
    "similarity": 5.0,  # to the phone in right words
    "total_similarity": 0.0,  # the same, summed
    "neighbours_margin": 0.0,
    # From the alignment.
    "stretch": 0.0,  # the z-score of the phones' log durations
    "stretch_squared": -0.5,
    "squeezed": 0.0,  # the share of phones of minimal duration
    "log_phones": 0.0,
    "log_frames": 0.0,
    "loud_silence": -2.5,  # the share of the utterance's loud frames that lie in silence next to the word
}
UNTUNED = ("bias", "flat_logit", "ncm", "stretch_squared", "loud_silence")  # what needs no tuned subspaces
# Evidence that needs --phones, --confusions, and recordings of commands.
OPTIONAL_PRIOR = {"whole_word": 0.3, "word_fit": 0.0, "likeness": 0.8}


def known_weights(score: str) -> tuple[list[str], list[str]]:
    """The names of the weights that a ``--score`` may have: for reranking, and for confidences."""
    if score == "full":
        return ["graph", "acoustic", *PATH_PRIOR, *COMMAND_PRIOR], [*WORD_PRIOR, *OPTIONAL_PRIOR]
    if score == "whole-word":
        return ["graph", "acoustic"], ["bias", "whole_word"]
    return ["graph", "acoustic", "subspace"], ["bias", "acoustic", "subspace"]


def first_pass(lm_weight: float) -> dict[str, float]:
    """The reranking weights that keep the first pass's order of paths."""
    return {"graph": -1.0, "acoustic": -1 / lm_weight}


def weigh(weights: Mapping[str, float], evidence: Evidence) -> np.ndarray:
    """The weighted sum of the features that ``weights`` names."""
    size = len(next(iter(evidence.values())))
    columns = np.array([evidence[name] for name in weights], float).reshape(len(weights), size)
    return np.array(list(weights.values())) @ columns


@dataclass(frozen=True)
class Calibration:
    """The fitted weights for new or for known speakers, and the held-out scores that thresholds come from."""

    reranking: dict[str, float]  # of a path's evidence; the highest sum wins
    confidence: dict[str, float]  # of a word's evidence, in a logistic regression
    word_offsets: dict[str, float] = field(default_factory=dict)  # added to the logits of these words
    # The held-out confidences of wrong ``words`` and of wrong ``utterances``.
    wrong: dict[str, np.ndarray] = field(default_factory=dict)
    # The same again for each prompt outside the grammar that was said more than once.
    impostors: dict[str, list[np.ndarray]] = field(default_factory=dict)
    wrong_prompts: int | None = None  # how many different prompts were got wrong, if that is known

    def probabilities(self, words: Sequence[str], evidence: Evidence) -> np.ndarray:
        """Each word's confidence: the probability that it is right."""
        logits = weigh(self.confidence, evidence) + [self.word_offsets.get(word, 0.0) for word in words]
        return np.round(np.clip(0.5 + 0.5 * np.tanh(logits / 2), FLOOR, 1 - FLOOR), DECIMALS)
