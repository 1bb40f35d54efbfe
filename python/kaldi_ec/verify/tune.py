"""Tunes a verifier on transcribed, decoded speech.

Subspaces score an utterance too well if they were learned from it. So every weight and threshold is fitted
on scores from subspaces that did not see the utterance: nor its speaker, for the weights of new speakers.
"""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.heldout.folds import Learners, Split, Splitter
from kaldi_ec.heldout.guard import LEVEL, Guard
from kaldi_ec.progress import progress
from kaldi_ec.scoring.confidence import detection, right_words
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path
from kaldi_ec.verify import fitting
from kaldi_ec.verify.calibration import (
    COMMAND_PRIOR,
    OPTIONAL_PRIOR,
    PATH_PRIOR,
    WORD_PRIOR,
    Calibration,
    Evidence,
    first_pass,
    known_weights,
    weigh,
)
from kaldi_ec.verify.commands import Gate, Recordings
from kaldi_ec.verify.estimator import ConfidenceEstimator, Hypothesis
from kaldi_ec.verify.evidence import NBEST_SCALE, segment_evidence
from kaldi_ec.verify.labeling import LabeledUtterance, adapted, commands_among, recorded_commands
from kaldi_ec.verify.mistakes import ScoredUtterance, with_mistakes
from kaldi_ec.verify.verifier import KnownSpeaker, Tuned, Verifier

log = logging.getLogger(__name__)

FOLDS = 5
_LEVEL = 0.32  # the p-value that a gain must be under: one standard error
LM_WEIGHTS = range(7, 31)
MIN_SPEAKER_UTTERANCES = 4  # for subspaces of the speaker's own


def best_lm_weight(split: Split, lattice_of: Callable[[str], Lattice | None], default: float) -> float:
    """The LM weight with the fewest errors on ``split``, or ``default`` unless that one is clearly better."""
    weights = [default, *sorted(LM_WEIGHTS, key=lambda weight: abs(weight - default))]
    errors = np.zeros((len(split.items), len(weights)), int)
    for row, transcript in zip(errors, split.items):
        lattice = lattice_of(transcript.utt)
        if lattice:
            hypotheses = [
                tuple(lattice.words(best_path(lattice, lattice.costs(weight)))) for weight in weights
            ]
            counts = {words: count_errors(transcript.words, words).total for words in set(hypotheses)}
            row[:] = [counts[words] for words in hypotheses]
    errors = errors[split.rows]
    best = int((split.weights @ errors).argmin())
    return float(weights[best if Guard(split).accepts(errors[:, 0], errors[:, best], _LEVEL) else 0])


class _Row(NamedTuple):
    """A held-out utterance, with its segments' scores and its speaker's recordings from the other folds."""

    example: LabeledUtterance
    segments: Evidence
    recordings: Recordings | None


class Tuning(NamedTuple):
    """A tuned verifier, and what it made of the utterances when they were held out."""

    verifier: Verifier
    held_out: list[Hypothesis]  # for each row of the known speakers' split, if there are any


