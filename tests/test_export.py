"""What ``export`` carries of a speaker's pace and weights. Vosk and Kaldi are the judges."""

import importlib.util
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import CHAIN, LANG
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.options import set_options
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.vosk.export import add_word_costs
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.profile.first_pass import OperatingPoint
from kaldi_ec.profile.pace import Pace
from kaldi_ec.profile.profile import Profile
from published_model import RATE, clear_speaker, read_samples, read_words, vosk_words, wer, write_speech
from test_vosk import heard, relaid, words_of

needs_vosk = pytest.mark.skipif(not importlib.util.find_spec("vosk"), reason="vosk is not installed")

PHONE_PENALTY = Weights(lm_weight=9, phone_penalties={"the[1]": 60.0})
# Prints the times at which Vosk ends an utterance in the samples on its standard input.
ENDPOINTS = f"""
import sys, vosk
vosk.SetLogLevel(-1)
recogniser = vosk.KaldiRecognizer(vosk.Model(sys.argv[1]), {RATE})
for count, chunk in enumerate(iter(lambda: sys.stdin.buffer.read({RATE // 5}), b""), 1):
    if recogniser.AcceptWaveform(chunk) and "the" in recogniser.Result():
        print(count / 10)
"""


@pytest.fixture(scope="module")
def home(published, tmp_path_factory):
    """Speech at two paces, and profiles that have learned nothing. The Vosk model's beams are too narrow."""
    home = tmp_path_factory.mktemp("export")
    write_speech(home / "usual", clear_speaker(), 5, seed=3, gain=1)
    write_speech(home / "slow", replace(clear_speaker(), slowness=3.0), 5, seed=3, gain=1)
    once = write_speech(home / "once", clear_speaker(), 1, seed=4, gain=1)
    narrow = shutil.copytree(published.model, home / "narrow")
    narrowed = {"beam": 1, "lattice-beam": 0.01, "min-active": 1, "max-active": 2}
    set_options(narrow / "conf/model.conf", narrowed)
    kaldi_ec.personalize(narrow, once, home / "vosk")
    kaldi_ec.personalize(CHAIN, once, home / "kaldi", lang=LANG)
    return home


@pytest.fixture
def exported(home, tmp_path, monkeypatch):
    """Exports a profile as if its speaker had these parameters. LM weight 9 is Vosk's own."""
    learned = Profile.params

    def export(kind="vosk", name="exported", words=None, **changes):
        with monkeypatch.context() as patch:
            changes = {"lm_weight": 9} | changes
            patch.setattr(Profile, "params", lambda *arguments: replace(learned(*arguments), **changes))
            kaldi_ec.export(home / kind, tmp_path / name, words=words)
        return tmp_path / name

    return export


def count(found):
    return sum(map(len, found.values()))


def lower(found):
    return {utt: [word.lower() for word in words] for utt, words in found.items()}


def check_true_times(ctm, data):
    for utt, samples in read_samples(data).items():
        assert (
            len(samples) / RATE - 0.6 < ctm[utt][-1].start + ctm[utt][-1].duration < len(samples) / RATE + 0.1
        )


@needs_vosk
def test_vosk_hears_slow_speech_at_its_tempo_and_we_keep_true_times(
    published, home, exported, tmp_path, caplog
):
    said = read_words(home / "slow/text")
    model = exported(pace=Pace(3.0))
    theirs = heard(model, home / "slow")
    assert wer(said, words_of(theirs)) < 10 < 20 < wer(said, vosk_words(published.model, home / "slow"))
    assert "multiply them by 3." in caplog.text

    kaldi_ec.transcribe(model, home / "slow", tmp_path / "ours")
    assert wer(said, read_words(tmp_path / "ours/text")) < 10
    check_true_times(ours := read_ctm(tmp_path / "ours/ctm"), home / "slow")
    assert np.median([abs(ours[utt][-1].start - 3 * theirs[utt][-1]["start"]) for utt in said]) < 0.1


