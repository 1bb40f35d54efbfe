"""Tunes a verifier on transcribed, decoded speech.

Subspaces learned from an utterance flatter it. So every weight and threshold is fitted on scores
from subspaces that did not see the utterance: nor its speaker, for the weights of new speakers.
"""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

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
from kaldi_ec.verify.mistakes import Judged, with_mistakes
from kaldi_ec.verify.verifier import KnownSpeaker, Tuned, Verifier

log = logging.getLogger(__name__)

FOLDS = 5
_LEVEL = 0.32  # of the guard: one standard error
LM_WEIGHTS = range(7, 31)
MIN_SPEAKER_UTTERANCES = 4  # for subspaces of the speaker's own


def best_lm_weight(split: Split, lattice_of: Callable[[str], Lattice | None], default: float) -> float:
    """The one with the fewest errors on the utterances of ``split``, if that is clearly better."""
    weights = [default, *sorted(LM_WEIGHTS, key=lambda weight: abs(weight - default))]
    errors = np.zeros((len(split.items), len(weights)), int)
    for row, said in zip(errors, split.items):
        if lattice := lattice_of(said.utt):
            found = [tuple(lattice.words(best_path(lattice, lattice.costs(weight)))) for weight in weights]
            counts = {words: count_errors(said.words, words).total for words in set(found)}
            row[:] = [counts[words] for words in found]
    errors = errors[split.rows]
    best = int((split.weights @ errors).argmin())
    return float(weights[best if Guard(split).accepts(errors[:, 0], errors[:, best], _LEVEL) else 0])


class _Row(NamedTuple):
    """An utterance as scored by what was learned without it."""

    example: LabeledUtterance
    segments: Evidence
    recordings: Recordings | None


class Tuning(NamedTuple):
    verifier: Verifier
    held_out: list[Hypothesis]  # for each row of the known speakers' split, if there are any


