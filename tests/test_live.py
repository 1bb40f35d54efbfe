"""``Recognizer``, its streams, ``Corrector``, and long recordings, on synthetic speech."""

import io
import json
import re
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import soundfile
import soxr

import kaldi_ec
from demo_fixtures import AM, CHAIN, LANG, VOSK, part_of, synthetic_speech
from kaldi_ec import Corrector, KaldiEcError, Recognizer
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.text import read_table
from kaldi_ec.profile import base_dirs
from kaldi_ec.scoring.wer import count_errors, sum_errors

RATE = 8000


def takes(data):
    audio = Audio(data)
    return [(audio[utt].samples.astype(np.int16), words) for utt, words in read_table(data / "text").items()]


def wer(said, texts):
    return sum_errors(
        [count_errors(words, text.split()) for (_, words), text in zip(said, texts, strict=True)]
    ).wer


@pytest.fixture(scope="module")
def speech(tmp_path_factory):
    return synthetic_speech(tmp_path_factory)


@pytest.fixture(scope="module")
def clear(speech):
    """Of a speaker whom the models know well."""
    return takes(speech / "train")[:12]


@pytest.fixture(scope="module")
def plain():
    return Recognizer(VOSK)


def in_a_row(said, pause=2.5, noise=0):
    """One recording, and where each take begins."""
    gap = np.random.default_rng(0).normal(0, noise, int(pause * RATE)).astype(np.int16)
    parts = [part for samples, _ in said for part in (samples, gap)]
    return np.concatenate(parts), np.cumsum([0, *map(len, parts)])[::2] / RATE


def background(said):
    return float(np.std(said[0][0][:400]))


@pytest.mark.parametrize("given", [(VOSK, None), (CHAIN, LANG), (AM, LANG)], ids=["vosk", "chain", "gmm"])
def test_a_plain_model_gives_words_times_confidences_and_alternatives(clear, given):
    recognizer = Recognizer(given[0], lang=given[1])
    results = [recognizer.transcribe(samples, RATE) for samples, _ in clear]
    assert wer(clear, [each.text for each in results]) < 15
    for (samples, _), result in zip(clear, results):
        times = [time for word in result.words for time in (word.start, word.end)]
        assert times == sorted(times) and 0 <= times[0] < times[-1] <= len(samples) / RATE
        assert all(0 < word.confidence < 1 for word in result.words)
        assert result.alternatives[0].text == result.text == str(result)
        assert all(a.confidence >= b.confidence for a, b in pairwise(result.alternatives))


@pytest.mark.parametrize("given", [(VOSK, None), (AM, LANG)], ids=["vosk", "gmm"])
def test_a_profile_streams_about_as_well_as_it_transcribes(speech, tmp_path, given):
    adapt, test = (part_of(speech / name, tmp_path / name, 1, count=14) for name in ("adapt", "test"))
    kaldi_ec.personalize(given[0], adapt, tmp_path / "profile", lang=given[1])
    kaldi_ec.transcribe(tmp_path / "profile", test, tmp_path / "out", unsupervised=False)
    said, both = takes(test), (Recognizer(given[0], lang=given[1]), Recognizer(tmp_path / "profile"))
    before, after = (wer(said, [each.transcribe(samples, RATE).text for samples, _ in said]) for each in both)
    assert after < 0.7 * before and after < kaldi_ec.score(test, tmp_path / "out/text")[0].wer + 4
    with pytest.raises(KaldiEcError, match=r"has no speaker nobody\. Name one of synth01"):
        Recognizer(tmp_path / "profile", speaker="nobody")


def test_a_profile_of_a_large_model_composes_its_graph_and_has_the_users_words(
    speech, clear, tmp_path, monkeypatch
):
    monkeypatch.setattr(base_dirs, "LARGEST_COMPILED", 0)
    (tmp_path / "words").write_text(f"Whole = {' '.join(clear[0][1])}\n")
    data = part_of(speech / "train", tmp_path / "data", 20, count=3)
    kaldi_ec.personalize(VOSK, data, profile := tmp_path / "profile", words=tmp_path / "words")
    assert not (profile / "graphs/base.fst").exists()
    assert wer(clear[1:], [Recognizer(profile).transcribe(each, RATE).text for each, _ in clear[1:]]) < 15
    assert Recognizer(profile, phrases=["whole", "the cat"]).transcribe(clear[0][0], RATE).text == "Whole"


@pytest.mark.parametrize("rate", [RATE, 44100])
def test_the_result_does_not_depend_on_the_chunks_or_their_type(plain, clear, rate):
    samples = soxr.resample(in_a_row(clear[:3])[0], RATE, rate)
    whole, rng = plain.transcribe(samples, rate), np.random.default_rng(0)
    assert wer([(None, [word for _, words in clear[:3] for word in words])], [whole.text]) < 20
    for given in (samples, samples / 32768, samples.tobytes(), np.c_[samples, samples]):
        stream = plain.stream(rate)
        for begin, end in pairwise([0, 0, 1, 1, *sorted(rng.integers(1, len(given), 60)), len(given)]):
            stream.accept(given[begin:end])
        assert stream.finish() == whole


