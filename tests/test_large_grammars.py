"""Profiles whose grammar is composed with HCL during the search. Here every grammar counts as large."""

import importlib.util
import shutil
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import pytest

import kaldi_ec
from demo_fixtures import AM, CHAIN
from kaldi_ec import Recognizer
from kaldi_ec.formats.text import read_yaml
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.formats.vosk_writing import write_grammar_fst
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.profile import base_dirs
from kaldi_ec.profile.graphs import ComposedGraphs
from kaldi_ec.profile.profile import STEPS
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.results import BEFORE, CORRECTION, VARIANTS
from kaldi_ec.profile.steps import variants
from kaldi_ec.profile.steps.acoustic import AcousticStep
from kaldi_ec.profile.steps.confusions import ConfusionsStep
from kaldi_ec.profile.steps.variants import Plan, VariantsStep
from published_model import RATE, build_model, clear_speaker, read_samples, read_words, vosk_words, wer
from test_profile_steps import (
    WORDS,
    error_rate,
    learning_only,
    shifted_speaker,
    small_grammar,
    small_lang,
    transcribed,
    write_takes,
)
from test_rescoring import carpa_bytes, rescorer_of

KINDS = ("vosk", "chain", "gmm")


@contextmanager
def composing():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base_dirs, "LARGEST_COMPILED", 0)
        yield


class LaxGuard(Guard):
    def keeps(self, *_):
        return True


@contextmanager
def keeping(*kinds):
    """These steps are kept, whatever the guard would make of so little speech. Reranking keeps its guard."""
    with learning_only(*kinds), pytest.MonkeyPatch.context() as patch:
        patch.setattr("kaldi_ec.profile.held_out.Guard", LaxGuard)
        yield


def composed_profile(am, data, profile, **options):
    """It is used with the usual limit on size, so it must itself record that its graph is composed."""
    with composing():
        kaldi_ec.personalize(am, data, profile, **options)
    assert isinstance(ProfileDir(profile).read().base.graphs, ComposedGraphs)
    return profile


def held_out(profile):
    return {step["name"]: step for step in read_yaml(profile / "profile.yaml")["held_out"]}


def streamed(profile, data):
    recognizer = Recognizer(profile)
    return {utt: recognizer.transcribe(each, RATE).text.split() for utt, each in read_samples(data).items()}


def small_vosk(out):
    """The folder that is shaped like a published one, with the small grammar in capitals."""
    build_model(out)
    _, words = read_vosk_fst(out / "graph/Gr.fst")
    words = {label: word.upper() if word.isalpha() else word for label, word in words.items()}
    write_grammar_fst(out / "graph/Gr.fst", small_grammar({word: at for at, word in words.items()}), words)
    return out


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    home = tmp_path_factory.mktemp("large")
    lang = small_lang(home / "lang")
    return SimpleNamespace(
        models={"vosk": (small_vosk(home / "vosk"), None), "chain": (CHAIN, lang), "gmm": (AM, lang)},
        adapt=write_takes(home / "adapt", [shifted_speaker()], 3, seed=1),
        test=write_takes(home / "test", [shifted_speaker()], 4, seed=2),
    )


@pytest.fixture(scope="module")
def made(task, tmp_path_factory):
    """For each kind of model, a profile by each route. The acoustic model is left unchanged."""

    @cache
    def of_kind(kind):
        home = tmp_path_factory.mktemp(kind)
        am, lang = task.models[kind]
        with keeping(*set(STEPS) - {AcousticStep}):
            kaldi_ec.personalize(am, task.adapt, home / "compiled", lang=lang)
            composed_profile(am, task.adapt, home / "composed", lang=lang)
        plain = transcribed(am, task.test, home / "plain", lang=lang)
        return SimpleNamespace(plain=plain, compiled=home / "compiled", composed=home / "composed")

    return of_kind


@pytest.mark.parametrize("kind", KINDS)
def test_a_plain_model_gives_the_same_words_by_both_routes(task, made, tmp_path, kind):
    am, lang = task.models[kind]
    with composing():
        composed = transcribed(am, task.test, tmp_path / "composed", lang=lang)
    assert error_rate(made(kind).plain, composed) < 3


