"""Tuning a verifier on held-out lattices, some of which hold nothing."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from demo_fixtures import AM, ANSWERS, LANG, answers_data
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import empty_lattice, linear_lattice
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.heldout.folds import Learners, Splitter
from kaldi_ec.search.paths import best_path
from kaldi_ec.verify.estimator import ConfidenceEstimator
from kaldi_ec.verify.features import moments
from kaldi_ec.verify.labeling import label_utterance
from kaldi_ec.verify.tune import FOLDS, Tuner
from kaldi_ec.verify.verifier_dir import read_verifier, write_verifier

STORED = read_verifier(Path(__file__).parent / "fixtures" / "verifier_v1")
FAILURES = {
    "no path": lambda lattice: empty_lattice(),
    "no alignment": lambda lattice: linear_lattice([]),
    "no words": lambda lattice: replace(lattice, label=np.zeros_like(lattice.label)),
}


def tuned(folder, verifier, failure, failed):
    """On twelve utterances, of which the first ``failed`` fail. Also gives the utterance of each row."""
    lang = Lang(LANG)
    audio = Audio(answers_data(folder / "data"))
    estimator = ConfidenceEstimator(verifier, lang, read_transition_model(AM / "final.mdl"))
    examples = []
    lattices = {}
    speaker_moments = verifier.front_end.no_moments()
    for number, (source, lattice) in enumerate(4 * list(Lattices(ANSWERS).items())):
        utt = f"utt{number}"
        words = lattice.words(best_path(lattice, lattice.costs(12)))[number % 2 :]
        frames = verifier.front_end.raw(audio[source].samples)
        speaker_moments += moments(frames)
        lattices[utt] = FAILURES[failure](lattice) if number < failed else lattice
        decoded = estimator.utterance(utt, frames, speaker_moments, lattices[utt])
        transcript = Transcript(utt, "speaker", tuple(words))
        examples.append(label_utterance(estimator, decoded, transcript, [lang.words[w] for w in words]))
    assert all(each.errors[0] == len(each.words) for each in examples[:failed])
    splitter = Splitter(lang)
    tuning = Tuner(estimator, examples, lattices, {"speaker": speaker_moments}, splitter).tuned()
    return *tuning, splitter.split(examples, FOLDS, Learners.EACH_SPEAKER).rows


@pytest.mark.parametrize("failure", FAILURES)
def test_confidences_are_learned_from_the_utterances_that_have_words(tmp_path, failure):
    verifier, held_out, rows = tuned(tmp_path, replace(STORED, calibrations={}), failure, failed=3)
    assert [bool(each.words) for each in held_out] == (rows >= 3).tolist()
    write_verifier(tmp_path, verifier)
    calibration = read_verifier(tmp_path).calibrations["known_speakers"]
    assert calibration.word_offsets and len(calibration.wrong["words"])


def test_with_no_words_at_all_only_a_calibrated_verifier_can_be_tuned(tmp_path):
    verifier, _, _ = tuned(tmp_path / "a", STORED, "no path", failed=12)
    earlier = STORED.calibrations.get("known_speakers", STORED.calibrations["new_speakers"])
    assert verifier.calibrations["known_speakers"].confidence == earlier.confidence
    with pytest.raises(KaldiEcError, match="too few words"):
        tuned(tmp_path / "b", replace(STORED, calibrations={}), "no path", failed=12)
