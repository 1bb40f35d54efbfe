"""On synthetic speech: the same words by every route, where utterances end, and passages."""

import shutil
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter

import kaldi_ec
from demo_fixtures import AM, CHAIN, LANG, VOSK
from kaldi_ec import KaldiEcError, Recognizer
from kaldi_ec.data.cohort import read_cohort
from kaldi_ec.data.corpus import open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.passages import TranscriptFitter
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_table
from kaldi_ec.formats.wav import Wave
from kaldi_ec.frontend.feed import whole_recording
from kaldi_ec.frontend.mfcc import Mfcc
from kaldi_ec.frontend.pipeline import cmvn_stats
from kaldi_ec.frontend.resample import Resampler
from kaldi_ec.live.endpoints import Endpointing, read_endpointing
from kaldi_ec.live.gain import suited_gain
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.stages.transcribe_files import print_files, print_pipe
from published_model import clear_speaker, synthesize

RATE = 8000
OPTIONS = dict.fromkeys(["speaker", "lang", "lm_weight", "mfcc_config", "phrases", "unsupervised"])
SPEAKER = clear_speaker(20)


def spoken(words, speaker=SPEAKER, seed=0):
    return synthesize.speak(list(words), speaker, np.random.default_rng(seed)).astype(float)


@pytest.fixture(scope="module")
def said():
    """Sentences, each with its samples."""
    return [(list(words), spoken(words)) for words in synthesize.sentences(6, np.random.default_rng(1))]


@pytest.fixture(scope="module")
def plain():
    return Recognizer(VOSK)


def noise(seconds, level, seed=0):
    return np.random.default_rng(seed).normal(0, level, round(seconds * RATE))


def from_file(path, model=VOSK, **options):
    return "".join(print_files([path], "text", profile=model, **OPTIONS | options)).split()


def pipe_lines(path, model=VOSK, **options):
    with open(path, "rb") as stream:
        printed = print_pipe(lambda: stream.read(3001), None, "text", profile=model, **OPTIONS | options)
        return [line.split() for line in printed]


def written(path, samples):
    soundfile.write(path, np.round(samples).astype(np.int16), RATE)
    return path


def by_every_route(samples, recognizer, tmp_path):
    path = written(tmp_path / "a.wav", samples)
    return {
        "file": from_file(path),
        "pipe": [word for line in pipe_lines(path) for word in line],
        "array": recognizer.transcribe(np.round(samples) / 32768, RATE).text.split(),
        "bytes": recognizer.transcribe(path.read_bytes(), 48000).text.split(),
    }


@pytest.mark.parametrize("seed", range(9))
def test_every_route_gives_the_same_words_at_any_gain_and_with_any_padding(said, plain, tmp_path, seed):
    rng = np.random.default_rng(seed)
    words, samples = said[seed % len(said)]
    gain = 10 ** (-45 * seed / 8 / 20)
    paddings = [
        lambda seconds: np.zeros(round(seconds * RATE)),
        lambda seconds: rng.integers(-1, 2, round(seconds * RATE)),
        lambda seconds: noise(seconds, gain * samples[:400].std()),
    ]
    before, after = map(paddings[seed % 3], rng.choice([0.013, 0.7, 4, 62], 2, p=[0.2, 0.3, 0.35, 0.15]))
    padded = np.concatenate([before, gain * samples, after])
    heard = by_every_route(padded[:, None] * [1, -1] if seed % 2 else padded, plain, tmp_path)
    assert heard == dict.fromkeys(heard, words)


def test_padding_moves_the_times_of_words_in_a_folder_and_in_a_data_dir(said, tmp_path):
    (folder := tmp_path / "rec").mkdir()
    written(folder / "a.wav", said[0][1])
    written(folder / "b.wav", np.pad(said[0][1], 5 * RATE))
    (data := tmp_path / "data").mkdir()
    (data / "wav.scp").write_text(f"a {folder}/a.wav\nb cat {folder}/b.wav |\n")
    (data / "utt2spk").write_text("a s\nb s\n")
    for given in (folder, data):
        kaldi_ec.transcribe(VOSK, given, tmp_path / "out")
        assert read_table(tmp_path / "out/text") == dict.fromkeys("ab", said[0][0])
        starts = np.loadtxt(tmp_path / "out/ctm", usecols=2).reshape(2, -1)
        np.testing.assert_allclose(starts[1], starts[0] + 5, atol=0.011)


STEADY = {
    "hiss": lambda: noise(4, 650),
    "a moment of loud hiss": lambda: np.pad(noise(0.9, 5000), RATE),
    "rumble": lambda: lfilter([1], [1, -0.99], noise(4, 300)),
    "hum": lambda: noise(4, 20) + 3000 * np.sign(np.sin(2 * np.pi * 50 * np.arange(4 * RATE) / RATE)),
}


@pytest.mark.parametrize("kind", STEADY)
def test_steady_noise_gives_no_words(plain, tmp_path, kind):
    heard = by_every_route(STEADY[kind](), plain, tmp_path)
    assert not any(heard.values())


