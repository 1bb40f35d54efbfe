"""wav.scp, segments and alignment archives."""

import gzip
import struct

import kaldi_native_io
import numpy as np
import pytest
from scipy.io import wavfile

from kaldi_ec import KaldiEcError
from kaldi_ec.formats.alignments import AlignmentWriter, read_alignments
from kaldi_ec.formats.audio import Audio

SAMPLES = (np.random.default_rng(0).integers(-128, 128, 8000) * 256).astype(np.int16)


def audio_of(folder, scp, segments=None):
    (folder / "wav.scp").write_text(scp)
    if segments:
        (folder / "segments").write_text(segments)
    return Audio(folder)


@pytest.fixture
def wav(tmp_path):
    wavfile.write(tmp_path / "a b.wav", 8000, SAMPLES)
    return tmp_path / "a b.wav"


@pytest.mark.parametrize(
    "stored",
    [
        SAMPLES,
        (SAMPLES // 256 + 128).astype(np.uint8),
        SAMPLES.astype(np.int32) << 16,
        (SAMPLES / 32768).astype(np.float32),
        np.stack([SAMPLES, SAMPLES[::-1]], axis=1),
    ],
)
def test_every_sample_format_comes_in_16_bit_scale(tmp_path, stored):
    wavfile.write(tmp_path / "a.wav", 8000, stored)
    samples, rate = audio_of(tmp_path, f"u {tmp_path}/a.wav\n")["u"]
    assert rate == 8000 and np.array_equal(samples, SAMPLES)


def test_24_bit_samples_and_a_header_written_to_a_pipe(tmp_path):
    body = b"".join((int(s) << 8).to_bytes(3, "little", signed=True) for s in SAMPLES)
    head = struct.pack("<4sI8sIHHIIHH", b"RIFF", 0, b"WAVEfmt ", 16, 1, 1, 8000, 24000, 3, 24)
    (tmp_path / "a.wav").write_bytes(head + b"data\xff\xff\xff\xff" + body)
    assert np.array_equal(audio_of(tmp_path, f"u {tmp_path}/a.wav\n")["u"].samples, SAMPLES)


def test_spaces_commands_and_archive_offsets(tmp_path, wav):
    (tmp_path / "ark").write_bytes(b"c " + wav.read_bytes() + b"d " + wav.read_bytes())
    audio = audio_of(tmp_path, f"a {wav}\nb cat '{wav}' |\nc {tmp_path}/ark:2\nd \"{wav}\"\n")
    assert len(audio) == 4 and all(np.array_equal(audio[utt].samples, SAMPLES) for utt in audio)


def test_segments_are_cut_as_kaldi_cuts_them(tmp_path, wav, kaldi):
    audio = audio_of(tmp_path, f"r cat '{wav}' |\n", "a r 0.12344 0.56789\nb r 0.5 -1\nc r 0.7 1.2\n")
    kaldi("extract-segments scp:wav.scp segments ark,scp:cut.ark,cut.scp")
    (tmp_path / "cut").mkdir()
    theirs = audio_of(tmp_path / "cut", (tmp_path / "cut.scp").read_text().replace(" ", f" {tmp_path}/"))
    assert all(np.array_equal(audio[utt].samples, theirs[utt].samples) for utt in "abc")


@pytest.mark.parametrize(
    ("source", "segment", "message"),
    [
        ("nowhere.wav", None, "wav.scp:1: cannot read 'nowhere.wav'"),
        ("exit 3 |", None, "status 3"),
        ("echo fLaC |", None, "in no known format"),
        ("true |", None, "is empty"),
        ("head -c 40 '{}' |", None, "cut short"),
        ("", None, "has no audio"),
        ("{}", "u other 0 1", "other is not in"),
        ("{}", "u u 0 1 2", "no channel 2"),
        ("{}", "v u 0 1", "no line for u"),
    ],
)
def test_bad_audio_is_named(tmp_path, wav, source, segment, message):
    with pytest.raises(KaldiEcError, match=message):
        audio_of(tmp_path, f"u {source.format(wav)}\n", segment)["u"]


def damaged(data, rng):
    data = bytearray(data[: rng.integers(1, len(data))] if rng.random() < 0.3 else data)
    data[rng.integers(min(len(data), 48))] = rng.integers(256)
    return bytes(data)


def test_damaged_wav_headers_give_samples_or_a_message(tmp_path, wav):
    rng, whole, refused = np.random.default_rng(1), wav.read_bytes(), 0
    for _ in range(500):
        wav.write_bytes(damaged(whole, rng))
        try:
            assert np.isfinite(audio_of(tmp_path, f"u {wav}\n")["u"].samples).all()
        except KaldiEcError:
            refused += 1
    assert refused > 200


ALIGNMENTS = {"a": [3, 1, 1, 70000], "empty": [], "ü": [5]}


def as_lists(path, **options):
    return {utt: tids.tolist() for utt, tids in read_alignments(path, **options)}


@pytest.mark.parametrize("kind", ["ark", "ark,t"])
def test_reads_alignments_that_kaldis_code_writes(tmp_path, kind):
    with kaldi_native_io.Int32VectorWriter(f"{kind}:{tmp_path}/ali.1") as writer:
        for utt, tids in ALIGNMENTS.items():
            writer.write(utt, tids)
    assert as_lists(tmp_path) == ALIGNMENTS
    assert as_lists(tmp_path, wanted={"ü"}) == {"ü": [5]}


def test_written_alignments_are_read_by_kaldis_code_and_damage_is_named(tmp_path):
    path = tmp_path / "ali.1.gz"
    with AlignmentWriter(path) as writer:
        for utt, tids in ALIGNMENTS.items():
            writer.write(utt, np.array(tids, int))
    with kaldi_native_io.SequentialInt32VectorReader(f"ark:gunzip -c {path} |") as reader:
        assert {utt: list(tids) for utt, tids in reader} == ALIGNMENTS
    zipped, rng, refused = path.read_bytes(), np.random.default_rng(2), 0
    for _ in range(400):
        path.write_bytes(damaged(zipped if rng.random() < 0.3 else gzip.decompress(zipped), rng))
        try:
            as_lists(tmp_path)
        except KaldiEcError as error:
            refused += "ali.1.gz" in str(error)
    assert refused > 200
    for name in ("ali.1.gz", "ali.2.gz"):
        (tmp_path / name).write_bytes(zipped)
    with pytest.raises(KaldiEcError, match="duplicate id a"):
        as_lists(tmp_path)
