"""Tunes a verifier on transcribed, decoded speech.

Subspaces learned from an utterance flatter it. So every weight and threshold is fitted on scores
from subspaces that did not see the utterance: nor its speaker, for the weights of new speakers.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.data_dir import DataDir, by_speaker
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
from kaldi_ec.verify.decoded import Decoded, Hypothesis
from kaldi_ec.verify.evidence import Utterance, path_evidence, segment_evidence
from kaldi_ec.verify.verifier import KnownSpeaker, Tuned, Verifier

log = logging.getLogger(__name__)

FOLDS = 5
LM_WEIGHTS = range(7, 31)
EXAMPLE_PATHS = 10  # the best paths whose words, with those of the least wrong path, are learned from
MIN_UTTERANCES = 10
MIN_SPEAKER_UTTERANCES = 4  # for subspaces of the speaker's own
MAX_UTTERANCES = 5000  # their patterns are held in memory


@dataclass(frozen=True)
class _Example:
    utt: Utterance
    speaker: str
    reference: list[str]
    errors: np.ndarray  # of each path
    right: np.ndarray  # the segments of right words
    wrong: np.ndarray  # the segments of wrong words only


def _example(decoded: Decoded, utt: Utterance, speaker: str, reference: list[str]) -> _Example:
    nbest = utt.nbest
    paths = [[decoded.lang.words[word] for word in words] for words in nbest.words]
    errors = np.array([count_errors(reference, words).total for words in paths])
    wrong, right = marks = np.zeros((2, len(utt.phones)), bool)
    for index in {*range(min(EXAMPLE_PATHS, len(paths))), int(errors.argmin())}:
        path = nbest.path(index)
        spans = decoded.splitter.split(nbest.words[index], nbest.segments[path, 0].tolist())
        for (begin, end), is_right in zip(spans, right_words(reference, paths[index])):
            marks[int(is_right), path[begin:end]] = True
    marks &= utt.phones >= 0
    return _Example(utt, speaker, reference, errors, right, wrong & ~right)


def _adapted(base: Tuned, examples: Sequence[_Example]) -> Tuned:
    if not examples:
        return base
    found = []
    for subspaces, marks in zip(base, zip(*((each.right, each.wrong) for each in examples))):
        patterns = np.concatenate([each.utt.patterns[mark] for each, mark in zip(examples, marks)])
        phones = np.concatenate([each.utt.phones[mark] for each, mark in zip(examples, marks)])
        found.append(subspaces.adapted(patterns, phones))
    return Tuned(*found)


def _folds(examples: Sequence[_Example], whole_speakers: bool) -> np.ndarray:
    if whole_speakers:
        return np.unique([each.speaker for each in examples], return_inverse=True)[1] % FOLDS
    # A speaker's repetitions of a prompt go to different folds, so that each has the others to learn from.
    order = sorted(range(len(examples)), key=lambda at: (examples[at].speaker, examples[at].reference))
    return np.argsort(order) % FOLDS


def _best_lm_weight(decoded: Decoded, references: Mapping[str, list[str]], default: float) -> float:
    weights = [default, *sorted(LM_WEIGHTS, key=lambda weight: abs(weight - default))]
    errors = np.zeros((len(references), len(weights)), int)
    for row, (utt, reference) in zip(errors, references.items()):
        if lattice := decoded.lattice(utt):
            found = [tuple(lattice.words(best_path(lattice, lattice.costs(weight)))) for weight in weights]
            counts = {
                f: count_errors(reference, [decoded.lang.words[w] for w in f]).total for f in set(found)
            }
            row[:] = [counts[words] for words in found]
    best = int(errors.sum(axis=0).argmin())
    return float(weights[best if fitting.clearly_fewer(errors[:, best], errors[:, 0]) else 0])


class _Tuner:
    def __init__(self, verifier: Verifier, decoded: Decoded, examples: list[_Example]) -> None:
        self.verifier, self.decoded, self.examples = verifier, decoded, examples
        self.full = verifier.score == "full"
        self.several = len({each.speaker for each in examples}) > 1

    def shared(self, examples: Sequence[_Example]) -> Tuned:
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
            self.decoded.hypothesis(
                self.verifier, each.utt, self.decoded.lattices[each.utt.name], found, rank
            )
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
            raise bad_file(self.decoded.lattices.path, "has too few words to tune on", "Give more speech")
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


def tuning_set(data: DataDir) -> DataDir:
    """The transcribed utterances, evenly thinned if they are too many."""
    utts = list(data.transcripts())
    warn_count(log, data.utt2spk.keys() - set(utts), "tuning utterances have no transcript")
    if len(utts) > MAX_UTTERANCES:
        log.info("Tuning on %d of %d utterances", MAX_UTTERANCES, len(utts))
        utts = [utts[at * len(utts) // MAX_UTTERANCES] for at in range(MAX_UTTERANCES)]
    return DataDir(data.path, {utt: data.utt2spk[utt] for utt in utts})


def tune_verifier(verifier: Verifier, data: DataDir, decoded: Decoded, choose_lm_weight: bool) -> Verifier:
    references = {utt: decoded.lang.speller.spell_all(text) for utt, text in data.transcripts().items()}
    if choose_lm_weight:
        verifier = replace(verifier, lm_weight=_best_lm_weight(decoded, references, verifier.lm_weight))
        log.info("LM weight of the first pass: %g", verifier.lm_weight)
    examples, moments = [], {}
    for speaker, utts in progress(data.spk2utt.items(), "Reading the tuning speakers"):
        moments[speaker] = verifier.front_end.no_moments()
        for utt, _ in decoded.utterances(verifier, utts, moments[speaker]):
            if not utt.silent:
                examples.append(_example(decoded, utt, speaker, references[utt.name]))
    by_name = {each.utt.name: each for each in examples}
    warn_count(log, references.keys() - by_name.keys(), "tuning utterances have no lattice, or silent audio")
    if len(examples) < MIN_UTTERANCES:
        problem = f"has lattices for {len(examples)} transcribed utterances of {data.path}"
        raise bad_file(decoded.lattices.path, problem, f"Give a decode of at least {MIN_UTTERANCES} of them")
    tuner = _Tuner(verifier, decoded, examples)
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