@pytest.mark.parametrize("kind", KINDS)
def test_every_step_is_tried_as_on_a_compiled_graph(made, kind):
    compiled = held_out(made(kind).compiled)
    composed = held_out(made(kind).composed)
    assert composed[BEFORE]["wer"] == pytest.approx(compiled[BEFORE]["wer"], abs=3)
    assert composed[VARIANTS]["is_kept"]
    assert composed[CORRECTION]["is_kept"]
    assert "known_speakers" in ProfileDir(made(kind).composed).read().params("synth100").verifier.calibrations


@pytest.mark.parametrize("kind", KINDS)
def test_files_and_streams_gain_as_much_as_on_a_compiled_graph(task, made, tmp_path, kind):
    profiles = made(kind)
    compiled = error_rate(task.test, transcribed(profiles.compiled, task.test, tmp_path / "compiled"))
    kaldi_ec.transcribe(profiles.composed, task.test, tmp_path / "composed")
    from_files = error_rate(task.test, tmp_path / "composed")
    from_streams = wer(read_words(task.test / "text"), streamed(profiles.composed, task.test))
    assert max(from_files, from_streams) < 0.75 * error_rate(task.test, profiles.plain)
    assert max(from_files, from_streams) < compiled + 15


@pytest.mark.skipif(not importlib.util.find_spec("vosk"), reason="vosk is not installed")
def test_vosk_hears_the_speakers_variants_in_an_export(task, made, tmp_path):
    """It is set against the same export with the old HCL."""
    exported = tmp_path / "exported"
    kaldi_ec.export(made("vosk").composed, exported)
    said = read_words(task.test / "text")
    after = wer(said, vosk_words(exported, task.test))
    shutil.copyfile(task.models["vosk"][0] / "graph/HCLr.fst", exported / "graph/HCLr.fst")
    assert after < 0.8 * wer(said, vosk_words(exported, task.test))


def test_a_profile_rescores_as_its_folder_does_in_learning_and_in_use(task, tmp_path):
    """The LM that rescores all but forbids half of the words. The speaker says them clearly."""
    folder = shutil.copytree(task.models["vosk"][0], tmp_path / "vosk")
    grammar, words = read_vosk_fst(folder / "graph/Gr.fst")
    disliked = set(WORDS[::2])
    bos = max(words) + 1
    eos = max(words) + 2
    lm = {(label,): (-30.0 if word in disliked else -1.0, 0.0) for label, word in words.items() if label}
    lm |= {(bos,): (-99.0, -0.1), (eos,): (-1.0, 0.0), (bos, eos): (-9.0, 0.0)}
    rescorer_of(folder, grammar, carpa_bytes(lm, bos, eos))
    data = write_takes(tmp_path / "data", [clear_speaker()], 2, seed=3)
    said = read_words(data / "text")
    unrescored = wer(said, streamed(task.models["vosk"][0], data))
    with learning_only():
        profile = composed_profile(folder, data, tmp_path / "profile")
    wanted = read_words(transcribed(folder, data, tmp_path / "wanted") / "text")
    shutil.rmtree(folder)
    assert wer(said, wanted) > unrescored + 20
    assert held_out(profile)[BEFORE]["wer"] > unrescored + 20
    assert wer(wanted, read_words(transcribed(profile, data, tmp_path / "out") / "text")) < 15
    assert wer(wanted, streamed(profile, data)) < 15
    kaldi_ec.export(profile, tmp_path / "exported")
    assert (tmp_path / "exported/rescore/G.carpa").read_bytes() == carpa_bytes(lm, bos, eos)


def test_a_pool_lends_its_variants_to_a_speaker_with_the_same_habits(task, tmp_path, monkeypatch):
    """The speaker is kept from learning any variants of their own."""
    plan = variants.plan_variants
    monkeypatch.setattr(
        variants, "plan_variants", lambda run, decodes: plan(run, decodes) if run.is_pool else Plan.POOL_ONLY
    )
    pool = write_takes(tmp_path / "pool", [shifted_speaker(102), shifted_speaker(103)], 4, seed=4)
    data = write_takes(tmp_path / "data", [shifted_speaker()], 2, seed=5)
    with keeping(ConfusionsStep, VariantsStep):
        profile = composed_profile(task.models["vosk"][0], data, tmp_path / "profile", pool=pool)
    before = error_rate(task.test, transcribed(profile, task.test, tmp_path / "without", VariantsStep))
    assert error_rate(task.test, transcribed(profile, task.test, tmp_path / "with")) < 0.85 * before
