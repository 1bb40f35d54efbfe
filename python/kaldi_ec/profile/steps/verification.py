"""A verifier with no training data: every phone starts from one subspace, and held-out decodes move it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.data.utterance import Cohort
from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.profile import LM_WEIGHT, RERANKING, Step
from kaldi_ec.profile.scaling import rescaled
from kaldi_ec.verify.calibration import Calibration, first_pass
from kaldi_ec.verify.estimator import ConfidenceEstimator
from kaldi_ec.verify.evidence import DecodedUtterance
from kaldi_ec.verify.features import CONTEXT, DIMENSIONS, PatternFrontEnd, moments
from kaldi_ec.verify.labeling import LabeledUtterance, label_utterance
from kaldi_ec.verify.subspace import Subspaces
from kaldi_ec.verify.tune import Tuner
from kaldi_ec.verify.verifier import Tuned, Verifier

KIND, _NBEST, _EIGENVECTORS = "local", 50, 8
_RATE = 16000  # a stored verifier has one; frames come from the cepstra here
_FROM_LATTICE = {"bias": 0.0, "flat_logit": 0.5}
_FEWEST = 10  # utterances with words, to tune on


def blank_verifier(base: Base) -> Verifier:
    """It reranks nothing, and takes its confidences from the lattice alone."""
    lang, size = base.lang, DIMENSIONS[KIND]
    front_end = PatternFrontEnd(KIND, _RATE, CONTEXT, np.outer([1.0, 0.0, 1.0], np.ones(size)))
    phones = sorted({lang.bases[phone] for phone in base.hmms.transitions.topology})
    shape = (len(phones), _EIGENVECTORS, front_end.pattern_size)
    empty, durations = Subspaces(np.zeros(shape[:2]), np.zeros(shape)), np.tile([2.0, 0.5], (len(phones), 1))
    calibrations = {"new_speakers": Calibration(first_pass(LM_WEIGHT), _FROM_LATTICE)}
    return Verifier(
        front_end, "full", _NBEST, LM_WEIGHT, phones, durations, 1.0, empty, Tuned(empty, empty), calibrations
    )


def _is_blank(verifier: Verifier) -> bool:
    return not verifier.general.values.any()


def _started(blank: Verifier, heard: Sequence[DecodedUtterance]) -> Verifier:
    """With a subspace of all speech for every phone, which flatters no word, and the phones' durations."""
    best = [(each, path[each.phones[path] >= 0]) for each in heard for path in [each.nbest.path(0)]]
    patterns, phones, times = (
        np.concatenate([getattr(each, name)[path] for each, path in best])
        for name in ("patterns", "phones", "times")
    )
    one = Subspaces.fit((patterns.T @ patterns / max(len(patterns), 1))[None], _EIGENVECTORS)
    general = Subspaces(*(np.repeat(part, len(blank.phones), axis=0) for part in (one.values, one.vectors)))
    logs = np.log(times[:, 1:]) ** np.arange(3)
    sums = np.tile(5 * np.append(logs, [[1, 2, 4.25]], axis=0).mean(axis=0), (len(blank.phones), 1))
    np.add.at(sums, phones, logs)
    mean, square = (sums[:, 1:] / sums[:, :1]).T
    durations = np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0.01))], axis=1)
    return replace(
        blank, durations=durations, general=general, tuned=Tuned(general, general), calibrations={}
    )


def try_verifier(trials: HeldOutDecodes, cohort: Cohort, start: Verifier) -> Verifier:
    """``start`` is the pool's verifier, or a blank one."""
    base, verifier = trials.base, start
    has_all = all(len(lattice.tids) for lattice in trials.lattices)
    if not has_all or sum(map(bool, trials.of_items(trials.found))) < (_FEWEST if _is_blank(start) else 2):
        trials.record(Step(RERANKING, None, False, "too little speech"))
        return start
    frames = {
        said.utt: base.cepstra.frames(said.raw, KIND) for name in trials.by_speaker for said in cohort[name]
    }
    seen = {
        name: np.sum([moments(frames[said.utt]) for said in cohort[name]], axis=0)
        for name in trials.by_speaker
    }
    if _is_blank(start):
        total = np.sum(list(seen.values()), axis=0)
        verifier = replace(verifier, front_end=replace(start.front_end, prior=total / total[0]))
    listener = ConfidenceEstimator(verifier, base.lang, base.hmms.transitions, base.subsampling)
    lattices = {str(row): rescaled(lattice, trials.lm_weight) for row, lattice in enumerate(trials.lattices)}
    marked: list[LabeledUtterance] = []
    for (said, *_), (name, lattice) in zip(trials.rows, lattices.items()):
        heard = listener.utterance(name, frames[said.utt], seen[said.speaker], lattice)
        marked.append(label_utterance(listener, heard, Transcript(*said[:3]), said.reference))
    examples, retakes = trials.of_items(marked), {each.utt: each for each in marked}
    if _is_blank(start):
        listener = listener.of(_started(verifier, [each.heard for each in examples]))
    verifier, held_out = Tuner(listener, examples, lattices, seen, base.splitter, retakes).tuned()
    known = verifier.calibrations.get("known_speakers")
    if known is None or known.reranking == first_pass(LM_WEIGHT):
        trials.record(Step(RERANKING, None, False, "no clear gain"))
    else:
        trials.found = [tuple(base.lang.word_ids[word] for word in each.words) for each in held_out]
        trials.record(Step(RERANKING, trials.guard.wer(trials.errors(trials.found)), True))
    return verifier