@pytest.mark.parametrize("given", [(VOSK, None, 0), (AM, LANG, 1)], ids=["digital silence", "noise"])
def test_a_stream_finds_the_ends_of_utterances_and_shows_partial_words(clear, given):
    plain, (samples, begins) = (
        Recognizer(given[0], lang=given[1]),
        in_a_row(clear[:6], noise=given[2] * background(clear)),
    )
    stream, results, partials = plain.stream(RATE), [], set()
    for at in range(0, len(samples), 800):
        if stream.accept(samples[at : at + 800]):
            results += stream.ended()
            assert at / RATE < begins[len(results)] + 0.3
        partials.add(stream.partial)
    assert not stream.finish().words and wer(clear[:6], [each.text for each in results]) < 15
    assert all(
        a <= each.words[0].start < each.words[-1].end < b - 2
        for each, (a, b) in zip(results, pairwise(begins))
    )
    assert sum(any(text and each.text.startswith(text + " ") for text in partials) for each in results) > 2


@pytest.mark.parametrize("given", [(VOSK, None), (AM, LANG)], ids=["vosk", "gmm"])
def test_threads_share_one_recognizer(clear, given):
    recognizer = Recognizer(given[0], lang=given[1])
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda each: recognizer.transcribe(each[0], RATE), clear * 2))
    assert together == [recognizer.transcribe(samples, RATE) for samples, _ in clear] * 2