@needs_vosk
def test_vosk_searches_at_the_profiles_beams(home, exported):
    said = read_words(home / "usual/text")
    model = exported()
    assert (
        wer(said, vosk_words(model, home / "usual"))
        < 10
        < wer(said, vosk_words(home / "narrow", home / "usual"))
    )
    confidences = [word["conf"] for words in heard(model, home / "slow").values() for word in words]
    assert sum(each < 0.95 for each in confidences) > 2  # they take a lattice with competitors


@needs_vosk
def test_vosk_weighs_the_grammar_as_the_profile_does(home, exported):
    said = read_words(home / "usual/text")
    assert wer(said, vosk_words(exported(point=OperatingPoint(300, 0, 9)), home / "usual")) > 40


def test_the_three_lm_weights_multiply_and_allow_for_vosks_graph_scale(home, exported):
    model = exported(lm_weight=10, point=OperatingPoint(15, 0, 10), correction=Weights(lm_weight=12))
    old, new = (ModelDir(each / "am").network for each in (home / "narrow", model))
    features = np.random.default_rng(0).normal(size=(9, old.dim)).astype(np.float32)
    assert np.allclose(new.outputs(features), 0.9 * 10 / 18 * old.outputs(features), atol=1e-3)


def test_a_network_that_cannot_hold_the_lm_weight_leaves_it_to_model_conf(exported, monkeypatch):
    monkeypatch.setattr("kaldi_ec.stages.export_vosk.with_scaled_output", lambda *_: None)
    options = (exported(lm_weight=18) / "conf/model.conf").read_text().split()
    assert [each for each in options if "acoustic-scale" in each] == ["--acoustic-scale=0.5"]


@needs_vosk
@pytest.mark.parametrize(
    "changes", [{"point": OperatingPoint(9, 40, 9)}, {"correction": Weights(word_penalty=40, lm_weight=9)}]
)
def test_vosk_pays_the_word_penalty_with_a_run_time_grammar_too(home, exported, changes):
    said = read_words(home / "usual/text")
    model = exported(**changes)
    for phrases in (None, [" ".join(words) for words in said.values()]):
        assert count(vosk_words(model, home / "usual", phrases)) < 0.7 * count(said)


@needs_vosk
def test_vosk_pays_phone_penalties(home, exported):
    found = vosk_words(exported(correction=PHONE_PENALTY), home / "usual")
    words = [word for own in found.values() for word in own]
    assert words.count("is") > 3 and "the" not in words


def test_a_word_that_is_added_on_export_has_its_phones_penalties(exported, tmp_path):
    (tmp_path / "words").write_text("thee = the\nizz = is\n")
    model = exported(words=tmp_path / "words", correction=PHONE_PENALTY)
    arcs = read_vosk_fst(model / "graph/HCLr.fst")[0].arcs
    labels = {word: label for label, word in read_vosk_fst(model / "graph/Gr.fst")[1].items()}
    thee, izz = (arcs["weight"][arcs["olabel"] == labels[word]] for word in ("thee", "izz"))
    assert izz.max() < 10 and thee.min() > 55


def test_weights_that_go_with_an_error_model_stay_behind(home, exported):
    model = exported(correction=Weights(scale=0.5, word_penalty=5, lm_weight=20))
    for name in ("am/final.mdl", "graph/HCLr.fst"):
        assert (model / name).read_bytes() == (home / "narrow" / name).read_bytes()


@needs_vosk
@pytest.mark.parametrize("layout", ["const", "flat", "HCLG"])
def test_a_words_cost_reaches_just_that_word_in_every_layout(home, tmp_path, layout):
    folder = VoskDir(relaid(layout, tmp_path / "vosk"))
    before = read_vosk_fst(folder.find("graph/HCLG.fst") or folder.file("graph/HCLr.fst"))[0]
    after = read_vosk_fst(add_word_costs(folder, {"IS": 60.0}))[0]
    changed = before.arcs[before.arcs != after.arcs]
    assert len(set(changed["olabel"])) == 1
    words = [word for own in vosk_words(folder.path, home / "usual").values() for word in own]
    assert "THE" in words and "IS" not in words


