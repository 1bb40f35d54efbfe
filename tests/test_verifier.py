"""train-verifier and verify, end to end on the demo's synthetic speech."""

import gzip
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from scipy.io import wavfile

import kaldi_ec
from conftest import ROOT
from demo_fixtures import AM, ANSWERS, DEMO, LANG, answers_data
from kaldi_ec import KaldiEcError, train_verifier, verify_words
from kaldi_ec.data.ctm_scores import confidence_scores
from kaldi_ec.formats.alignments import AlignmentWriter, read_alignments
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import linear_lattice
from kaldi_ec.formats.lattice_archive import Lattices, LatticeWriter
from kaldi_ec.formats.text import read_bytes, read_map, read_table, write_rows
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.stages.make_grammar import make_grammar
from kaldi_ec.verify.verifier_dir import read_verifier, write_verifier
from test_confidence import sclite_nce

STORED = Path(__file__).parent / "fixtures" / "verifier_v1"
STORED_2 = STORED.with_name("verifier_v2")
KNOWN = ("synth14", "synth15")  # in the tuning data and in the test data
COMMANDS = ("ZERO", "ONE", "TWO", "THREE", "FOUR")
OUTPUTS = ("text", "ctm", "rejected", "rejected_words")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The command-word example, run as the demo runs it but in a path with a space."""
    home = tmp_path_factory.mktemp("verifier") / "my demo"
    subprocess.run([sys.executable, DEMO / "local/synthesize.py", "--train-speakers", "4", home], check=True)
    made = SimpleNamespace(train=home / "train", tune=home / "commands_tune", test=home / "commands_test")
    made.home, made.ali, made.out = home, home / "ali", home / "commands"
    made.verifier, made.am = made.out / "verifier", made.out / "recogniser"
    made.tuning = {"tune_data": made.tune, "tune_decode": made.am / "decode_tune"}
    kaldi_ec.align(data=made.train, lang=LANG, am=AM, out_ali=made.ali)
    script = [
        ROOT / "steps_ec/run_commands.sh",
        made.train,
        LANG,
        AM,
        made.ali,
        made.tune,
        made.test,
        made.out,
    ]
    command = ["bash", "-c", 'PATH=$0:$PATH exec "$@"', Path(sys.executable).parent, *script]
    made.printed = subprocess.run(command, cwd=home, stdout=subprocess.PIPE, text=True, check=True).stdout
    return made


def run(demo, out, **changes):
    given = {"verifier": demo.verifier, "data": demo.test, "lang": LANG, "decode": demo.am / "decode_test"}
    verify_words(**given | changes, out=out)
    return out


def scores(data, out):
    return confidence_scores(read_table(data / "text"), out, str)


def with_audio(data, folder, change):
    """A copy of a data dir whose first utterance has other audio."""
    shutil.copytree(data, folder, ignore=shutil.ignore_patterns("wav"))
    table = {utt: source for utt, (_, source) in read_map(data / "wav.scp").items()}
    first = min(table)
    samples, rate = change(*Audio(data)[first])
    wavfile.write(folder / "changed.wav", rate, samples.astype(np.int16))
    write_rows(folder / "wav.scp", (table | {first: folder / "changed.wav"}).items())
    return first


def test_unknown_words_are_rejected_and_commands_accepted(demo):
    out, references = demo.out / "verified", read_table(demo.test / "text")
    inside = {utt for utt, (word,) in references.items() if word in COMMANDS}
    rejected = set((out / "rejected").read_text().split())
    known = {utt for utt in inside if utt.startswith(KNOWN)}
    assert len(known) == 20 and len(rejected & known) <= 4 and len(rejected - inside) >= 38
    assert read_ctm(out / "rejected_words").keys() == rejected
    assert scores(demo.test, out).words.nce > 0.8
    assert scores(demo.test, demo.out / "whole_word").words.auc > 0.9
    assert demo.printed.count("out of vocabulary: NCE") == 2


def test_sclite_reads_the_ctm(demo, tmp_path):
    assert sclite_nce(read_table(demo.test / "text"), demo.out / "verified/ctm", tmp_path) > 0.8


def impostors_passed(demo, out, speakers=""):
    said, rejected = read_table(demo.test / "text"), read_table(out / "rejected")
    return [
        utt
        for utt, (word,) in said.items()
        if utt.startswith(speakers) and word not in COMMANDS and utt not in rejected
    ]


def test_a_higher_false_accept_rate_lets_more_through(demo, tmp_path):
    outs = [run(demo, tmp_path / str(rate), false_accept=rate) for rate in (0.05, 0.5)]
    strict, loose = (read_table(out / "rejected").keys() for out in outs)
    assert (
        loose < strict
        and len(impostors_passed(demo, outs[0])) <= 2
        and len(impostors_passed(demo, outs[1])) <= 20
    )


@pytest.mark.parametrize("met", [("FIVE", "SEVEN", "EIGHT"), ()], ids=str)
def test_impostors_that_tuning_never_met_are_rejected(demo, tmp_path, caplog, met):
    data = shutil.copytree(demo.tune, tmp_path / "data", ignore=shutil.ignore_patterns("wav"))
    said = read_table(data / "text")
    write_rows(data / "text", ([utt, word] for utt, (word,) in said.items() if word in COMMANDS + met))
    train_verifier(demo.train, LANG, demo.ali, tmp_path / "v", **demo.tuning | {"tune_data": data})
    out = run(demo, tmp_path / "out", verifier=tmp_path / "v")
    assert len(impostors_passed(demo, out, KNOWN)) <= 1
    assert sum(utt.startswith(KNOWN) for utt in read_table(out / "rejected")) <= 20 + 5
    assert "cannot be promised for synth16, synth17" in caplog.text
    assert ("cannot be promised for synth14, synth15" in caplog.text) == (not met)


def test_jobs_and_transcripts_make_no_difference(demo, tmp_path, cli):
    tuning = [item for name, path in demo.tuning.items() for item in (f"--{name.replace('_', '-')}", path)]
    cli("train-verifier", "--nj", 2, *tuning, demo.train, LANG, demo.ali, tmp_path / "v")
    assert (tmp_path / "v/subspaces.txt").read_bytes() == (demo.verifier / "subspaces.txt").read_bytes()
    shutil.copytree(demo.test, tmp_path / "data", ignore=shutil.ignore_patterns("wav", "text"))
    cli(
        "verify",
        "--nj",
        2,
        tmp_path / "v",
        tmp_path / "data",
        LANG,
        demo.am / "decode_test",
        tmp_path / "out",
    )
    assert all((tmp_path / "out" / n).read_text() == (demo.out / "verified" / n).read_text() for n in OUTPUTS)


def test_tuning_speakers_get_their_own_subspaces(demo):
    verifier = read_verifier(demo.verifier)
    assert verifier.speakers.keys() == read_table(demo.tune / "spk2utt").keys()
    speaker, utts = min(read_table(demo.tune / "spk2utt").items())
    vowel = verifier.phones.index("UW")
    own, shared = verifier.speakers[speaker].tuned().right, verifier.tuned.right
    assert len(utts) > 1 and not np.allclose(own.vectors[vowel], shared.vectors[vowel], atol=0.01)
    assert own.values[vowel, 0] > verifier.general.values[vowel, 0]


@pytest.mark.parametrize("known", [1, 0])
def test_tuning_with_one_speaker_or_with_no_speaker_twice(demo, tmp_path, known):
    data = shutil.copytree(demo.tune, tmp_path / "data", ignore=shutil.ignore_patterns("wav"))
    write_rows(data / "utt2spk", ((utt, "../NO" if known else utt) for utt in read_table(data / "text")))
    train_verifier(demo.train, LANG, demo.ali, tmp_path / "v", **demo.tuning | {"tune_data": data})
    assert list(read_verifier(tmp_path / "v").speakers) == ["../NO"] * known
    assert scores(demo.test, run(demo, tmp_path / "out", verifier=tmp_path / "v")).words.auc > 0.9


@pytest.mark.parametrize(
    ("features", "score"), [("local", "cm"), ("compressed", "ncm"), ("mfcc", "ncm-mean")]
)
def test_the_papers_scores_reject(demo, tmp_path, features, score):
    train_verifier(demo.train, LANG, demo.ali, tmp_path / "v", features=features, score=score, **demo.tuning)
    assert scores(demo.test, run(demo, tmp_path / "out", verifier=tmp_path / "v")).vocabulary.auc > 0.8


def test_untuned_verifier_says_so_and_names_rare_phones(demo, tmp_path, caplog):
    train_verifier(demo.train, LANG, demo.ali, tmp_path / "v")
    assert "not calibrated" in caplog.text and "phones have under 10 examples" in caplog.text
    assert "TH" not in read_verifier(tmp_path / "v").phones  # though THREE is a command
    assert scores(demo.test, run(demo, tmp_path / "out", verifier=tmp_path / "v")).words.auc > 0.9
    with pytest.raises(KaldiEcError, match="--false-accept cannot be met"):
        run(demo, tmp_path / "out", verifier=tmp_path / "v", false_accept=0.01)


def test_continuous_speech_with_confusions_and_corrected_lattices(demo, tmp_path):
    kaldi_ec.make_graph(lang=LANG, am=AM, graph=tmp_path / "graph")
    decodes = {}
    for name in ("pool", "adapt"):
        data, (words, phones, corrected) = demo.home / name, (tmp_path / f"{name}{n}" for n in range(3))
        kaldi_ec.recognize(graph=tmp_path / "graph", am=AM, data=data, out=words)
        kaldi_ec.recognize(graph=demo.am / "graph_phone", am=AM, data=data, out=phones)
        if name == "pool":
            kaldi_ec.train_prior(data, LANG, phones, tmp_path / "prior", first_pass=words, am=AM)
        kaldi_ec.decode(
            tmp_path / "prior", data, LANG, phones, corrected, first_pass=words, am=AM, keep_alignments=True
        )
        decodes[name] = phones, corrected
    shared = {"confusions": tmp_path / "prior", "model": AM}
    tuning = dict(zip(("tune_phones", "tune_decode"), decodes["pool"]), tune_data=demo.home / "pool")
    train_verifier(demo.train, LANG, demo.ali, tmp_path / "v", **tuning, **shared)
    assert "word_fit" in read_verifier(tmp_path / "v").calibrations["new_speakers"].confidence
    verify_words(tmp_path / "v", data, LANG, corrected, tmp_path / "out", phones=phones, **shared)
    ctm, text = read_ctm(tmp_path / "out/ctm"), read_table(tmp_path / "out/text")
    assert {utt: [entry.token for entry in entries] for utt, entries in ctm.items()} == text
    assert scores(data, tmp_path / "out").words.auc > 0.8
    with pytest.raises(KaldiEcError, match="was tuned with --confusions and --phones"):
        verify_words(tmp_path / "v", data, LANG, corrected, tmp_path / "out", model=AM)


def test_frame_subsampling_is_honoured(demo, tmp_path):
    """With audio three times as long, a subsampled alignment must do what the same one does written out."""
    model, data = read_transition_model(AM / "final.mdl"), tmp_path / "data"
    loops = np.flatnonzero(model.is_self_loop)
    loop_of = loops[np.searchsorted(model.transition_state[loops], model.transition_state)]
    alignments, lattices = dict(read_alignments(demo.ali)), Lattices(demo.am / "decode_test")
    data.mkdir()
    waves = dict(Audio(demo.train)) | dict(Audio(demo.test))
    for utt, (samples, rate) in waves.items():
        wavfile.write(data / f"{utt}.wav", rate, samples[:-120].repeat(3).astype(np.int16))
    write_rows(data / "wav.scp", ((utt, data / f"{utt}.wav") for utt in waves))
    write_rows(data / "utt2spk", ((utt, utt.split("-")[0]) for utt in waves))

    def confidences(name, factor):
        def written(tids):  # a state's self-loops follow the transition that leaves it
            return np.stack([tids, loop_of[tids], loop_of[tids]], axis=1).ravel() if factor == 1 else tids

        am = shutil.copytree(AM, tmp_path / name)
        write_rows(am / "frame_subsampling_factor", [[factor]])
        with AlignmentWriter(am / "ali.1.gz") as ali, LatticeWriter(am / "lat.1.gz") as lat:
            for utt, tids in alignments.items():
                ali.write(utt, written(tids))
            for utt, each in lattices.items():
                lat.write(utt, replace(each, tids=written(each.tids), tid_first=each.tid_first * 3 // factor))
        train_verifier(data, LANG, am, tmp_path / "v")
        verify_words(tmp_path / "v", data, LANG, am, tmp_path / "out", model=am)
        return read_ctm(tmp_path / "out/ctm")

    subsampled = confidences("chain", 3)
    assert len(subsampled) == 80 and subsampled == confidences("plain", 1)


@pytest.mark.parametrize("length", [0, 100, None])
def test_silent_or_empty_audio_is_rejected_with_a_warning(demo, tmp_path, caplog, length):
    utt = with_audio(demo.test, tmp_path / "data", lambda samples, rate: (0 * samples[:length], rate))
    out = run(demo, tmp_path / "out", data=tmp_path / "data")
    assert utt in read_table(out / "rejected") and read_ctm(out / "ctm")[utt][0].confidence < 0.001
    assert f"silent or empty audio, and are rejected ({utt})" in caplog.text
    assert scores(demo.test, out).words.auc > 0.9


def test_silent_training_audio_is_left_out(demo, tmp_path, caplog):
    utt = with_audio(demo.train, tmp_path / "data", lambda samples, rate: (samples[:0], rate))
    train_verifier(tmp_path / "data", LANG, demo.ali, tmp_path / "v")
    assert f"left out ({utt})" in caplog.text
    assert np.isfinite(read_verifier(tmp_path / "v").general.vectors).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda samples, rate: (samples.repeat(2), 2 * rate), "wav.scp:1: .* 16000 Hz, .* is 8000 Hz"),
        (lambda samples, rate: (samples.repeat(3), rate), "frame_subsampling_factor"),
    ],
)
def test_other_audio_than_was_decoded_is_named(demo, tmp_path, change, message):
    with_audio(demo.test, tmp_path / "data", change)
    with pytest.raises(KaldiEcError, match=message):
        run(demo, tmp_path / "out", data=tmp_path / "data")
    assert not (tmp_path / "out").exists()


def test_missing_and_unusable_lattices(demo, tmp_path, caplog):
    lattices = Lattices(demo.am / "decode_test")
    first, second = sorted(lattices)[:2]

    def verify_only(utt, lattice):
        with LatticeWriter(tmp_path / "lat.1.gz") as writer:
            writer.write(utt, lattice)
        return run(demo, tmp_path / "out", decode=tmp_path / "lat.1.gz", model=AM)

    lattice = lattices[first]
    out = verify_only(first, replace(lattice, label=0 * lattice.label))
    assert read_table(out / "text")[second] == [] and len(read_table(out / "rejected")) == 80
    assert "79 utterances have no aligned lattice" in caplog.text
    for utt, bad, message in [
        ("other", lattice, "no lattice for any utterance"),
        (first, linear_lattice([5]), "has no alignment"),
        (first, replace(lattice, label=1000 * lattice.label), "words that are not in"),
        (first, replace(lattice, tids=1000 * lattice.tids), "transition-ids"),
    ]:
        with pytest.raises(KaldiEcError, match=message):
            verify_only(utt, bad)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tune_data": "x"}, "go together"),
        ({"score": "ncm"}, "Add --tune-data"),
        ({"features": "plp"}, "Give one of local"),
        ({"eigenvectors": 0}, "from 1 to 100"),
        ({"confusions": "x"}, "Add --tune-phones"),
    ],
)
def test_options_that_cannot_work(tmp_path, options, message):
    with pytest.raises(KaldiEcError, match=message):
        train_verifier("data", LANG, "ali", tmp_path / "v", **options)


@pytest.mark.parametrize("stored", [STORED, STORED_2], ids=lambda path: path.name)
def test_a_stored_verifier_still_gives_its_answers(tmp_path, stored):
    data = answers_data(tmp_path / "data")
    write_rows(data / "utt2spk", zip(read_table(data / "text"), ["synth01", "synth01", "new"]))
    verify_words(stored, data, LANG, ANSWERS, tmp_path / "out", model=AM)
    found, expected = read_ctm(tmp_path / "out/ctm"), read_ctm(stored / "expected.ctm")
    assert found.keys() == expected.keys()
    for utt, entries in expected.items():
        assert [entry[:3] for entry in found[utt]] == [entry[:3] for entry in entries]
        assert [entry[3] for entry in found[utt]] == pytest.approx([entry[3] for entry in entries], abs=0.002)


def test_newer_and_damaged_verifiers_are_refused(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "v")
    content = yaml.safe_load((STORED / "verifier.yaml").read_text())
    (folder / "verifier.yaml").write_text(yaml.safe_dump(content | {"format_version": 3}))
    with pytest.raises(KaldiEcError, match=r"format version 3.*Upgrade"):
        read_verifier(folder)
    for name in content:
        for value in ("text", float("nan"), [[]], None):
            (folder / "verifier.yaml").write_text(yaml.safe_dump(content | {name: value}))
            with pytest.raises(KaldiEcError, match=f"verifier.yaml: '{name}'"):
                read_verifier(folder)
    shutil.copy(STORED / "verifier.yaml", folder)
    table = (STORED / "subspaces.txt").read_text()
    for damaged in (table[:3000], "".join(table.splitlines(True)[1:]), table.replace(" 1 ", " nan ", 1)):
        (folder / "subspaces.txt").write_text(damaged)
        with pytest.raises(KaldiEcError, match=r"subspaces\.txt"):
            read_verifier(folder)
    (folder / "subspaces.txt").write_text(table)
    (folder / "speakers/1.txt.gz").write_bytes(gzip.compress(b"right"))
    with pytest.raises(KaldiEcError, match=r"1\.txt\.gz:1"):
        next(iter(read_verifier(folder).speakers.values())).tuned()


def test_a_stored_verifier_opens_whole(tmp_path):
    write_verifier(tmp_path, read_verifier(STORED_2))
    for name in ("verifier.yaml", "held_out.txt", "speakers/1.commands.gz"):
        assert read_bytes(tmp_path / name) == read_bytes(STORED_2 / name)


@pytest.mark.parametrize("row", ["2 THE", "x THE 1", "1 THE 1 2 3", "0 " + "1 " * 13, "1 THE " + "nan " * 13])
def test_damaged_recordings_of_commands_are_refused(tmp_path, row):
    folder = shutil.copytree(STORED_2, tmp_path / "v")
    (folder / "speakers/1.commands.gz").write_text(row)
    with pytest.raises(KaldiEcError, match=r"1\.commands\.gz:1: expected a number of words"):
        read_verifier(folder).references("synth01")
    lines = (folder / "held_out.txt").read_text().splitlines(True)
    (folder / "held_out.txt").write_text(
        "".join(line for line in lines if not line.startswith("commands other"))
    )
    with pytest.raises(KaldiEcError, match="lacks the distances"):
        read_verifier(folder)


def test_the_grammar_accepts_just_the_commands(tmp_path):
    (tmp_path / "commands").write_text("the cat\nThe cat.\nthe dog\n\nthe\n")
    make_grammar(tmp_path / "commands", LANG, tmp_path / "lang")
    lang = Lang(tmp_path / "lang")

    def accepted(state, words):
        arcs = lang.grammar.arcs[lang.grammar.src == state]
        own = [(" ".join(words), lang.grammar.final[state])] if lang.grammar.final[state] < np.inf else []
        return own + [found for a in arcs for found in accepted(a["dst"], [*words, lang.words[a["olabel"]]])]

    assert dict(accepted(0, [])) == pytest.approx(dict.fromkeys(["THE", "THE CAT", "THE DOG"], np.log(3)))
    (tmp_path / "commands").write_text("the cat\nthe aardvark\n")
    with pytest.raises(KaldiEcError, match="commands:2: aardvark is not a word"):
        make_grammar(tmp_path / "commands", LANG, tmp_path / "lang")
