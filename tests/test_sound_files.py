"""The one reader of audio: every format gives all of its samples from a file, a pipe and bytes."""

import io
import struct

import av
import numpy as np
import pytest
import soundfile
import soxr

from kaldi_ec import KaldiEcError
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.sound_file import file_blocks, mono_waves, read_blocks
from kaldi_ec.live.chunks import ChunkReader

RATE = 16000
TIMES = np.arange(3 * RATE) / RATE
# A sweep, so that a part that is lost or out of place shows.
SWEEP = 0.3 * np.sin(2 * np.pi * (200 * TIMES + 100 * TIMES**2))


def by_libsndfile(form, subtype=None, samples=SWEEP, rate=RATE, **options):
    data = io.BytesIO()
    soundfile.write(data, samples, rate, subtype, format=form, **options)
    return data.getvalue()


class Unseekable:
    def __init__(self, data):
        self.write = data.write


def by_av(form, codec, seekable=True):
    data = io.BytesIO()
    with av.open(data if seekable else Unseekable(data), "w", form) as container:
        track = container.add_stream(codec, RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(SWEEP[None].astype("f4"), "flt", "mono")
        frame.sample_rate = RATE
        frame.pts = 0
        container.mux([*track.encode(frame), *track.encode(None)])
    return data.getvalue()


def wav_stating(size, tail=b""):
    data = by_libsndfile("WAV")
    return data[:4] + bytes(4) + data[8:40] + struct.pack("<I", size) + data[44:] + tail


def mp3_of_no_length():
    """Its first frames are large, so a length that is guessed from them is too short."""
    noise = np.random.default_rng(0).normal(0, 0.05, len(SWEEP)) * (TIMES < 0.3)
    data = by_libsndfile("MP3", samples=SWEEP + noise, bitrate_mode="VARIABLE", compression_level=0.3)
    return data[data.index(data[:2], 160) :]


def chained(first, second):
    return by_libsndfile(*first, SWEEP[:RATE]) + by_libsndfile(
        *second, np.tile(soxr.resample(SWEEP[RATE:], RATE, 48000)[:, None], 2), 48000
    )


FILES = {
    "wav": lambda: by_libsndfile("WAV"),
    "wav of size 0": lambda: wav_stating(0),
    "wav of the largest size": lambda: wav_stating(0xFFFFFFFF),
    "wav of too small a size": lambda: wav_stating(8000),
    "wav with tags after it": lambda: wav_stating(2 * len(SWEEP), b"LIST\x01\x40\0\0" + b"\x7f" * 0x4002),
    "two wavs": lambda: chained(("WAV", "PCM_U8"), ("WAV", "FLOAT")),
    "opposed channels": lambda: by_libsndfile("WAV", samples=SWEEP[:, None] * [1, -1]),
    "gsm in wav": lambda: by_libsndfile("WAV", "GSM610"),
    "mu-law in wav": lambda: by_libsndfile("WAV", "ULAW"),
    "rf64": lambda: by_libsndfile("RF64"),
    "aiff": lambda: by_libsndfile("AIFF"),
    "sphere": lambda: by_libsndfile("NIST"),
    "flac of no length": lambda: by_av("flac", "flac", seekable=False),
    "mp3 of no length": mp3_of_no_length,
    "chained ogg": lambda: chained(("OGG", "VORBIS"), ("OGG", "OPUS")),
    "m4a": lambda: by_av("ipod", "aac"),
    "aac": lambda: by_av("adts", "aac"),
    "webm of no length": lambda: by_av("webm", "libopus", seekable=False),
}


def pieces(data, size=999):
    return [data[at : at + size] for at in range(0, len(data), size)]


def from_file(data, tmp_path, warn=pytest.fail):
    (tmp_path / "misnamed.wav").write_bytes(data)
    return list(mono_waves(file_blocks(tmp_path / "misnamed.wav", warn)))


def from_pipe(data, _):
    arriving = iter([data[:1], *pieces(data[1:])])
    return list(mono_waves(read_blocks(lambda: next(arriving, b""), pytest.fail, RATE)))


def from_chunks(data, _):
    reader = ChunkReader(RATE)
    return [*(wave for chunk in pieces(data) for wave in reader(chunk)), *reader.finish()]


def from_data_dir(data, tmp_path):
    (tmp_path / "audio").write_bytes(data)
    (tmp_path / "wav.scp").write_text(f"u {tmp_path}/audio\n")
    return [Audio(tmp_path)["u"]]


def joined(waves):
    return np.concatenate([each.samples for each in waves])


@pytest.mark.parametrize("name", FILES)
def test_every_route_gives_the_whole_sound(name, tmp_path):
    data = FILES[name]()
    for route in (from_file, from_pipe, from_chunks, from_data_dir):
        waves = route(data, tmp_path)
        samples = soxr.resample(joined(waves), waves[0].rate, RATE) / 32768
        assert 3.0 <= len(samples) / RATE < 3.15, route.__name__  # codecs add a little
        for second in (0.5, 1.5, 2.75):
            part = samples[int(second * RATE) :][: RATE // 5]
            assert part.std() == pytest.approx(SWEEP.std(), rel=0.25), route.__name__
            assert 5 * np.abs(np.fft.rfft(part)).argmax() == pytest.approx(220 + 200 * second, abs=25)


@pytest.mark.parametrize("first", [b"\xff\xff", b"\xff\xfb", b"\xff\xf1", b"\x0b\x77"])
def test_raw_samples_that_begin_as_a_compressed_frame_does_are_raw(first):
    data = first + (32768 * SWEEP).astype("<i2").tobytes()
    for route in (from_pipe, from_chunks):
        np.testing.assert_array_equal(joined(route(data, None)), np.frombuffer(data, "<i2"))


def test_an_mp3_that_is_joined_within_a_frame_is_not_taken_for_samples():
    noise = np.random.default_rng(0).normal(0, 0.05, len(SWEEP))
    data = by_libsndfile("MP3", samples=SWEEP + noise, bitrate_mode="CONSTANT", compression_level=0.8)
    assert len(joined(from_pipe(data[501:], None))) > 2.5 * RATE


def test_whole_files_may_follow_each_other_in_a_stream():
    reader = ChunkReader(RATE)
    chunks = (FILES["m4a"](), FILES["m4a"](), FILES["wav"]())
    waves = [*(wave for chunk in chunks for wave in reader(chunk)), *reader.finish()]
    assert len(joined(waves)) / RATE == pytest.approx(9.1, abs=0.1)


def holed(data):
    return data[: len(data) // 2] + bytes(300) + data[len(data) // 2 + 300 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda: by_libsndfile("WAV")[:-5000],
        lambda: by_libsndfile("FLAC")[:-9000],
        lambda: by_av("webm", "libopus")[:-9000],
        lambda: by_av("ogg", "libopus")[:-500],
        lambda: holed(by_av("ogg", "libopus")),
        lambda: holed(by_libsndfile("FLAC")),
    ],
)
def test_a_part_that_is_lost_is_named_and_the_rest_is_read(damage, tmp_path):
    warnings = []
    waves = from_file(damage(), tmp_path, warnings.append)
    assert 0.5 < len(joined(waves)) / waves[0].rate < 2.99
    assert len(warnings) == 1


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "is empty"),
        (b"words, and no audio", "in no known format"),
        (b"ffconcat version 1.0\nfile other.wav\n", "in no known format"),  # a playlist opens nothing
    ],
)
def test_what_is_no_audio_is_refused(data, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.wav").write_bytes(FILES["wav"]())
    with pytest.raises(ValueError, match=reason):
        from_file(data, tmp_path)


def test_bytes_of_a_damaged_file_are_refused():
    with pytest.raises(KaldiEcError, match="audio file in these bytes is damaged"):
        from_chunks(FILES["m4a"]()[:3000], None)


def test_channels_that_are_not_opposed_are_averaged(tmp_path):
    channels = np.c_[SWEEP + 0.4, 0.5 * SWEEP - 0.4]  # only their offsets are
    found = joined(from_file(by_libsndfile("WAV", "FLOAT", channels), tmp_path))
    np.testing.assert_allclose(found / 32768, 0.75 * SWEEP, atol=1e-5)