@needs_vosk
@pytest.mark.parametrize(("tempo", "speech"), [(1.0, "usual"), (3.0, "slow")])
def test_vosk_waits_out_a_pause_and_counts_it_in_true_time(published, home, exported, tempo, speech):
    first, second, *_ = read_samples(home / speech).values()
    hiss = np.random.default_rng(0).normal(0, first[: RATE // 20].std(), 6 * RATE).astype("<i2")
    spoken = np.concatenate([first, hiss[: 3 * RATE // 2], second])

    def endpoints(model):
        audio = np.concatenate([spoken, hiss]).tobytes()
        printed = subprocess.check_output([sys.executable, "-c", ENDPOINTS, model], input=audio)
        return [float(each) - len(spoken) / RATE for each in printed.split()]

    assert endpoints(published.model)[0] < 0
    (delay,) = endpoints(exported(pace=Pace(tempo, pause=2.2)))
    assert 2.2 < delay < 5


@needs_vosk
def test_vosk_lets_a_slow_speaker_go_on_for_longer(home, exported):
    audio = np.concatenate(list(read_samples(home / "slow").values()) * 2)[: 25 * RATE].tobytes()
    command = [sys.executable, "-c", ENDPOINTS, exported(pace=Pace(3.0))]
    assert len(audio) == 50 * RATE and not subprocess.check_output(command, input=audio)


def test_a_kaldi_export_has_the_tempo_and_the_weights(home, exported, tmp_path):
    said = read_words(home / "slow/text")

    def transcribed(name, **changes):
        model = exported("kaldi", name, pace=Pace(3.0), **changes)
        kaldi_ec.transcribe(model, home / "slow", out := tmp_path / f"{name}.out", lang=model / "lang")
        return lower(read_words(out / "text"))

    assert wer(said, transcribed("paced")) < 10
    check_true_times(read_ctm(tmp_path / "paced.out/ctm"), home / "slow")
    assert count(transcribed("penalised", point=OperatingPoint(9, 40, 9))) < 0.7 * count(said)
    assert wer(said, transcribed("weighted", lm_weight=300)) > 40


def test_stock_kaldi_decodes_at_the_tempo_with_the_penalties(home, exported, kaldi, tmp_path):
    model = exported("kaldi", pace=Pace(3.0), correction=Weights(lm_weight=11, phone_penalties={"Z": 60.0}))
    shutil.copy(home / "slow/wav.scp", tmp_path)
    kaldi(
        "compute-mfcc-feats --config=exported/mfcc.conf scp:wav.scp ark:- |"
        "apply-cmvn-online exported/global_cmvn.stats ark:- ark:- |"
        "nnet3-latgen-faster --frame-subsampling-factor=3 --acoustic-scale=1 --allow-partial=true"
        " exported/final.mdl exported/graph/HCLG.fst ark:- ark:/dev/null ark,t:- |"
        "int2sym.pl -f 2- exported/graph/words.txt >text"
    )
    found = lower(read_words(tmp_path / "text"))
    assert wer(read_words(home / "slow/text"), found) < 40 and not any("is" in own for own in found.values())
    assert (model / "frame_shift").read_text() == "0.09\n"


def test_setting_an_option_replaces_it_however_it_was_written(tmp_path):
    (config := tmp_path / "conf").write_text(
        "--frame_shift=10 # as trained\r\n--frame-length=25\n--frame-shift=12"
    )
    set_options(config, {"frame-shift": 12.5})
    assert config.read_text() == " # as trained\n--frame-length=25\n--frame-shift=12.5\n"
