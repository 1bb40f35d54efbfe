"""The demo's fixtures: a small model of synthetic speech, and Kaldi's own answers with it."""

import shutil
import subprocess
import sys
from pathlib import Path

import kaldi_io
import numpy as np
import soundfile
import soxr

from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.text import read_table

DEMO = Path(__file__).resolve().parents[1] / "egs" / "demo" / "s5"
FIXTURES = DEMO / "fixtures"
AM, LANG, ANSWERS, CHAIN, VOSK = (FIXTURES / name for name in ("am", "lang", "answers", "chain", "vosk"))


def kaldi_matrices(path):
    """Read by another library than ours."""
    with open(path, "rb") as stream:
        return dict(kaldi_io.read_mat_ark(stream))


def answers_data(folder):
    """The three utterances that Kaldi answered, as a data dir that works from anywhere."""
    shutil.copytree(ANSWERS / "data", folder)
    table = folder / "wav.scp"
    table.write_text(table.read_text().replace(" answers/", f" {ANSWERS}/"))
    return folder


def answers_graph(folder):
    """Kaldi's graph as a graph dir."""
    shutil.copytree(LANG, folder)
    shutil.copy(ANSWERS / "HCLG.fst", folder)
    return folder


def synthetic_speech(tmp_path_factory):
    """The demo's data dirs, made once in a test run."""
    out = tmp_path_factory.getbasetemp() / "synthetic speech"
    if not (out / "local" / "lm.arpa").exists():
        command = [sys.executable, DEMO / "local" / "synthesize.py", "--train-speakers", "1", out]
        subprocess.run(command, check=True)
    return out


def as_folder(data, speaker, folder, count=None):
    """One speaker's recordings in many forms. Returns their paths."""
    audio, text, paths = Audio(data), read_table(data / "text"), []
    folder.mkdir(parents=True)
    forms = [
        (".wav", 44100, 2),
        (".flac", 16000, 1),
        (".mp3", 22050, 2),
        (".ogg", 48000, 1),
        (".WAV", 8000, 1),
    ]
    for index, utt in enumerate([utt for utt in text if utt.startswith(speaker)][:count]):
        (suffix, rate, channels), (samples, old) = forms[index % len(forms)], audio[utt]
        paths.append(folder / f"take {index}{suffix}")
        soundfile.write(
            paths[-1], np.tile(soxr.resample(samples / 32768, old, rate)[:, None], channels), rate
        )
        line = " ".join(text[utt]).capitalize() + ".\r\n"
        paths[-1].with_suffix([".txt", ".lab"][index % 2]).write_text(
            line, encoding=["utf-8-sig", "utf-16"][index % 2]
        )
    return paths


def part_of(data, out, *speakers, count=None):
    """A data dir of some of the synthetic speakers, given by number."""
    out.mkdir()
    for name in ("wav.scp", "utt2spk", "text"):
        lines = (data / name).read_text().splitlines(True)
        kept = ([line for line in lines if line.startswith(f"synth{each:02}")][:count] for each in speakers)
        (out / name).write_text("".join(line for own in kept for line in own))
    return out
