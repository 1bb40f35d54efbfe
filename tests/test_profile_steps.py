"""Each step of a profile, learned alone, stored, and judged on SYNTHETIC speech that it never learned from.

A step is set against the same stored profile with that step blank, or against the plain model.
So its test fails if it learns nothing, if applying it does nothing, and if the files lose it.
"""

import math
import shutil
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import kaldi_ec
from demo_fixtures import AM, CHAIN, LANG
from kaldi_ec import Recognizer
from kaldi_ec.adapt.gmm.adapter import GmmAdapter
from kaldi_ec.adapt.nnet.adapter import NnetAdapter
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.fst import Fst, write_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import empty_lattice
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile import screening
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.filler import Filler
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.profile.profile import STEPS
from kaldi_ec.profile.steps.acoustic import AcousticStep
from kaldi_ec.profile.steps.confusions import ConfusionsStep
from kaldi_ec.profile.steps.correction import CorrectionStep
from kaldi_ec.profile.steps.feature_weights import FeatureWeightsStep
from kaldi_ec.profile.steps.variants import VariantsStep
from kaldi_ec.profile.steps.verification import VerificationStep
from kaldi_ec.scoring.confidence import right_words
from published_model import RATE, clear_speaker, read_samples, read_words, synthesize, wer

WORDS = ("CAT", "BAT", "MAT", "CAP", "TAP", "MAP", "KEY", "TEA", "SEA", "COAT", "GOAT", "BOAT")
# Chains of substitutions. They turn words into other words, and yet keep them apart.
SHIFTS = {"G": "K", "K": "T", "T": "P", "M": "B", "B": "D"}


def shifted_speaker(number=100):
    return replace(clear_speaker(number), substitutions=SHIFTS)


def write_takes(out, speakers, repeats, seed, decibels=0):
    """A data dir in which each speaker says every word ``repeats`` times, three to an utterance.

    Each utterance is made quieter by up to ``decibels``.
    """
    out.mkdir()
    rng = np.random.default_rng(seed)
    tables = {"wav.scp": [], "text": [], "utt2spk": []}
    for speaker in speakers:
        prompts = np.concatenate([rng.permutation(WORDS) for _ in range(repeats)]).reshape(-1, 3)
        for number, words in enumerate(prompts.tolist()):
            utt = f"{speaker.name}-{number:02}"
            samples = synthesize.speak(words, speaker, rng) * 10 ** (-decibels / 20 * rng.random())
            soundfile.write(out / f"{utt}.wav", samples.astype(np.int16), RATE)
            tables["wav.scp"].append(f"{utt} {out / utt}.wav\n")
            tables["text"].append(f"{utt} {' '.join(words)}\n")
            tables["utt2spk"].append(f"{utt} {speaker.name}\n")
    for name, lines in tables.items():
        (out / name).write_text("".join(lines))
    return out


def small_grammar(label_of):
    """A back-off bigram of ``WORDS``. They are equally likely, but for a few pairs."""
    cost = math.log(len(WORDS) + 1)
    labels = [label_of[word] for word in WORDS]
    arcs = [(0, state, label, label, cost) for state, label in enumerate(labels, 1)]
    for state in range(1, len(labels) + 1):
        following = state % len(labels)
        arcs.append((state, following + 1, labels[following], labels[following], cost - 0.5))
        arcs.append((state, 0, label_of["#0"], 0, 0.05))
    return Fst.from_arcs(arcs, {0: cost}).sorted_by("ilabel")


def small_lang(out):
    shutil.copytree(LANG, out)
    write_fst(out / "G.fst", small_grammar(Lang(LANG).word_ids))
    return out