def test_quiet_speech_is_amplified_unless_the_profile_learned_it_so(said):
    mfcc = ModelDir(CHAIN).mfcc()
    loud, quiet = (whole_recording(mfcc, [Wave(said[0][1].astype("f4") / each, RATE)]) for each in (1, 50))
    base = SimpleNamespace(front_end=ModelDir(CHAIN).neural_front_end)

    def gain(learned):
        pipeline = SimpleNamespace(base=base, params=SpeakerParams(cmvn=cmvn_stats(learned.raw)))
        return suited_gain(pipeline, mfcc, quiet.raw, quiet.sound)

    assert loud.sound.gain == gain(quiet) == 1
    assert gain(loud) > 5


def test_a_word_with_no_silence_around_it_is_not_taken_for_steady_noise():
    vowel = 3000 * np.sin(2 * np.pi * 250 * np.arange(2800, dtype="f4") / RATE)
    assert len(whole_recording(ModelDir(CHAIN).mfcc(), [Wave(vowel, RATE)]).raw) == 33


def test_a_voice_under_louder_hiss_is_not_left_out():
    samples = noise(9, 300)
    samples[4 * RATE : 7 * RATE] += 380 * np.sin(2 * np.pi * 250 * np.arange(3 * RATE) / RATE)
    times = whole_recording(ModelDir(CHAIN).mfcc(), [Wave(samples.astype("f4"), RATE)]).times
    assert times.tolist() == [*range(370, 858)]  # from just before it, until the background has lasted


@pytest.mark.parametrize("snips", [True, False])
def test_a_feed_gives_the_frames_of_the_whole_without_its_digital_silence(snips):
    mfcc = Mfcc({"snip-edges": snips})
    sound = (noise(1.125, 900) * np.linspace(0.1, 2, 9000)).astype("f4")
    given = np.r_[np.zeros(1600), sound[:4800], np.zeros(3200), sound[4800:], np.zeros(99)].astype("f4")
    raw, times, _ = whole_recording(mfcc, [Wave(each, 16000) for each in np.array_split(given, 7)])
    np.testing.assert_allclose(raw, mfcc(sound, 16000), atol=1e-3)
    assert times.tolist() == [*range(10, 40), *range(60, 30 + len(times))]


@pytest.mark.parametrize("is_filter_bank", [False, True])
def test_amplified_features_are_those_of_amplified_audio(said, is_filter_bank):
    mfcc = Mfcc({"dither": 0.0, "sample-frequency": 8000.0}, is_filter_bank)
    samples = said[0][1].astype("f4")
    np.testing.assert_allclose(mfcc.amplified(mfcc(samples / 30, RATE), 30), mfcc(samples, RATE), atol=0.01)


@pytest.mark.parametrize(("rate", "new_rate"), [(8000, 16000), (44100, 16000), (11025, 16000)])
def test_resampling_does_not_depend_on_the_pieces(rate, new_rate):
    tone = np.sin(2 * np.pi * 440 * np.arange(rate) / rate).astype("f4")
    resampler = Resampler(rate, new_rate)
    parts = [resampler(tone[a:b], b == rate) for a, b in pairwise([0, 0, 1, 3, 700, 701, rate])]
    np.testing.assert_array_equal(np.concatenate(parts), Resampler(rate, new_rate)(tone, True))
    wanted = np.sin(2 * np.pi * 440 * np.arange(new_rate) / new_rate)
    np.testing.assert_allclose(np.concatenate(parts)[50:-50], wanted[50:-50], atol=0.005)