def test_speech_with_no_pause_takes_no_more_memory_for_being_longer(plain, clear):
    samples, peaks = np.concatenate([each[1000:-1000] for each, _ in clear]), []
    stream = plain.stream(RATE)
    tracemalloc.start()
    for _ in range(2):
        tracemalloc.reset_peak()
        for _ in range(-(-60 * RATE // len(samples))):
            assert stream.accept(samples) == bool(stream.ended())
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[1] < 1.25 * peaks[0]


@pytest.mark.parametrize("given", [(VOSK, None), (AM, LANG)], ids=["vosk", "gmm"])
def test_phrases_are_recognised_and_anything_else_is_rejected(clear, given):
    phrases = [" ".join(words).capitalize() + "." for _, words in clear[:6]]
    strict, lax = (Recognizer(given[0], lang=given[1], phrases=phrases, strictness=each) for each in (1, 0))
    results = [strict.transcribe(samples, RATE) for samples, _ in clear]
    assert sum(each.text == phrase for each, phrase in zip(results, phrases)) >= 5
    assert all(each.rejected and not each.text and each.alternatives for each in results[6:])
    assert lax.transcribe(clear[7][0], RATE).words


def test_phrases_may_be_templates_in_the_json_that_vosk_takes(clear):
    samples, (first, *rest) = clear[0]
    listed = json.dumps([f"[cat] (cat|{first}) {' '.join(rest)}".lower(), "[unk]"])
    assert Recognizer(VOSK, phrases=listed).transcribe(samples, RATE).text.split() == [first, *rest]


@pytest.mark.parametrize(
    ("phrases", "message"),
    [
        (["the nonsuch"], "lacks 1 words.*nonsuch"),
        (["the (qa|qb|qc) [qd]", "qe qf qg"], r"lacks 7 words.*\(qa, qb, qc, qd, qe, qf, qg\)"),
        ([], "at least one"),
        ("the cat", "as a list"),
        ([" "], "no words"),
    ],
)
def test_bad_phrases_are_refused(phrases, message):
    with pytest.raises(KaldiEcError, match=message):
        Recognizer(VOSK, phrases=phrases)


@pytest.mark.parametrize(
    "chunk",
    [[0.0, np.nan], [np.inf], np.full(9, 9000.0), np.full(9, 2**20), "text", None, np.zeros((99, 99))],
    ids=str,
)
def test_a_bad_chunk_is_refused_and_the_stream_goes_on(plain, clear, chunk):
    samples, stream = clear[0][0], plain.stream(RATE)
    stream.accept(samples[:5001])
    with pytest.raises(KaldiEcError):
        stream.accept(chunk)
    with pytest.raises(KaldiEcError, match="is at 8000 Hz"):
        stream.accept(samples, 16000)
    stream.accept(samples[5001:], RATE)
    assert stream.finish() == plain.transcribe(samples, RATE)
    for call in (stream.finish, lambda: stream.accept(samples)):
        with pytest.raises(KaldiEcError, match="is finished"):
            call()


def test_no_audio_gives_no_words_and_a_bad_rate_is_refused(plain, clear):
    for samples in ([], b"", np.zeros(RATE * 9), clear[0][0][:100]):
        assert plain.transcribe(samples, RATE) == kaldi_ec.Result()
    for rate in (0, 16, "8000", None, float("nan")):
        with pytest.raises(KaldiEcError, match="sample rate"):
            plain.stream(rate)


@pytest.fixture(scope="module")
def long(clear, tmp_path_factory):
    said = clear * 2
    (samples, begins), folder = in_a_row(said), tmp_path_factory.mktemp("long")
    assert begins[-1] > 60
    soundfile.write(folder / "talk.flac", samples, RATE)
    return folder / "talk.flac", [word for _, words in said for word in words]


def test_a_long_recording_is_printed_in_every_format(long, cli):
    path, words = long
    text, ctm, listed, srt = (
        cli("transcribe", "--format", f, VOSK, path).stdout for f in ("text", "ctm", "json", "srt")
    )
    assert text.count("\n") == 1 and count_errors(words, text.split()).wer < 15
    found, rows = json.loads(listed), [line.split() for line in ctm.splitlines()]
    assert found["text"] == text.strip() == " ".join(row[4] for row in rows) and rows[0][0] == "talk"
    assert [float(row[2]) for row in rows] == [word["start"] for word in found["words"]]
    cues = re.findall(r"(\d+)\n00:0(\d):(\d\d),(\d{3}) --> \S+\n((?:.{1,42}\n){1,2})\n", srt)
    assert [int(cue[0]) for cue in cues] == list(range(1, 25))
    assert "".join(cue[4] for cue in cues).split() == text.split()
    assert 60 * int(cues[-1][1]) + float(".".join(cues[-1][2:4])) in [
        word["start"] for word in found["words"]
    ]


@pytest.mark.parametrize("source", ["{}", "cat '{}' |"])
def test_a_long_recording_in_a_data_dir_is_streamed(long, tmp_path, source):
    soundfile.write(wav := tmp_path / "talk.wav", *soundfile.read(long[0]))
    (data := tmp_path / "data").mkdir()
    for name, row in (("wav.scp", source.format(wav)), ("utt2spk", "s"), ("text", " ".join(long[1]))):
        (data / name).write_text(f"u {row}\n")
    kaldi_ec.transcribe(VOSK, data, out := tmp_path / "out", format="vtt")
    scores = kaldi_ec.score(data, out, out / "text")
    assert scores[0].wer == scores[1].wer < 15 and read_ctm(out / "ctm")["u"][-1].start > 60
    assert (out / "vtt/u.vtt").read_text().startswith("WEBVTT\n\n1\n00:00:00.")


@pytest.mark.parametrize("is_wav", [False, True])
def test_a_pipe_is_printed_as_it_goes(clear, is_wav):
    samples, header = in_a_row(clear[:1])[0], io.BytesIO()
    if is_wav:
        samples = np.repeat(soxr.resample(samples, RATE, 22050), 2)
        soundfile.write(header, np.zeros((0, 2)), 22050, "PCM_16", format="WAV")
    command = [sys.executable, "-m", "kaldi_ec", "transcribe", VOSK, "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for given in (header.getvalue() + samples.tobytes(), samples.tobytes()):
            process.stdin.write(given)
            process.stdin.flush()
            assert count_errors(clear[0][1], process.stdout.readline().decode().split()).total <= 1
        assert process.communicate() == (b"", None) and process.returncode == 0


def test_a_pipe_of_a_damaged_file_is_refused(cli):
    said = cli("transcribe", VOSK, "-", ok=False, input="fLaC\0" + "x" * 99).stderr
    assert "The standard input is damaged" in said


def test_the_corrector_gives_the_words_of_decode(toy, tmp_path):
    kaldi_ec.decode(toy.model, toy.test, toy.lang, toy.test / "phones", tmp_path / "out", unsupervised=False)
    text, phones, speakers = (
        read_table(each) for each in (tmp_path / "out/text", toy.test / "phones", toy.test / "utt2spk")
    )
    correctors = {
        name: Corrector(toy.model, toy.lang, speaker=name) for name in {each[0] for each in speakers.values()}
    }
    for utt, words in text.items():
        result = (corrector := correctors[speakers[utt][0]]).correct(phones[utt])
        assert result.text.split() == words and result.alternatives[0].text == result.text
        assert corrector.correct(" ".join(["<s>", *phones[utt]])) == result
        assert 0 < sum(each.confidence for each in result.alternatives) < 1.001
    assert corrector.correct([]) == kaldi_ec.Result()
    with pytest.raises(KaldiEcError, match="not phones"):
        corrector.correct(None)
    with pytest.raises(KaldiEcError, match="has no speaker nobody"):
        Corrector(toy.model, toy.lang, speaker="nobody")


def test_a_program_may_have_both_a_recognizer_and_vosk():
    program = f"import sys, kaldi_ec; kaldi_ec.Recognizer({str(VOSK)!r}); sys.exit('kaldifst' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
