"""Vosk folders in and out. The ``vosk`` package is the judge."""

import importlib.util
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import CHAIN, LANG, VOSK, part_of, synthetic_speech
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.reach import next_labels
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.formats.vosk_writing import write_grammar_fst
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.vosk.export import write_compiled_graph
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.scoring.wer import count_errors
from test_model_files import damaged

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("vosk"), reason="vosk is not installed")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """One speaker's data and profile."""
    speech, home = synthetic_speech(tmp_path_factory), tmp_path_factory.mktemp("vosk")
    for name in ("adapt", "test"):
        part_of(speech / name, home / name, 1)
    part_of(speech / "train", home / "clear", 20)
    part_of(speech / "adapt", home / "once", 1, count=1)
    kaldi_ec.personalize(source := shutil.copytree(VOSK, home / "source"), home / "adapt", home / "profile")
    shutil.rmtree(source)
    return home


def heard(folder, data, grammar=None):
    """Each utterance's words, with their times."""
    command = [sys.executable, Path(__file__).with_name("run_vosk.py"), folder, data / "wav.scp"]
    return json.loads(subprocess.check_output(command + [json.dumps(grammar)] * bool(grammar)))


def words_of(found):
    return {utt: [each["word"] for each in own] for utt, own in found.items()}


def errors(one, other):
    return sum(count_errors(words, other[utt]).total for utt, words in one.items())


def lexicon(lang):
    """Without the unknown word, which the grammar lacks."""
    return {(word, each.phones) for each in lang.pronunciations if (word := lang.words[each.word]) != "<UNK>"}


def relaid(layout, out):
    """The fixture in another of Vosk's layouts."""
    shutil.copytree(VOSK, out)
    grammar, words = read_vosk_fst(out / "graph/Gr.fst")
    if layout == "HCLG":
        kaldi_ec.make_graph(LANG, CHAIN, graph := out.with_name("graph"))
        for name in ("HCLr.fst", "Gr.fst"):
            (out / "graph" / name).unlink()
        for name in ("HCLG.fst", "words.txt", "phones.txt"):
            shutil.copy(graph / name, out / "graph")
    elif layout == "const":  # as utils/mkgraph_lookahead.sh leaves a G.fst: only its inputs are relabelled
        ids = Lang(LANG).word_ids
        grammar.arcs["olabel"] = [ids[words[label]] for label in grammar.arcs["olabel"].tolist()]
        write_grammar_fst(out / "graph/Gr.fst", grammar, {})
        shutil.copy(LANG / "words.txt", out / "graph")
        shutil.copy(CHAIN / "tree", out / "am")
    elif layout == "flat":  # and with another model's phones, which Vosk never reads
        write_rows(out / "graph/phones.txt", ((f"#{index}", index) for index in range(500)))
        for path in [path for path in out.rglob("*") if path.is_file()]:
            path.rename(out / path.name)
        for name in ("am", "conf", "graph"):
            shutil.rmtree(out / name)
    return out


@pytest.mark.parametrize("layout", ["ngram", "const", "flat", "HCLG"])
def test_every_layout_is_imported_with_its_lexicon_and_comes_out_as_it_went_in(home, tmp_path, layout):
    folder, out = relaid(layout, tmp_path / "vosk"), tmp_path / "imported"
    kaldi_ec.import_vosk(folder, out)
    assert lexicon(Lang(out / "lang")) == lexicon(Lang(LANG))
    kaldi_ec.transcribe(folder, home / "clear", tmp_path / "ours")
    theirs = words_of(heard(folder, home / "clear"))
    assert errors(theirs, read_table(tmp_path / "ours/text")) <= 6

    kaldi_ec.personalize(folder, home / "once", tmp_path / "profile")
    kaldi_ec.export(tmp_path / "profile", same := tmp_path / "same")
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert all(path.read_bytes() == (same / path.relative_to(folder)).read_bytes() for path in files)

    (tmp_path / "words").write_text("Niner = nine\nBAT = SEVEN SEVEN\n")
    if layout == "HCLG":
        with pytest.raises(KaldiEcError, match=r"HCLG\.fst: has the words built in"):
            kaldi_ec.export(tmp_path / "profile", tmp_path / "more", words=tmp_path / "words")
        return
    kaldi_ec.export(tmp_path / "profile", more := tmp_path / "more", words=tmp_path / "words")
    found = {
        utt: [word.replace("Niner", "NINE") for word in own]
        for utt, own in words_of(heard(more, home / "clear")).items()
    }
    assert errors(theirs, found) <= 1
    kaldi_ec.import_vosk(more, tmp_path / "again")
    assert {word for word, _ in lexicon(Lang(tmp_path / "again/lang")) ^ lexicon(Lang(LANG))} == {
        "Niner",
        "BAT",
    }


@pytest.mark.parametrize("layout", ["ngram", "const"])
def test_vosk_hears_a_speakers_pronunciation_in_a_graph_compiled_anew(home, tmp_path, layout):
    kaldi_ec.import_vosk(folder := relaid(layout, tmp_path / "vosk"), tmp_path / "imported")
    lang, hmms = Lang(tmp_path / "imported/lang"), ModelDir(tmp_path / "imported/am").hmms
    one = next(each.phones for each in lang.pronunciations if lang.words[each.word] == "ONE")
    variant = Pronunciation(lang.word_ids["NINE"], one, -1.0)  # cheaper than the word that it sounds like
    write_compiled_graph(shutil.copytree(folder, tmp_path / "new"), VoskDir(folder), lang, hmms, [variant])
    before, after = (words_of(heard(each, home / "clear")) for each in (folder, tmp_path / "new"))
    assert ["ONE"] in before.values()
    assert after == {utt: ["NINE"] if own == ["ONE"] else own for utt, own in before.items()}