@pytest.mark.parametrize(
    ("rate", "kaldis"),
    [
        (8000, [8.68, 9.79, 13.02, 16.63, 19.91, 21.89, 26.87, 25.89, 19.80, 17.06]),
        (44100, [8.65, 9.77, 12.99, 16.62, 19.91, 21.89, 26.93, 25.96, 8.88, 6.76]),
    ],
)
def test_resampled_features_are_kaldis(rate, kaldis):
    """The mean frames of compute-fbank-feats. At 8 kHz, the last two bands hold only a mirror image."""
    times = np.arange(rate // 10) / rate
    sweep = 8000 * np.sin(2 * np.pi * (300 * times + 17000 * times**2))
    samples = np.round(sweep + 4000 * np.sin(2 * np.pi * 3100 * times)).astype("f4")
    mfcc = Mfcc({"dither": 0.0, "num-mel-bins": 10}, is_filter_bank=True)
    for raw in (mfcc(samples, rate), whole_recording(mfcc, [Wave(samples, rate)]).raw):
        np.testing.assert_allclose(raw.mean(axis=0), kaldis, atol=0.02)


def with_gap(words, seconds, level=0.0, speaker=SPEAKER):
    """A sentence with a pause after its fourth word."""
    return np.r_[spoken(words[:4], speaker), noise(seconds, level), spoken(words[4:], speaker)]


def test_the_pause_is_set_by_an_option_or_by_model_conf(said, tmp_path):
    words = said[0][0]
    path = written(tmp_path / "gap.wav", with_gap(words, 2))
    slow = shutil.copytree(VOSK, tmp_path / "slow")
    with open(slow / "conf/model.conf", "a") as conf:
        conf.writelines(f"--endpoint.rule{rule}.min-trailing-silence=5\n" for rule in (2, 3, 4))
    assert len(pipe_lines(path)) == len(pipe_lines(path, slow, pause=0.8)) == 2
    assert pipe_lines(path, pause=5) == pipe_lines(path, slow) == [words]


def test_a_slow_speaker_gets_a_longer_pause_unless_one_is_set(said, plain):
    words = said[0][0]
    drawn_out = np.concatenate([np.r_[spoken([word]), noise(0.1, 9)] for word in words[:4]])
    samples = np.r_[drawn_out, np.zeros(round(1.2 * RATE)), spoken(words[4:])] / 32768
    for options, is_cut in (({}, False), ({"pause": 0.8}, True)):
        assert plain.stream(RATE, **options).accept(samples) == is_cut


@pytest.mark.parametrize(
    ("silences", "wanted"),
    [
        ({2: 0.5, 3: 0.75, 4: 1.0}, Endpointing()[:3]),  # as published
        ({2: 0.2, 3: 0.3, 4: 0.4}, (0.2, 0.3, 0.4)),
        ({2: 1.5}, (1.5, 1.5, 2.0)),
    ],
)
def test_model_conf_is_followed_where_someone_changed_it(tmp_path, silences, wanted):
    lines = [f"--endpoint.rule{rule}.min-trailing-silence={each} # s" for rule, each in silences.items()]
    (conf := tmp_path / "model.conf").write_text(
        "\n".join(["#--endpoint.rule2.min-trailing-silence=9", *lines])
    )
    assert read_endpointing(conf)[:3] == wanted
    conf.write_text("--beam=10\n--endpoint.rule2.min-trailing-silence=1,5\n")
    with pytest.raises(KaldiEcError, match=r"model\.conf:2: .* is '1,5'"):
        read_endpointing(conf)


def test_a_phrase_survives_a_long_pause_and_strictness_decides_on_the_rest(said, tmp_path):
    (listed := tmp_path / "phrases").write_text("\n".join(" ".join(words) for words, _ in said[:2]))
    (folder := tmp_path / "rec").mkdir()
    written(folder / "broken.wav", with_gap(said[0][0], 4))
    written(folder / "other.wav", said[3][1])
    assert pipe_lines(folder / "broken.wav", phrases=listed) == [said[0][0]]
    kaldi_ec.transcribe(VOSK, folder, tmp_path / "out", phrases=listed)
    assert read_table(tmp_path / "out/text") == {"broken": said[0][0], "other": []}
    kaldi_ec.transcribe(VOSK, folder, tmp_path / "out", phrases=listed, strictness=0, pause=5)
    text = read_table(tmp_path / "out/text")
    assert text["broken"] == said[0][0]
    assert text["other"]


@pytest.mark.parametrize("model", [CHAIN, AM], ids=["network", "gmm"])
def test_a_passage_is_cut_between_its_sentences(said, tmp_path, caplog, model):
    sentences = said * 6
    ends = np.cumsum([len(samples) for _, samples in sentences]) / 80  # in frames
    counts = np.cumsum([len(words) for words, _ in sentences]).tolist()
    assert ends[-1] > 7000
    words = [word for own, _ in sentences for word in own]
    written(tmp_path / "story.wav", np.concatenate([samples for _, samples in sentences]))
    (tmp_path / "story.txt").write_text(" ".join(words + said[0][0] * 3))  # the reader stopped early
    am = ModelDir(model)
    with open_corpus(tmp_path, am) as corpus:
        features = Features(corpus.data, am, any_rate=True)
        (pieces,) = read_cohort(corpus, Lang(LANG), features, 10**6).values()
        assert corpus.data.utterances == [each.utt for each in pieces]
        assert len(features[pieces[1].utt]) == len(pieces[1].raw)
    assert [word for each in pieces for word in each.reference] == words
    assert max(len(each.raw) for each in pieces) < 1400
    last_sentences = [counts.index(each) for each in np.cumsum([len(each.words) for each in pieces])]
    np.testing.assert_allclose(np.cumsum([len(each.raw) for each in pieces]), ends[last_sentences], atol=20)
    assert "story.wav ends before its transcript does" in caplog.text


def test_a_numeral_is_read_as_it_was_said(said, monkeypatch):
    (words, samples), (others, _) = said[:2]
    lang = Lang(LANG)
    am = ModelDir(CHAIN)
    readings = {"12": [others[3:], words[3:]]}  # the demo's lexicon has no numbers
    monkeypatch.setattr(lang.speller, "readings", lambda token: readings.get(token, []))
    assert TranscriptFitter(lang, am).as_said(am.mfcc()(samples, RATE), [*words[:3], "12"]) == words
