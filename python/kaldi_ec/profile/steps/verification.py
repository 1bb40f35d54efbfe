"""Reranking and calibrated confidences, by a verifier that needs no training data of its own.

Every phone starts from one subspace, and the held-out decodes move it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.params import LM_WEIGHT, SpeakerParams
from kaldi_ec.profile.pipeline import rescaled
from kaldi_ec.profile.results import KEPT_FOR_POOL, RERANKING, StepResult
from kaldi_ec.profile.steps.step import Membership, Run, Step
from kaldi_ec.profile.store import Store
from kaldi_ec.progress import begin_step
from kaldi_ec.verify.calibration import Calibration, first_pass
from kaldi_ec.verify.estimator import ConfidenceEstimator
from kaldi_ec.verify.evidence import DecodedUtterance
from kaldi_ec.verify.features import CONTEXT, DIMENSIONS, PatternFrontEnd, moments
from kaldi_ec.verify.labeling import label_utterance
from kaldi_ec.verify.subspace import Subspaces
from kaldi_ec.verify.tune import Tuner
from kaldi_ec.verify.verifier import Tuned, Verifier
from kaldi_ec.verify.verifier_dir import read_verifier, write_verifier

_KIND = "local"  # of the verifier's features
_NBEST = 50
_EIGENVECTORS = 8
_RATE = 16000  # a stored verifier has one, though here its frames come from the model's own features
_FROM_LATTICE = {"bias": 0.0, "flat_logit": 0.5}
_FEWEST = 10  # utterances with words, to tune a blank verifier on
_DURATION_PRIOR = 5  # the phones that the durations of all speech count for


def blank_verifier(base: Base) -> Verifier:
    """One that reranks nothing, and takes its confidences from the lattice alone."""
    front_end = PatternFrontEnd(_KIND, _RATE, CONTEXT, np.outer([1.0, 0.0, 1.0], np.ones(DIMENSIONS[_KIND])))
    phones = sorted({base.lang.bases[phone] for phone in base.hmms.transitions.topology})
    shape = (len(phones), _EIGENVECTORS, front_end.pattern_size)
    empty = Subspaces(np.zeros(shape[:2]), np.zeros(shape))
    durations = np.tile([2.0, 0.5], (len(phones), 1))
    calibrations = {"new_speakers": Calibration(first_pass(LM_WEIGHT), _FROM_LATTICE)}
    return Verifier(
        front_end, "full", _NBEST, LM_WEIGHT, phones, durations, 1.0, empty, Tuned(empty, empty), calibrations
    )


def _is_blank(verifier: Verifier) -> bool:
    return not verifier.general.values.any()


def _initialised(blank: Verifier, decoded: Sequence[DecodedUtterance]) -> Verifier:
    """With one subspace of all speech for every phone, which flatters no word, and the phones' durations."""
    best = [(each, path[each.phones[path] >= 0]) for each in decoded for path in [each.nbest.path(0)]]
    patterns = np.concatenate([each.patterns[segments] for each, segments in best])
    phones = np.concatenate([each.phones[segments] for each, segments in best])
    lengths = np.concatenate([each.times[segments, 1:] for each, segments in best])
    one = Subspaces.fit((patterns.T @ patterns / max(len(patterns), 1))[None], _EIGENVECTORS)
    general = Subspaces(*(np.repeat(part, len(blank.phones), axis=0) for part in (one.values, one.vectors)))
    powers = np.log(lengths) ** np.arange(3)
    usual = np.append(powers, [[1, 2, 4.25]], axis=0).mean(axis=0)  # with a made-up phone, lest there be none
    sums = np.tile(_DURATION_PRIOR * usual, (len(blank.phones), 1))
    np.add.at(sums, phones, powers)
    mean, square = (sums[:, 1:] / sums[:, :1]).T
    durations = np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0.01))], axis=1)
    return replace(
        blank, durations=durations, general=general, tuned=Tuned(general, general), calibrations={}
    )


@dataclass(frozen=True)
class VerificationStep(Step):
    name = RERANKING
    verifier: Verifier
    from_pool: Callable[[], Verifier] | None = None  # if it differs; only learning reads it

    @classmethod
    def blank(cls, base: Base) -> "VerificationStep":
        return cls(blank_verifier(base))

    def as_pool(self) -> "VerificationStep":
        return VerificationStep(self.from_pool()) if self.from_pool else self

    def why_not(self, run: Run, decodes: HeldOutDecodes) -> str | None:
        if (reason := super().why_not(run, decodes)) is not None:
            return reason
        with_words = sum(map(bool, decodes.of_utterances(decodes.words)))
        return "too little speech" if with_words < (_FEWEST if _is_blank(self.verifier) else 2) else None

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        begin_step("calibrating confidences")
        base = run.base
        start = self.verifier
        cohort = {
            name: list({decodes.rows[at].utterance.utt: decodes.rows[at].utterance for at in own}.values())
            for name, own in decodes.by_speaker.items()
        }
        frames = {each.utt: base.cepstra.frames(each.raw, _KIND) for own in cohort.values() for each in own}
        seen = {
            name: np.sum([moments(frames[each.utt]) for each in own], axis=0) for name, own in cohort.items()
        }
        if _is_blank(start):
            total = np.sum(list(seen.values()), axis=0)
            start = replace(start, front_end=replace(start.front_end, prior=total / total[0]))
        estimator = ConfidenceEstimator(start, base.lang, base.hmms.transitions, base.subsampling)
        lattices = {str(at): rescaled(each, decodes.lm_weight) for at, each in enumerate(decodes.lattices)}
        labelled = []
        for (each, *_), (name, lattice) in zip(decodes.rows, lattices.items()):
            evidence = estimator.utterance(name, frames[each.utt], seen[each.speaker], lattice)
            labelled.append(label_utterance(estimator, evidence, Transcript(*each[:3]), list(each.reference)))
        examples = decodes.of_utterances(labelled)
        last_round = {each.utt: each for each in labelled}
        if _is_blank(start):
            estimator = estimator.with_verifier(_initialised(start, [each.decoded for each in examples]))
        verifier, held_out = Tuner(estimator, examples, lattices, seen, base.splitter, last_round).tuned()
        known = verifier.calibrations.get("known_speakers")
        if known is None or known.reranking == first_pass(LM_WEIGHT):
            result = StepResult(RERANKING, None, False, "no clear gain; confidences are calibrated")
        else:
            words = [tuple(base.lang.word_ids[word] for word in each.words) for each in held_out]
            is_worse = decodes.wer(words) > decodes.wer(decodes.words)
            note = KEPT_FOR_POOL if is_worse else ""
            decodes = replace(decodes, words=words)
            result = StepResult(RERANKING, decodes.wer(words), True, note)
        shared = replace(verifier, speakers={})
        for_later = run.for_later_speakers(self.verifier, shared)
        return VerificationStep(shared if run.is_pool else verifier, lambda: for_later), decodes.noting(
            result
        )

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        return replace(params, verifier=self.verifier)

    def save(self, store: Store) -> None:
        for name, step in (("verifier", self), ("pool_verifier", self.as_pool())):
            (store.path / name).mkdir()
            write_verifier(store.path / name, step.verifier)

    @classmethod
    def load(cls, store: Store, base: Base) -> "VerificationStep":
        return cls(
            read_verifier(store.path / "verifier"), partial(read_verifier, store.path / "pool_verifier")
        )
