"""Tunes a verifier on transcribed, decoded speech.

Subspaces learned from an utterance flatter it. So every weight and threshold is fitted on scores
from subspaces that did not see the utterance: nor its speaker, for the weights of new speakers.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.data_dir import by_speaker
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.progress import progress
from kaldi_ec.scoring.confidence import detection, right_words, utterance_confidence
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path
from kaldi_ec.verify import fitting
from kaldi_ec.verify.calibration import (
    OPTIONAL_PRIOR,
    PATH_PRIOR,
    WORD_PRIOR,
    Calibration,
    Evidence,
    first_pass,
    known_weights,
    weigh,
)
from kaldi_ec.verify.evidence import Utterance, path_evidence, segment_evidence
from kaldi_ec.verify.listener import Hypothesis, Listener
from kaldi_ec.verify.verifier import KnownSpeaker, Tuned, Verifier

log = logging.getLogger(__name__)

FOLDS = 5
LM_WEIGHTS = range(7, 31)
EXAMPLE_PATHS = 10  # the best paths whose words, with those of the least wrong path, are learned from
MIN_SPEAKER_UTTERANCES = 4  # for subspaces of the speaker's own


@dataclass(frozen=True)
class Marked:
    utt: Utterance
    speaker: str
    reference: list[str]
    errors: np.ndarray  # of each path
    right: np.ndarray  # the segments of right words
    wrong: np.ndarray  # the segments of wrong words only


def mark(listener: Listener, utt: Utterance, speaker: str, reference: list[str]) -> Marked:
    nbest = utt.nbest
    paths = [[listener.lang.words[word] for word in words] for words in nbest.words]
    errors = np.array([count_errors(reference, words).total for words in paths])
    wrong, right = marks = np.zeros((2, len(utt.phones)), bool)
    for index in {*range(min(EXAMPLE_PATHS, len(paths))), int(errors.argmin())}:
        path = nbest.path(index)
        spans = listener.spans(utt, index)
        for (begin, end), is_right in zip(spans, right_words(reference, paths[index])):
            marks[int(is_right), path[begin:end]] = True
    marks &= utt.phones >= 0
    return Marked(utt, speaker, reference, errors, right, wrong & ~right)


def _adapted(base: Tuned, examples: Sequence[Marked]) -> Tuned:
    if not examples:
        return base
    found = []
    for subspaces, marks in zip(base, zip(*((each.right, each.wrong) for each in examples))):
        patterns = np.concatenate([each.utt.patterns[mark] for each, mark in zip(examples, marks)])
        phones = np.concatenate([each.utt.phones[mark] for each, mark in zip(examples, marks)])
        found.append(subspaces.adapted(patterns, phones))
    return Tuned(*found)


def _folds(examples: Sequence[Marked], whole_speakers: bool) -> np.ndarray:
    if whole_speakers:
        return np.unique([each.speaker for each in examples], return_inverse=True)[1] % FOLDS
    # A speaker's repetitions of a prompt go to different folds, so that each has the others to learn from.
    order = sorted(range(len(examples)), key=lambda at: (examples[at].speaker, examples[at].reference))
    return np.argsort(order) % FOLDS


def best_lm_weight(lattices: Iterable[tuple[Lattice, list[str]]], lang: Lang, default: float) -> float:
    """For lattices with their transcripts."""
    weights = [default, *sorted(LM_WEIGHTS, key=lambda weight: abs(weight - default))]
    rows = []
    for lattice, reference in lattices:
        found = [tuple(lattice.words(best_path(lattice, lattice.costs(weight)))) for weight in weights]
        counts = {f: count_errors(reference, [lang.words[w] for w in f]).total for f in set(found)}
        rows.append([counts[words] for words in found])
    errors = np.array(rows, int).reshape(-1, len(weights))
    best = int(errors.sum(axis=0).argmin())
    return float(weights[best if fitting.clearly_fewer(errors[:, best], errors[:, 0]) else 0])


class _Tuner:
    def __init__(self, listener: Listener, lattices: Mapping[str, Lattice], examples: list[Marked]) -> None:
        self.listener, self.verifier, self.lattices, self.examples = (
            listener,
            listener.verifier,
            lattices,
            examples,
        )
        self.full = self.verifier.score == "full"
        self.several = len({each.speaker for each in examples}) > 1

    def shared(self, examples: Sequence[Marked]) -> Tuned:
        """The subspaces for any speaker. With one speaker, nothing shows how they would serve others."""
        return _adapted(self.verifier.tuned, examples if self.full and self.several else ())

    def calibration(self, known: bool) -> Calibration:
        """For the speakers of the tuning data, or for others."""
        title = "known speakers" if known else "new speakers"
        folds = _folds(self.examples, self.several and not known)
        segments = self._held_out_segments(folds, known, title)
        paths = [path_evidence(each.utt, found) for each, found in zip(self.examples, segments)]
        reranking, ranks = self._reranking(folds, paths, title)
        hypotheses = [
            self.listener.hypothesis(each.utt, self.lattices[each.utt.name], found, rank)
            for each, found, rank in zip(self.examples, segments, ranks)
        ]
        return self._confidence(reranking, folds, hypotheses, title)

    def _held_out_segments(self, folds: np.ndarray, known: bool, title: str) -> list[Evidence]:
        found: dict[str, Evidence] = {}
        for fold in progress(np.unique(folds), f"Tuning for {title}"):
            rest = [each for each, other in zip(self.examples, folds) if other != fold]
            shared, speaker = self.shared(rest), None
            for each in (self.examples[at] for at in np.flatnonzero(folds == fold)):
                if each.speaker != speaker:
                    speaker = each.speaker
                    tuned = _adapted(shared, [own for own in rest if known and own.speaker == speaker])
                found[each.utt.name] = segment_evidence(self.verifier, tuned, each.utt)
        return [found[each.utt.name] for each in self.examples]

    def _reranking(
        self, folds: np.ndarray, paths: list[Evidence], title: str
    ) -> tuple[dict[str, float], list[np.ndarray]]:
        """The weights, and each path's rank under weights fitted without its fold."""
        unchanged, errors = first_pass(self.verifier.lm_weight), [each.errors for each in self.examples]

        def fit(used: np.ndarray) -> dict[str, float]:
            chosen = [paths[at] for at in used], [errors[at] for at in used]
            if self.full:
                return fitting.fit_reranking(*chosen, unchanged | PATH_PRIOR)
            return unchanged if self.verifier.score == "whole-word" else fitting.fit_alpha(*chosen, unchanged)

        without = {fold: fit(np.flatnonzero(folds != fold)) for fold in np.unique(folds)}
        ranks = [weigh(without[fold], each) for fold, each in zip(folds, paths)]
        before, after = np.array([(wrong[0], wrong[rank.argmax()]) for wrong, rank in zip(errors, ranks)]).T
        kept = fitting.clearly_fewer(after, before) or not self.full
        verdict = "" if kept else ": no clear gain, so the first pass's words are kept"
        log.info(
            "Held out, %s: reranking turns %d errors into %d%s", title, before.sum(), after.sum(), verdict
        )
        if kept:
            return fit(np.arange(len(paths))), ranks
        return unchanged, [weigh(unchanged, each) for each in paths]

    def _confidence(
        self, reranking: dict[str, float], folds: np.ndarray, hypotheses: list[Hypothesis], title: str
    ) -> Calibration:
        right = [right_words(each.reference, found.words) for each, found in zip(self.examples, hypotheses)]
        worded = np.flatnonzero([bool(found.words) for found in hypotheses])
        if len(set(folds[worded])) < 2:
            raise KaldiEcError(
                "The decode of the tuning data has too few words to tune on. Give more speech."
            )
        start = WORD_PRIOR | OPTIONAL_PRIOR if self.full else {}
        names = known_weights(self.verifier.score)[1]
        prior = {name: start.get(name, 0.0) for name in names if name in hypotheses[worded[0]].evidence}

        def fit(used: np.ndarray) -> Calibration:
            words = [word for at in used for word in hypotheses[at].words] if self.full else None
            flags = np.array([flag for at in used for flag in right[at]])
            evidence = [hypotheses[at].evidence for at in used]
            return Calibration(reranking, *fitting.fit_confidence(evidence, flags, prior, words))

        without = {fold: fit(worded[folds[worded] != fold]) for fold in np.unique(folds[worded])}
        values = [
            without[folds[at]].probabilities(hypotheses[at].words, hypotheses[at].evidence) for at in worded
        ]
        flags = np.concatenate([right[at] for at in worded])
        if scores := detection(np.concatenate(values), flags):
            log.info("Held out, %s: %s", title, scores)
        else:
            log.warning("The tuning words are all right or all wrong, so confidences cannot be calibrated")
        missed = [hypotheses[at].words != self.examples[at].reference for at in worded]
        wrong = {
            "words": np.sort(np.concatenate(values)[~flags]),
            "utterances": np.sort(np.array([utterance_confidence(each) for each in values])[missed]),
        }
        return replace(fit(worded), wrong=wrong)


def tune_verifier(
    listener: Listener,
    examples: list[Marked],
    lattices: Mapping[str, Lattice],
    moments: Mapping[str, np.ndarray],
) -> Verifier:
    """``lattices`` go by utterance, and ``moments`` by speaker."""
    verifier, by_name = listener.verifier, {each.utt.name: each for each in examples}
    tuner = _Tuner(listener, lattices, examples)
    shared, calibrations, speakers = tuner.shared(examples), {"new_speakers": tuner.calibration(False)}, {}
    if tuner.full:
        for speaker, utts in by_speaker((each.utt.name, each.speaker) for each in examples).items():
            if len(utts) >= MIN_SPEAKER_UTTERANCES:
                speakers[speaker] = KnownSpeaker(
                    moments[speaker], partial(_adapted, shared, [by_name[u] for u in utts])
                )
    if speakers:
        calibrations["known_speakers"] = tuner.calibration(True)
    return replace(verifier, tuned=shared, calibrations=calibrations, speakers=speakers)
