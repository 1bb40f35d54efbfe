"""Input as people save it, input that is wrong, and runs that fail."""

import contextlib
import gzip
import os
import resource
import shutil
import signal
import subprocess
import sys
import unicodedata

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import ANSWERS, LANG
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.fst import read_fst
from kaldi_ec.formats.lattice_archive import Lattices, LatticeWriter
from kaldi_ec.formats.spelling import Speller
from kaldi_ec.formats.text import read_table
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.paths import nbest


def after_id(change):
    return lambda text: "".join(
        f"{line.split()[0]} {change(line.split(None, 1)[1])}\n" for line in text.splitlines()
    )


def untouched(text):
    return text


ALL = ("text", "utt2spk", "phones")
FORMS = {
    "byte-order mark": (ALL, untouched, "utf-8-sig"),
    "UTF-16": (ALL, untouched, "utf-16"),
    "UTF-16 with no mark": (ALL, untouched, "utf-16-be"),
    "CRLF, tabs and blank lines": (
        ALL,
        lambda text: text.replace(" ", "\t").replace("\n", " \r\n\r\n"),
        "utf-8",
    ),
    "unsorted": (ALL, lambda text: "\n".join(text.splitlines()[::-1]), "utf-8"),
    "decomposed": (ALL, lambda text: unicodedata.normalize("NFD", text), "utf-8"),
    "typed": (
        ["text"],
        after_id(lambda s: "“" + s.capitalize().replace(" ", ", ").replace("'", "’") + "!” —"),
        "utf-8",
    ),
    "tags and stress": (
        ["phones"],
        after_id(lambda s: "SIL " + s.replace("IY", "IY1").replace("K", "K_B")),
        "utf-8",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them_give_the_same_model(toy, tmp_path, form):
    names, change, encoding = FORMS[form]
    data = shutil.copytree(toy.adapt, tmp_path / "my data")
    for name in names:
        (data / name).write_bytes(change((data / name).read_text(encoding="utf-8")).encode(encoding))
    kaldi_ec.train(data, toy.lang, data / "phones", tmp_path / "model", prior=toy.prior)
    for name in ("counts.tsv", "model.yaml"):
        assert (tmp_path / "model" / name).read_bytes() == (toy.model / name).read_bytes()
    assert kaldi_ec.score(data / "text", toy.adapt / "text")[0].wer == 0


def test_a_word_of_the_lexicon_is_never_altered():
    speller = Speller(["US", "us", "A.", "A", "'EM", "<UNK>", "WELL", "KNOWN", "-"])
    typed = ["US", "us", "Us", "A.", "a.", "a,", "’em", "<unk>", "well-known", "-", "...", "us."]
    assert speller.spell_all(typed) == [
        "US",
        "us",
        "Us",
        "A.",
        "A.",
        "A",
        "'EM",
        "<UNK>",
        "WELL",
        "KNOWN",
        "-",
        "us",
    ]


def test_a_ctm_is_read_as_its_strings(toy, tmp_path):
    rows = read_table(toy.test / "phones").items()
    lines = [
        f"{utt} 1 {at / 10:.2f} 0.10 {phone}\n" for utt, phones in rows for at, phone in enumerate(phones)
    ]
    (tmp_path / "ctm").write_text("".join(lines[::-1]))
    for name, phones in (("a", toy.test / "phones"), ("b", tmp_path / "ctm")):
        kaldi_ec.decode(toy.model, toy.test, toy.lang, phones, tmp_path / name)
    assert (tmp_path / "a/text").read_bytes() == (tmp_path / "b/text").read_bytes()


@pytest.mark.parametrize(
    "name, change, message",
    [
        ("data/text", lambda b: b.decode().encode("cp1252"), r"text:\d+: .*UTF-8.*iconv"),
        ("data/text", lambda b: b + b.splitlines(True)[2], r"text:41: duplicate id .* line 3"),
        ("data/text", lambda b: b"other words\n", "none of the utterances"),
        ("data/utt2spk", lambda b: b"a\n" + b, "utt2spk:1: "),
        ("data/utt2spk", None, "utt2spk: no such file"),
        ("data/phones", lambda b: b"other K\n", "phones: has none of the utterances"),
        ("lang/G.fst", None, "G.fst: no such file"),
        ("lang/L.fst", lambda b: b[:-9], "L.fst: .*cut short"),
        ("lang/words.txt", lambda b: b"<eps> 0\nA 1\n", r"is not in .*words\.txt"),
        ("lang/phones.txt", lambda b: b.lower(), "does not fit this model"),
        ("prior/model.yaml", lambda b: b.replace(b"version: 1", b"version: 2"), "Upgrade kaldi-ec"),
        (
            "prior/model.yaml",
            lambda b: b.replace(b"stiffness: 1.0", b"stiffness: high"),
            "model.yaml: stiffness",
        ),
        ("prior/model.yaml", lambda b: b + b"\n  [", r"model\.yaml:\d+: not valid YAML"),
        ("prior/pool_counts.tsv", lambda b: b[: b.index(b"\n", 999)], "cut short"),
        ("prior/pool_counts.tsv", lambda b: b.replace(b"\tK\t", b"\tQQ\t"), r"tsv:\d+: .*QQ"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(toy, tmp_path, name, change, message):
    for folder, source in (("data", toy.adapt), ("lang", toy.lang), ("prior", toy.prior)):
        shutil.copytree(source, tmp_path / folder)
    if change is None:
        (tmp_path / name).unlink()
    else:
        (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    with pytest.raises(KaldiEcError, match=message):
        kaldi_ec.train(
            *(tmp_path / p for p in ("data", "lang", "data/phones", "out")), prior=tmp_path / "prior"
        )
    assert sorted(os.listdir(tmp_path)) == ["data", "lang", "prior"]


def test_swapped_decodes_are_named(spoken, toy, tmp_path):
    exp, start = spoken.exp, (spoken.exp / "model", spoken.test, spoken.lang)
    with pytest.raises(KaldiEcError, match="word lattices, not phone"):
        kaldi_ec.decode(*start, exp / "decode_test", tmp_path / "out")
    with pytest.raises(KaldiEcError, match="words, not phones"):
        kaldi_ec.decode(*start, spoken.test / "text", tmp_path / "out")
    with pytest.raises(KaldiEcError, match="word decode as --first-pass"):
        kaldi_ec.decode(*start, exp / "phones_test", tmp_path / "out", first_pass=exp / "phones_test")
    with pytest.raises(KaldiEcError, match="none of the utterances"):
        kaldi_ec.decode(*start, exp / "phones_adapt", tmp_path / "out")


def test_a_lang_dir_that_does_not_fit_the_acoustic_model_is_named(spoken, tmp_path):
    exp, fixtures, lang = spoken.exp, spoken.lang.parent, tmp_path / "lang"
    kaldi_ec.prepare_lang(fixtures / "lexicon.txt", fixtures / "lm.arpa", lang, position_dependent=False)
    arguments = (exp / "model", spoken.test, lang, exp / "phones_test", tmp_path / "out")
    with pytest.raises(KaldiEcError, match=r"phones\.txt: .* do not fit .* --model"):
        kaldi_ec.decode(*arguments)
    with pytest.raises(KaldiEcError, match="do not fit"):
        kaldi_ec.decode(*arguments, am=exp, first_pass=exp / "decode_test")
    kaldi_ec.decode(*arguments, am=exp)
    assert kaldi_ec.score(spoken.test, tmp_path / "out")[0].wer < 20


def test_small_faults_are_counted_and_every_utterance_gets_a_line(toy, cli, tmp_path):
    data = shutil.copytree(toy.test, tmp_path / "data")
    lines = (data / "phones").read_text().splitlines(True)
    (data / "phones").write_text(lines[0].split()[0] + "\n" + "".join(lines[3:]))
    (data / "text").write_text((data / "text").read_text().replace("GOAT", "ZEBRA"))
    said = cli("train", data, toy.lang, data / "phones", tmp_path / "model").stderr
    assert "1 transcript words are not in the lexicon (ZEBRA)" in said
    said = cli("decode", toy.model, data, toy.lang, data / "phones", tmp_path / "out").stderr
    assert "1 utterances have an empty phone string" in said and "2 utterances have no phone" in said
    assert list(read_table(tmp_path / "out/text")) == list(read_table(data / "utt2spk"))


def test_speaker_ids_do_not_steer_paths(toy, tmp_path):
    data = shutil.copytree(toy.adapt, tmp_path / "data")
    table = (data / "utt2spk").read_text().replace(" spk1", " ../../up").replace(" spk2", " 007")
    (data / "utt2spk").write_text(table)
    kaldi_ec.train(data, toy.lang, data / "phones", tmp_path / "model", method="context")
    assert sorted(os.listdir(tmp_path)) == ["data", "model"] and len(os.listdir(tmp_path / "model/C")) == 2
    kaldi_ec.decode(tmp_path / "model", data, toy.lang, data / "phones", tmp_path / "out")
    assert kaldi_ec.score(data, tmp_path / "out")[0].wer < 15


def test_config_sets_defaults_and_names_mistakes(toy, cli, tmp_path):
    arguments = (toy.model, toy.test, toy.lang, toy.test / "phones", tmp_path / "out")
    (config := tmp_path / "conf.yaml").write_text("nj: 3\ntrain: {method: wfst}\ndecode: {lattice_beam: 2}\n")
    cli("decode", "--config", config, *arguments)
    assert (tmp_path / "out/num_jobs").read_text() == "3\n"
    config.write_text("baem: 3\n")
    assert "Did you mean 'beam'" in cli("decode", "--config", config, *arguments, ok=False).stderr


def damaged(data, seed, count=150):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        copy, at = bytearray(data), int(rng.integers(len(data) if rng.random() < 0.7 else 200))
        if rng.random() < 0.25:
            del copy[at:]
        else:
            words = [rng.bytes(4).hex(), "ffffff7f", "ffffffff", "0000c07f", "00000000"]
            copy[at : at + 4] = bytes.fromhex(rng.choice(words))
        yield bytes(copy)


@contextlib.contextmanager
def memory_cap():
    old = resource.getrlimit(resource.RLIMIT_AS)
    if sys.platform != "linux":
        pytest.skip("the memory cap needs Linux")
    with open("/proc/self/statm") as usage:
        used = int(usage.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30), old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, old)


@pytest.mark.parametrize("kind", ["binary", "text", "gzip", "vector FST", "const FST"])
def test_damaged_files_are_refused_by_name_or_are_safe_to_use(tmp_path, kind):
    path = tmp_path / "lat.1"
    if "FST" in kind:
        whole = (LANG / "G.fst" if kind == "vector FST" else ANSWERS / "HCLG.fst").read_bytes()
    else:
        with LatticeWriter(path, binary=kind != "text") as writer:
            for key, lattice in Lattices(ANSWERS / "lat.1.gz").items():
                writer.write(key, lattice)
        whole = gzip.compress(path.read_bytes()) if kind == "gzip" else path.read_bytes()
    refused = 0
    with memory_cap():
        for content in damaged(whole, 0):
            path.write_bytes(content)
            try:
                if "FST" in kind:
                    fst = read_fst(path)
                    assert fst.arcs["dst"].max() < fst.num_states and fst.first[-1] == len(fst.arcs)
                else:
                    for lattice in Lattices(path).values():
                        small = determinize(lattice, 12, 5)
                        assert len(nbest(small, small.costs(12), 3)) >= bool(len(lattice))
            except KaldiEcError as error:
                assert str(error).startswith(str(path))
                refused += 1
    assert refused > 30


def test_a_rerun_replaces_our_files_and_keeps_the_users(tmp_path):
    out = tmp_path / "out"
    with output_dir(out, "stage") as staging:
        (staging / "lat.2.gz").touch()
    (out / "notes.txt").write_text("mine")
    (out / "wer_10").touch()
    with output_dir(out, "stage") as staging:
        (staging / "lat.1.gz").touch()
    assert sorted(os.listdir(out)) == [".kaldi-ec", "lat.1.gz", "log", "notes.txt"]
    with pytest.raises(KaldiEcError, match="did not write"), output_dir(out, "stage") as staging:
        (staging / "notes.txt").touch()
    with pytest.raises(KaldiEcError, match="replace the input"), output_dir(tmp_path, "stage", [out]):
        pass
    assert (out / "notes.txt").read_text() == "mine" and os.listdir(tmp_path) == ["out"]


def test_a_killed_run_leaves_nothing_finished_and_a_rerun_recovers(tmp_path):
    program = (
        "import os, sys; from kaldi_ec.jobs.output import output_dir\n"
        "with output_dir(sys.argv[1], 'stage') as out: (out / 'text').touch(); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "out"]).returncode == -signal.SIGKILL
    assert not (tmp_path / "out").exists()
    with output_dir(tmp_path / "out", "stage"):
        pass
    assert os.listdir(tmp_path) == ["out"]


def test_a_worker_ends_quietly_with_its_server_though_the_signal_is_lost_or_disguised():
    program = """
import time
from kaldi_ec.server import worker
class Slow:
    def __del__(self):
        print(flush=True)
        time.sleep(600)
def learn():
    Slow()
    try:
        time.sleep(600)
    except SystemExit:
        raise ImportError("as numpy does while it is imported")
worker.learn, worker._TIDYING_SECONDS = learn, 0.5
worker.main()
"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", program], text=True, **pipes) as worker:
        try:
            print('{"task": "learn", "options": {}}', file=worker.stdin, flush=True)
            worker.stdout.readline()
            assert worker.communicate(timeout=60) == ("", "") and worker.returncode
        finally:
            worker.kill()


def test_a_full_disk_keeps_the_old_result(toy, cli, tmp_path):
    arguments = ("decode", toy.model, toy.test, toy.lang, toy.test / "phones", tmp_path / "out")
    cli(*arguments)
    before = (tmp_path / "out/lat.1.gz").read_bytes()
    done = cli(
        *arguments, ok=False, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    )
    assert "Free some space" in done.stderr
    assert (tmp_path / "out/lat.1.gz").read_bytes() == before and os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("cache", ["cold", "corrupt", "unwritable"])
def test_jobs_that_start_together_survive_any_compile_cache(tmp_path, cache):
    (tmp_path / "small.py").write_text(
        "from kaldi_ec.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    command = [sys.executable, "-c", "import small, sys; sys.exit(small.twice(21))"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    if cache == "corrupt":
        subprocess.run(command, cwd=tmp_path, env=environment)
        for path in (stored := list(tmp_path.glob("cache/*/*.nb?"))):
            path.write_bytes(path.read_bytes()[:40])
        assert stored
    if cache == "unwritable":  # files in the way stop even root
        for name in ("cache", "__pycache__", "home"):
            (tmp_path / name).touch()
        environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    jobs = [subprocess.Popen(command, cwd=tmp_path, env=environment) for _ in range(4)]
    assert [job.wait() for job in jobs] == [42] * 4