@contextmanager
def learning_only(*kinds):
    """Turns off the other steps, and the search for recordings that are unlike their transcripts.

    The acoustic step always runs, since it makes the held-out decodes. Unless named, it moves no weight.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(screening, "misfits", lambda *_: {})
        for kind in set(STEPS) - {AcousticStep, *kinds}:
            patch.setattr(kind, "why_not", lambda *_: "not under test")
        if AcousticStep not in kinds:
            start = GmmAdapter.start
            patch.setattr(GmmAdapter, "start", lambda adapter, _: start(adapter, []))
            for adapter in (GmmAdapter, NnetAdapter):
                for method in ("adapted", "for_use"):
                    patch.setattr(adapter, method, lambda _, model, *rest, **options: model)
        yield


def transcribed(profile, data, out, without=None, **options):
    """The decode dir, from a profile whose step ``without`` is blank."""
    with pytest.MonkeyPatch.context() as patch:
        if without:
            patch.setattr(without, "load", lambda store, base: without.blank(base))
        kaldi_ec.transcribe(profile, data, out, unsupervised=False, **options)
    return out


def error_rate(data, decode):
    return wer(read_words(data / "text"), read_words(decode / "text"))


def confidence_gain(data, decode):
    """The normalised cross-entropy. Above 0, the confidences tell more than the share of right words does."""
    said = read_words(data / "text")
    ctm = read_ctm(decode / "ctm")
    is_right = np.concatenate([right_words(said[utt], [each.token for each in ctm[utt]]) for utt in ctm])
    confidences = np.array([each.confidence for words in ctm.values() for each in words])

    def entropy(chances):
        return -np.log(np.where(is_right, chances, 1 - chances).clip(1e-3)).mean()

    return 1 - entropy(confidences) / entropy(is_right.mean())


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    home = tmp_path_factory.mktemp("steps")
    return SimpleNamespace(
        lang=small_lang(home / "lang"),
        adapt=write_takes(home / "adapt", [shifted_speaker()], 5, seed=1),
        test=write_takes(home / "test", [shifted_speaker()], 5, seed=2),
    )


def learned(task, am, home, *kinds):
    with learning_only(*kinds):
        kaldi_ec.personalize(am, task.adapt, home / "profile", lang=task.lang)
    return home / "profile"


def errors_left(task, profile, kind):
    """The errors with a step, as a share of those without it."""
    before = error_rate(task.test, transcribed(profile, task.test, profile.with_name("without"), kind))
    after = error_rate(task.test, transcribed(profile, task.test, profile.with_name("with")))
    return after / before


@pytest.mark.parametrize("am", [AM, CHAIN], ids=["gmm", "chain"])
def test_acoustic_adaptation_cuts_the_errors(task, tmp_path, am):
    profile = learned(task, am, tmp_path, AcousticStep)
    before = error_rate(task.test, transcribed(am, task.test, tmp_path / "plain", lang=task.lang))
    assert error_rate(task.test, transcribed(profile, task.test, tmp_path / "out")) < 0.7 * before


def test_feature_weights_cut_the_errors_when_the_level_of_recordings_varies(task, tmp_path):
    """CMVN is by speaker, so C0 misleads the model."""
    uneven = SimpleNamespace(
        lang=task.lang,
        adapt=write_takes(tmp_path / "adapt", [clear_speaker()], 5, seed=1, decibels=65),
        test=write_takes(tmp_path / "test", [clear_speaker()], 4, seed=2, decibels=65),
    )
    assert errors_left(uneven, learned(uneven, AM, tmp_path, FeatureWeightsStep), FeatureWeightsStep) < 0.7


@pytest.fixture(scope="module")
def with_variants(task, tmp_path_factory):
    """A profile, and what its confusion counts were fitted to."""
    seen = {}
    fit = ConfusionsStep.fit

    def noting_fit(step, run, decodes):
        seen.update(step=step, run=run, decodes=decodes)
        return fit(step, run, decodes)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ConfusionsStep, "fit", noting_fit)
        profile = learned(task, AM, tmp_path_factory.mktemp("variants"), ConfusionsStep, VariantsStep)
    return SimpleNamespace(profile=profile, **seen)


def test_pronunciation_variants_cut_the_errors(task, with_variants):
    assert errors_left(task, with_variants.profile, VariantsStep) < 0.8


def test_an_utterances_confusion_counts_owe_nothing_to_the_speech_of_other_folds(with_variants):
    """Otherwise that speech would shape the variants that are judged on it."""
    run = replace(with_variants.run, executor=Executor(with_variants.run.base))
    decodes = with_variants.decodes

    def counts(rows):
        found = with_variants.step.fit(run, replace(decodes, rows=rows))[1].confusions.counts
        return [(each.rows.tolist(), each.weight.tolist()) for each in found]

    def backwards(row):
        return row._replace(utterance=row.utterance._replace(features=row.utterance.features[::-1].copy()))

    kept = 2  # a fold with others on both sides
    usual = counts(decodes.rows)
    changed = counts([backwards(row) if row.fold != kept else row for row in decodes.rows])
    same = [at for at in range(len(usual)) if usual[at] == changed[at]]
    assert same == sorted(decodes.split.folds[kept].held)


@pytest.fixture(scope="module")
def with_correction(task, tmp_path_factory):
    return learned(task, CHAIN, tmp_path_factory.mktemp("correction"), ConfusionsStep, CorrectionStep)


def test_lattice_correction_cuts_the_errors(task, with_correction):
    assert errors_left(task, with_correction, CorrectionStep) < 0.88


def test_the_speakers_confusions_are_what_the_correction_gains_by(task, with_correction):
    assert errors_left(task, with_correction, ConfusionsStep) < 0.88


@pytest.fixture(scope="module")
def with_verifier(task, tmp_path_factory):
    return learned(task, CHAIN, tmp_path_factory.mktemp("verifier"), VerificationStep)


def test_reranking_cuts_the_errors(task, with_verifier):
    assert errors_left(task, with_verifier, VerificationStep) < 0.88


def test_confidences_are_calibrated(task, with_verifier, tmp_path):
    blank = transcribed(with_verifier, task.test, tmp_path / "blank", VerificationStep)
    assert confidence_gain(task.test, blank) < 0
    assert confidence_gain(task.test, transcribed(with_verifier, task.test, tmp_path / "out")) > 0


def test_one_empty_lattice_does_not_turn_off_calibration(task, tmp_path):
    lost = min(read_words(task.adapt / "text"))
    decode = FirstPass.decode
    emptied = []

    def losing_one(first_pass, utt, *rest, **options):
        if utt != lost:
            return decode(first_pass, utt, *rest, **options)
        emptied.append(utt)
        return empty_lattice()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FirstPass, "decode", losing_one)
        profile = learned(task, CHAIN, tmp_path, VerificationStep)
    assert emptied
    assert confidence_gain(task.test, transcribed(profile, task.test, tmp_path / "out")) > 0


def with_frame_shift(out, milliseconds):
    shutil.copytree(AM, out)
    with open(out / "mfcc.conf", "a") as config:
        config.write(f"\n--frame-shift={milliseconds}\n")
    return out


def test_phrases_are_found_timed_and_rejected_with_frames_of_another_length(task, tmp_path):
    data = write_takes(tmp_path / "data", [clear_speaker()], 2, seed=3)
    said = read_words(data / "text")
    listed = list(said)[:4]
    phrases = [" ".join(said[utt]) for utt in listed]
    usual = Recognizer(AM, lang=task.lang, phrases=phrases)
    other = Recognizer(with_frame_shift(tmp_path / "am", 12.5), lang=task.lang, phrases=phrases)
    found = {}
    for utt, samples in read_samples(data).items():
        if words := other.transcribe(samples, RATE).words:
            found[utt] = [each.word for each in words]
            ends = [each.end for each in usual.transcribe(samples, RATE).words]
            assert [each.end for each in words] == pytest.approx(ends, abs=0.06)
    assert len(found) >= len(listed) - 1
    assert found == {utt: said[utt] for utt in listed if utt in found}


def test_the_limit_for_rejecting_a_phrase_goes_by_seconds_and_not_by_frames(task, tmp_path):
    """It grows with the power 0.75 of the seconds, and each second has an allowance besides."""
    misfits = []
    for milliseconds in (10, 20):
        dirs = BaseDirs.given(
            with_frame_shift(tmp_path / f"{milliseconds}", milliseconds), task.lang, None, tmp_path
        )
        base = dirs.base(dirs.graphs())
        model = base.hmms.transitions
        tids = np.full(200, np.flatnonzero(model.phone == base.lang.phone_ids["K_B"])[0])
        scores = np.zeros((len(tids), model.num_pdfs), np.float32)
        scores[:, model.pdf[tids[0]]] = -20
        filler = Filler(base)
        misfits.append(filler.misfit(scores, tids, filler.path(scores)))
    assert 0 < misfits[1] < misfits[0] / 2**0.75