class Tuner:
    """``lattices`` go by the name of an example's ``heard``, and ``moments`` by speaker.

    A verifier that is already tuned keeps its shared subspaces, and its weights are the priors.
    ``retakes`` is given on top of an adapted model, whose decodes differ from round to round. It holds
    the examples of the last round, by utterance.
    """

    def __init__(
        self,
        listener: ConfidenceEstimator,
        examples: list[LabeledUtterance],
        lattices: Mapping[str, Lattice],
        moments: Mapping[str, np.ndarray],
        splitter: Splitter,
        retakes: Mapping[str, LabeledUtterance] | None = None,
    ) -> None:
        self._retakes, self._is_stacked = retakes or {}, retakes is not None
        self._start = listener.verifier.calibrations
        self.examples, self.lattices, self.moments, self.splitter = examples, lattices, moments, splitter
        self.full, self.front_end = listener.verifier.score == "full", listener.verifier.front_end
        self.speakers: dict[str, list[LabeledUtterance]] = {}
        for each in examples:
            self.speakers.setdefault(each.speaker, []).append(each)
        self.known = [
            name for name, own in self.speakers.items() if self.full and len(own) >= MIN_SPEAKER_UTTERANCES
        ]
        self.commands = commands_among(examples, splitter)
        recorded = {name: self._recordings(name, self.speakers[name]) for name in self.known}
        self.recorded = {name: own for name, own in recorded.items() if len(own.outlines) > 1}
        said = [
            (own, tuple(each.reference), each.heard.outline)
            for name, own in self.recorded.items()
            for each in self.speakers[name]
        ]
        self.verifier = replace(
            listener.verifier, gate=Gate.measure(said) if said else listener.verifier.gate
        )
        self.listener = listener.of(self.verifier)

    def _recordings(self, name: str, own: Iterable[LabeledUtterance]) -> Recordings:
        return Recordings(recorded_commands(own, self.commands), self.front_end, self.moments[name])

    def shared(self, examples: Sequence[LabeledUtterance]) -> Tuned:
        """The subspaces for any speaker. With one speaker, nothing shows how they would serve others."""
        learns = self.full and len(self.speakers) > 1 and not self._start
        return adapted(self.verifier.tuned, examples if learns else ())

    def tuned(self) -> Tuning:
        shared, held_out = self.shared(self.examples), list[Hypothesis]()
        calibrations = {
            "new_speakers": self._start.get("new_speakers") or self._calibration(Learners.NEW_SPEAKERS)[0]
        }
        if self.known:
            calibrations["known_speakers"], held_out = self._calibration(Learners.EACH_SPEAKER)
        speakers = {
            name: KnownSpeaker(
                self.moments[name],
                partial(adapted, shared, self.speakers[name]),
                partial(dict, self.recorded[name].outlines) if name in self.recorded else None,
            )
            for name in self.known
        }
        verifier = replace(self.verifier, tuned=shared, calibrations=calibrations, speakers=speakers)
        return Tuning(verifier, held_out)

    def _calibration(self, learners: Learners) -> tuple[Calibration, list[Hypothesis]]:
        """For new speakers, or for each speaker of the tuning data."""
        is_known = learners is Learners.EACH_SPEAKER
        title = "known speakers" if is_known else "new speakers"
        split = self.splitter.split(self.examples, FOLDS, learners)
        if is_known or not self.known:
            self.splitter.tell(split.coverage)
        rows = list(self._held_out(split, is_known, title))
        start = self._start.get("known_speakers") or self._start.get("new_speakers")
        reranking, ranks = self._reranking(split, rows, start, title)
        hypotheses = [
            self.listener.hypothesis(each.heard, self.lattices[each.heard.name], segments, rank, recordings)
            for (each, segments, recordings), rank in zip(rows, ranks)
        ]
        return self._confidence(reranking, split, hypotheses, start, title), hypotheses

    def _held_out(self, split: Split, is_known: bool, title: str) -> Iterator[_Row]:
        for number, fold in enumerate(progress(split.folds, f"Tuning for {title}")):
            rest = [self.examples[at] for at in fold.rest]
            shared = self.shared(rest)
            retakes = self._retakes if number >= len(split.rounds[0].folds) else {}
            for name, held in itertools.groupby(
                (self.examples[at] for at in fold.held), lambda each: each.speaker
            ):
                own = [each for each in rest if is_known and each.speaker == name]
                tuned = adapted(shared, own)
                recordings = self._recordings(name, own) if name in self.recorded else None
                for each in (retakes.get(each.utt, each) for each in held):
                    yield _Row(each, segment_evidence(self.verifier, tuned, each.heard), recordings)

    def _reranking(
        self, split: Split, rows: list[_Row], start: Calibration | None, title: str
    ) -> tuple[dict[str, float], list[np.ndarray]]:
        """The weights, and each path's rank under weights fitted without its fold."""
        unchanged, guard = first_pass(self.verifier.lm_weight), Guard(split)
        is_vouched = start is not None and start.reranking.keys() > unchanged.keys()
        prior = unchanged | PATH_PRIOR | (start.reranking if start and is_vouched else {})
        by_commands = self._is_stacked and bool(self.recorded)
        prior = (COMMAND_PRIOR if by_commands else {}) | prior
        paths = [
            self.listener.paths(each.heard, segments, recordings if by_commands else None)
            for each, segments, recordings in rows
        ]

        def fit(used: np.ndarray) -> dict[str, float]:
            chosen = [paths[at] for at in used], [split.weights[at] * rows[at].example.errors for at in used]
            if self.verifier.score == "whole-word" or not len(used):
                return unchanged
            return (
                fitting.fit_reranking(*chosen, prior) if self.full else fitting.fit_alpha(*chosen, unchanged)
            )

        ranks = []
        for held, rest in split.row_folds:
            weights = fit(rest)
            ranks += [weigh(weights, paths[at]) for at in held]
        before, after = np.array(
            [row.example.errors[[0, int(rank.argmax())]] for row, rank in zip(rows, ranks)]
        ).T
        kept = guard.keeps(before, after, is_vouched, LEVEL if self._is_stacked else _LEVEL)
        if by_commands and split.coverage.is_complete and guard.total(after) <= guard.total(before):
            # An adapted model gets so few commands wrong that only near misses can show a gain.
            risks = [
                [softmax(NBEST_SCALE * each) @ row.example.errors for each in (weigh(unchanged, path), rank)]
                for row, path, rank in zip(rows, paths, ranks)
            ]
            kept |= guard.accepts(*np.array(risks).T)
        # The paper's scores are there to be compared, so only unspoken words set them aside.
        kept |= not (self.full or split.coverage.is_thin)
        verdict = "" if kept else ": no clear gain, so the first pass's words are kept"
        log.info(
            "Held out, %s: reranking turns %.0f errors into %.0f%s",
            title,
            guard.total(before),
            guard.total(after),
            verdict,
        )
        if kept:
            return fit(np.arange(len(paths))), ranks
        return unchanged, [weigh(unchanged, each) for each in paths]

    def _confidence(
        self,
        reranking: dict[str, float],
        split: Split,
        hypotheses: list[Hypothesis],
        start: Calibration | None,
        title: str,
    ) -> Calibration:
        said = [self.examples[at] for at in split.rows]
        right = [
            np.array(right_words(each.reference, found.words), bool) for each, found in zip(said, hypotheses)
        ]
        worded = np.flatnonzero([bool(found.words) for found in hypotheses])
        if len(set(split.rows[worded])) < 2:
            raise KaldiEcError(
                "The decode of the tuning data has too few words to tune on. Give more speech."
            )
        usual = (WORD_PRIOR | OPTIONAL_PRIOR if self.full else {}) | (start.confidence if start else {})
        names, offsets = known_weights(self.verifier.score)[1], start.word_offsets if start else None
        prior = {name: usual.get(name, 0.0) for name in names if name in hypotheses[worded[0]].evidence}

        def fit(used: np.ndarray) -> Calibration:
            if not len(used):
                return Calibration(reranking, prior)
            words = [word for at in used for word in hypotheses[at].words] if self.full else None
            flags, evidence = (
                np.concatenate([right[at] for at in used]),
                [hypotheses[at].evidence for at in used],
            )
            shares = np.repeat(split.weights[used], [len(right[at]) for at in used])
            return Calibration(
                reranking, *fitting.fit_confidence(evidence, flags, prior, words, shares, offsets)
            )

        judged: list[Judged] = []
        gate = self.verifier.gate
        for held, rest in split.row_folds:
            without = fit(np.intersect1d(rest, worded))
            for at in np.intersect1d(held, worded):
                words, _, evidence, _, distance = hypotheses[at]
                values, is_wrong = without.probabilities(words, evidence), words != said[at].reference
                is_far = gate is not None and distance is not None and distance > gate.usual_limit
                judged.append(Judged(said[at], values, right[at], is_wrong, is_far))
        if scores := detection(
            *(np.concatenate([getattr(each, name) for each in judged]) for name in ("values", "right"))
        ):
            log.info("Held out, %s: %s", title, scores)
        else:
            log.warning("The tuning words are all right or all wrong, so confidences cannot be calibrated")
        return with_mistakes(fit(worded), judged, self.splitter)