def test_vosk_makes_fewer_errors_with_an_export_and_agrees_on_word_times(home, tmp_path):
    kaldi_ec.export(home / "profile", tmp_path / "new")
    text, before, after = (
        read_table(home / "test/text"),
        *(heard(each, home / "test") for each in (VOSK, tmp_path / "new")),
    )
    assert errors(text, words_of(after)) < 0.8 * errors(text, words_of(before))
    kaldi_ec.transcribe(home / "profile", home / "test", tmp_path / "ours")
    ours = read_ctm(tmp_path / "ours/ctm")
    gaps = [
        abs(a.start - b["start"])
        for utt, own in after.items()
        for a, b in zip(ours[utt], own)
        if a.token == b["word"]
    ]
    assert len(gaps) > 100 and np.median(gaps) < 0.02


def test_a_new_word_is_learned_and_is_heard_with_a_grammar_given_at_run_time(home, tmp_path):
    data = shutil.copytree(home / "clear", tmp_path / "data")
    text = {
        utt: [word.replace("THE", "Da") for word in own] for utt, own in read_table(data / "text").items()
    }
    write_rows(data / "text", ([utt, *own] for utt, own in text.items()))
    (tmp_path / "words").write_text("Da = THE\n")
    kaldi_ec.personalize(VOSK, data, tmp_path / "profile", words=tmp_path / "words")
    kaldi_ec.export(tmp_path / "profile", tmp_path / "new")
    found = heard(tmp_path / "new", data, sorted({" ".join(own) for own in text.values()}))
    assert errors(text, words_of(found)) <= 3
    assert all(each["start"] < each["end"] for own in found.values() for each in own)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("NEW = NONSUCH", "words:2: NEW is said to sound like NONSUCH"),
        ("NEW NN UW", "words:2: NN is not one of.*NEW = "),
    ],
)
def test_a_word_that_cannot_be_said_is_named(home, tmp_path, line, message):
    (tmp_path / "words").write_text(f"Niner = NINE\n{line}\n")
    with pytest.raises(KaldiEcError, match=message):
        kaldi_ec.export(home / "profile", tmp_path / "new", words=tmp_path / "words")
    assert not (tmp_path / "new").exists()


def test_the_packs_lexicon_is_recovered_exactly(packs, tmp_path):
    kaldi_ec.import_vosk(packs / "ocean/vosk", tmp_path / "out")
    assert lexicon(Lang(tmp_path / "out/lang")) == lexicon(Lang(packs / "ocean/data/lang"))


@pytest.mark.parametrize("seed", range(10))
def test_the_lookahead_table_has_the_labels_that_can_come_next(seed):
    rng = np.random.default_rng(seed)
    arcs = [(*rng.integers(15, size=2), 1, rng.integers(1, 12) * (rng.random() < 0.5), 0) for _ in range(35)]
    first, intervals = next_labels(Fst.from_arcs(arcs, {3: 0.0, 14: 0.0}), 12)
    for state in range(15):
        near = {state}
        for _ in range(15):
            near |= {dst for src, dst, _, label, _ in arcs if src in near and not label}
        wanted = {label for src, _, _, label, _ in arcs if src in near and label} | (
            {12} if near & {3, 14} else set()
        )
        own = intervals[first[state] : first[state + 1]]
        assert [label for each in own for label in range(*each)] == sorted(wanted)
        assert (np.diff(own.ravel()) > 0).all()


@pytest.mark.parametrize("name", ["HCLr.fst", "Gr.fst"])
def test_a_damaged_graph_is_refused_by_name_or_is_sound(tmp_path, name):
    whole, rng, refused = (VOSK / "graph" / name).read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        at = rng.integers(len(whole))
        (tmp_path / name).write_bytes(whole[:at] + damaged(whole[at : at + 40], rng) + whole[at + 40 :])
        try:
            fst = read_vosk_fst(tmp_path / name)[0]
            assert fst.arcs["dst"].max() < fst.num_states and fst.first[-1] == len(fst.arcs)
        except KaldiEcError as error:
            refused += str(error).startswith(str(tmp_path / name))
    assert refused > 50


def test_words_are_added_to_a_plain_model_and_win_at_a_narrow_beam(home, tmp_path):
    """Old words begin alike, and pay their LM cost bit by bit. A new one must share those beginnings."""
    folder = relaid("const", tmp_path / "vosk")
    config = folder / "conf/model.conf"
    config.write_text(config.read_text() + "--beam=10.0\n--min-active=20\n")
    grammar = read_vosk_fst(folder / "graph/Gr.fst")[0]
    labels = {(ilabel, word) for ilabel, word, _, _ in grammar.arcs.tolist() if word}
    words = Lang(LANG).words
    common = {word for word in words.values() if word.endswith("ING") or word in ("THE", "IS")}
    unigrams = [(0, 0, label, word, 1 if words[word] in common else 10) for label, word in sorted(labels)]
    write_grammar_fst(folder / "graph/Gr.fst", Fst.from_arcs(unigrams, {0: 0.0}), {})
    old = {word for own in words_of(heard(folder, home / "clear")).values() for word in own} - common
    write_rows(tmp_path / "words", ([f"twin_{word}", "=", word] for word in old))
    kaldi_ec.export(folder, tmp_path / "new", words=tmp_path / "words")
    found = [word for own in words_of(heard(tmp_path / "new", home / "clear")).values() for word in own]
    assert sum(word.startswith("twin_") for word in found) > 30
    assert not old.intersection(found)
    assert (tmp_path / "new/am/final.mdl").read_bytes() == (VOSK / "am/final.mdl").read_bytes()