class Tuner:
    """Adapts a verifier's subspaces to labelled utterances, and fits its calibrations by cross-validation.

    A verifier that is already tuned keeps its shared subspaces, and its weights are the priors. Examples in
    which no words were found count as deletions in reranking, and have no part in the confidences.

    Args:
        estimator: Holds the verifier to start from.
        lattices: The lattice of each example, under its ``heard.name``.
        moments: The feature moments of each speaker.
        second_round: Given only if the lattices are held-out decodes by adapted acoustic models. Those differ
            between the rounds of a split, so this holds the last round's examples, by utterance id.
    """

    def __init__(
        self,
        estimator: ConfidenceEstimator,
        examples: list[LabeledUtterance],
        lattices: Mapping[str, Lattice],
        moments: Mapping[str, np.ndarray],
        splitter: Splitter,
        second_round: Mapping[str, LabeledUtterance] | None = None,
    ) -> None:
        self._second_round = second_round or {}
        self._is_adapted_model = second_round is not None
        self._priors = estimator.verifier.calibrations
        self.examples = examples
        self.lattices = lattices
        self.moments = moments
        self.splitter = splitter
        self.is_full = estimator.verifier.score == "full"
        self.front_end = estimator.verifier.front_end
        self.speakers: dict[str, list[LabeledUtterance]] = {}
        for each in examples:
            self.speakers.setdefault(each.speaker, []).append(each)
        # The speakers who get subspaces of their own, and the recordings of those with several commands.
        self.known = [
            name for name, own in self.speakers.items() if self.is_full and len(own) >= MIN_SPEAKER_UTTERANCES
        ]
        self.commands = commands_among(examples, splitter)
        recorded = {name: self._recordings(name, self.speakers[name]) for name in self.known}
        self.recorded = {name: own for name, own in recorded.items() if len(own.templates) > 1}
        queries = [
            (recordings, tuple(each.reference), each.decoded.template)
            for name, recordings in self.recorded.items()
            for each in self.speakers[name]
        ]
        gate = Gate.measure(queries) if queries else estimator.verifier.gate
        self.verifier = replace(estimator.verifier, gate=gate)
        self.estimator = estimator.with_verifier(self.verifier)

    def _recordings(self, name: str, own: Iterable[LabeledUtterance]) -> Recordings:
        return Recordings(recorded_commands(own, self.commands), self.front_end, self.moments[name])

    def shared(self, examples: Sequence[LabeledUtterance]) -> Tuned:
        """The subspaces for any speaker. With one speaker, nothing shows how they would serve others."""
        learns = self.is_full and len(self.speakers) > 1 and not self._priors
        return adapted(self.verifier.tuned, examples if learns else ())

    def tuned(self) -> Tuning:
        shared = self.shared(self.examples)
        held_out: list[Hypothesis] = []
        calibrations = {
            "new_speakers": self._priors.get("new_speakers") or self._calibration(Learners.NEW_SPEAKERS)[0]
        }
        if self.known:
            calibrations["known_speakers"], held_out = self._calibration(Learners.EACH_SPEAKER)
        speakers = {
            name: KnownSpeaker(
                self.moments[name],
                partial(adapted, shared, self.speakers[name]),
                partial(dict, self.recorded[name].templates) if name in self.recorded else None,
            )
            for name in self.known
        }
        verifier = replace(self.verifier, tuned=shared, calibrations=calibrations, speakers=speakers)
        return Tuning(verifier, held_out)

    def _calibration(self, learners: Learners) -> tuple[Calibration, list[Hypothesis]]:
        """Fit the calibration for new speakers or for known ones, and give each row's held-out hypothesis."""
        is_known = learners is Learners.EACH_SPEAKER
        title = "known speakers" if is_known else "new speakers"
        split = self.splitter.split(self.examples, FOLDS, learners)
        if is_known or not self.known:
            self.splitter.report(split.coverage)
        rows = list(self._held_out(split, is_known, title))
        previous = self._priors.get("known_speakers") or self._priors.get("new_speakers")
        reranking, path_scores = self._reranking(split, rows, previous, title)
        hypotheses = [
            self.estimator.hypothesis(
                each.decoded, self.lattices[each.decoded.name], segments, scores, recordings
            )
            for (each, segments, recordings), scores in zip(rows, path_scores)
        ]
        return self._confidence(reranking, split, hypotheses, previous, title), hypotheses

    def _held_out(self, split: Split, is_known: bool, title: str) -> Iterator[_Row]:
        for number, fold in enumerate(progress(split.folds, f"Tuning for {title}")):
            rest = [self.examples[at] for at in fold.rest]
            shared = self.shared(rest)
            second_round = self._second_round if number >= len(split.rounds[0].folds) else {}
            held_examples = (self.examples[at] for at in fold.held)
            for name, held in itertools.groupby(held_examples, lambda each: each.speaker):
                own = [each for each in rest if is_known and each.speaker == name]
                tuned = adapted(shared, own)
                recordings = self._recordings(name, own) if name in self.recorded else None
                for each in (second_round.get(each.utt, each) for each in held):
                    yield _Row(each, segment_evidence(self.verifier, tuned, each.decoded), recordings)

    def _reranking(
        self, split: Split, rows: list[_Row], previous: Calibration | None, title: str
    ) -> tuple[dict[str, float], list[np.ndarray]]:
        """The reranking weights, and the paths' scores in each row under weights fitted without its fold.

        If held-out errors show no gain, the weights are those that keep the first pass's order.
        """
        baseline = first_pass(self.verifier.lm_weight)
        guard = Guard(split)
        prior_reranks = previous is not None and previous.reranking.keys() > baseline.keys()
        prior = baseline | PATH_PRIOR | (previous.reranking if previous and prior_reranks else {})
        uses_recordings = self._is_adapted_model and bool(self.recorded)
        prior = (COMMAND_PRIOR if uses_recordings else {}) | prior
        paths = [
            self.estimator.paths(each.decoded, segments, recordings if uses_recordings else None)
            for each, segments, recordings in rows
        ]

        def fit(used: np.ndarray) -> dict[str, float]:
            if self.verifier.score == "whole-word" or not len(used):
                return baseline
            evidence = [paths[at] for at in used]
            errors = [split.weights[at] * rows[at].example.errors for at in used]
            if self.is_full:
                return fitting.fit_reranking(evidence, errors, prior)
            return fitting.fit_alpha(evidence, errors, baseline)

        path_scores = []
        for held, rest in split.row_folds:
            weights = fit(rest)
            path_scores += [weigh(weights, paths[at]) for at in held]
        before = np.array([row.example.errors[0] for row in rows])
        after = np.array([row.example.errors[scores.argmax()] for row, scores in zip(rows, path_scores)])
        kept = guard.keeps(before, after, prior_reranks, LEVEL if self._is_adapted_model else _LEVEL)
        if uses_recordings and split.coverage.is_complete and guard.total(after) <= guard.total(before):
            # An adapted model gets so few commands wrong that only near misses can show a gain.
            risks = [
                [
                    scipy.special.softmax(NBEST_SCALE * each) @ row.example.errors
                    for each in (weigh(baseline, path), scores)
                ]
                for row, path, scores in zip(rows, paths, path_scores)
            ]
            kept |= guard.accepts(*np.array(risks).T)
        # The paper's scores are there to be compared, so they rerank unless too few words were spoken.
        kept |= not (self.is_full or split.coverage.has_few_words)
        verdict = "" if kept else ": no clear gain, so the first pass's words are kept"
        log.info(
            "Held out, %s: reranking turns %.0f errors into %.0f%s",
            title,
            guard.total(before),
            guard.total(after),
            verdict,
        )
        if kept:
            return fit(np.arange(len(paths))), path_scores
        return baseline, [weigh(baseline, each) for each in paths]

    def _confidence(
        self,
        reranking: dict[str, float],
        split: Split,
        hypotheses: list[Hypothesis],
        previous: Calibration | None,
        title: str,
    ) -> Calibration:
        """Fit the confidences of the held-out ``hypotheses``, and cross-validate them for the thresholds."""
        examples = [self.examples[at] for at in split.rows]
        right = [
            np.array(right_words(each.reference, hypothesis.words), bool)
            for each, hypothesis in zip(examples, hypotheses)
        ]
        with_words = np.flatnonzero([bool(hypothesis.words) for hypothesis in hypotheses])
        if len(set(split.rows[with_words])) < 2:
            if previous:
                return replace(previous, reranking=reranking)
            raise KaldiEcError(
                "The decode of the tuning data has too few words to tune on. Give more speech."
            )
        defaults = WORD_PRIOR | OPTIONAL_PRIOR if self.is_full else {}
        if previous:
            defaults = defaults | previous.confidence
        names = known_weights(self.verifier.score)[1]
        offsets = previous.word_offsets if previous else None
        prior = {
            name: defaults.get(name, 0.0) for name in names if name in hypotheses[with_words[0]].evidence
        }

        def fit(used: np.ndarray) -> Calibration:
            if not len(used):
                return Calibration(reranking, prior)
            words = [word for at in used for word in hypotheses[at].words] if self.is_full else None
            is_right = np.concatenate([right[at] for at in used])
            evidence = [hypotheses[at].evidence for at in used]
            word_weights = np.repeat(split.weights[used], [len(right[at]) for at in used])
            return Calibration(
                reranking, *fitting.fit_confidence(evidence, is_right, prior, words, word_weights, offsets)
            )

        scored: list[ScoredUtterance] = []
        gate = self.verifier.gate
        for held, rest in split.row_folds:
            calibration = fit(np.intersect1d(rest, with_words))
            for at in np.intersect1d(held, with_words):
                words, _, evidence, _, distance = hypotheses[at]
                confidences = calibration.probabilities(words, evidence)
                is_wrong = words != examples[at].reference
                is_far = gate is not None and distance is not None and distance > gate.default_limit
                scored.append(ScoredUtterance(examples[at], confidences, right[at], is_wrong, is_far))
        scores = detection(
            np.concatenate([each.confidences for each in scored]),
            np.concatenate([each.right for each in scored]),
        )
        if scores:
            log.info("Held out, %s: %s", title, scores)
        else:
            log.warning("The tuning words are all right or all wrong, so confidences cannot be calibrated")
        return with_mistakes(fit(with_words), scored, self.splitter)
