"""Kaldi's own conventions, and the promises that both back ends of the scripts keep."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import AM, ANSWERS, FIXTURES, LANG, answers_data, part_of
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.text import read_symbols, read_table, read_yaml, write_yaml
from kaldi_ec.search.paths import best_path
from test_project import ROOT, run
from toy import table

VERIFIER = Path(__file__).parent / "fixtures/verifier_v1"


def best(path, lm_weight):
    """The words, graph cost and scaled acoustic cost of each best path."""
    found = {}
    for utt, each in Lattices(path).items():
        arcs = best_path(each, each.costs(lm_weight))
        found[utt] = (
            each.words(arcs),
            pytest.approx([each.graph[arcs].sum(), each.acoustic[arcs].sum() / lm_weight], abs=0.02),
        )
    return found


def with_weights(spoken, out, **weights):
    """Decodes with these weights in place of the learned ones."""
    model = shutil.copytree(spoken.exp / "model", out.with_name("model"))
    content = read_yaml(model / "model.yaml")
    content["adapted"] |= {"first_pass": weights, "prefer_alone": False}
    write_yaml(model / "model.yaml", content)
    kaldi_ec.decode(
        model, spoken.test, LANG, spoken.exp / "phones_test", out, first_pass=spoken.exp / "decode_test"
    )


def test_an_lm_weight_beyond_kaldi_s_sweep_scales_the_acoustic_costs_alone(spoken, tmp_path):
    with_weights(spoken, tmp_path / "out", lm_weight=25)
    theirs = best(spoken.exp / "decode_test", 25)
    assert {
        utt: (words, costs.expected) for utt, (words, costs) in best(tmp_path / "out", 12).items()
    } == theirs


@pytest.mark.parametrize(
    "script", ["lmrescore.sh --mode 1", "lmrescore.sh --mode 3", "lmrescore_const_arpa.sh"]
)
def test_rescoring_commutes_with_the_correction(spoken, kaldi, tmp_path, script):
    """With a uniform LM in place of the old one, a sentence's cost changes by the same in both lattices."""
    with_weights(spoken, tmp_path / "ours", lm_weight=25, scale=0.5, word_penalty=0.3, minimum_risk=True)
    shutil.copytree(spoken.exp / "decode_test", tmp_path / "theirs")
    words = ["</s>", *read_table(FIXTURES / "lexicon.txt")]
    lines = "".join(f"-2\t{word}\t0\n" for word in words)
    (tmp_path / "lm.arpa").write_text(
        f"\\data\\\nngram 1={len(words) + 1}\nngram 2=1\n\n"
        f"\\1-grams:\n-99\t<s>\t0\n{lines}\n\\2-grams:\n-2\t<s> THE\n\n\\end\\\n"
    )
    kaldi(
        f"gzip lm.arpa; utils/format_lm.sh {LANG} lm.arpa.gz {FIXTURES}/lexicon.txt new || test -s new/G.fst"
    )
    kaldi("utils/build_const_arpa_lm.sh lm.arpa.gz new new_carpa; cp new_carpa/G.carpa new")
    # OpenFst 1.8 renamed the option that the scripts give fstproject.
    (shim := tmp_path / "fstproject").write_text(
        '#!/bin/sh\nfstprint "$2" | awk "NF > 3 { \\$3 = \\$4 } 1" | fstcompile\n'
    )
    shim.chmod(0o755)

    def costs(name):
        kaldi(
            f"lattice-to-nbest --n=200 'ark:gunzip -c {name}/lat.*.gz|' ark:- |"
            "nbest-to-linear ark:- ark:/dev/null ark,t:w ark,t:c"
        )
        graph = read_table(tmp_path / "c")
        return {
            (key.rpartition("-")[0], *each): float(graph[key][0])
            for key, each in read_table(tmp_path / "w").items()
        }

    changes = []
    for name in ("ours", "theirs"):
        kaldi(f"PATH=$PWD:$PATH steps/{script} --skip-scoring true {LANG} new none {name} {name}_new")
        before, after = costs(name), costs(f"{name}_new")
        changes.append({key: after[key] - before[key] for key in before.keys() & after.keys()})
    both = changes[0].keys() & changes[1].keys()
    assert len(both) > 100 and np.median([abs(changes[0][key]) for key in both]) > 1
    assert max(abs(changes[0][key] - changes[1][key]) for key in both) < 0.05


def test_a_lang_dir_with_a_loop_of_phones_for_unknown_words(toy, kaldi, tmp_path):
    lexicon = {word: " ".join(phones) for word, phones in read_table(toy.root / "lexicon.txt").items()}
    table(tmp_path / "dict/lexicon.txt", lexicon | {"<unk>": "SPN"})
    (tmp_path / "unk").write_text("0 1 K_B K_B\n0 1 S_B S_B\n1 1 T_I T_I 1\n1 1 K_I K_I 1\n1 2 P_E P_E\n2\n")
    kaldi(
        "cd dict; cut -d' ' -f2- lexicon.txt | tr ' ' '\\n' | sort -u | grep -v SPN >nonsilence_phones.txt;"
        "echo SIL >optional_silence.txt; printf 'SIL\\nSPN\\n' >silence_phones.txt; cd ..;"
        "utils/prepare_lang.sh --unk-fst unk dict '<unk>' work lang;"
        "awk '$2 && $1 !~ /^#|s>$/ { print 0, 0, $2, $2, 3 } END { print 0 }' "
        "lang/words.txt | fstcompile >lang/G.fst"
    )
    lang = tmp_path / "lang"
    kaldi_ec.train(toy.adapt, lang, toy.adapt / "phones", tmp_path / "model", method="context")
    kaldi_ec.decode(tmp_path / "model", toy.test, lang, toy.test / "phones", tmp_path / "out")
    assert kaldi_ec.score(toy.test, tmp_path / "out")[0].wer < 15
    kaldi_ec.make_lang(tmp_path / "model", lang, tmp_path / "new", speaker="spk1")
    assert len(Lang(tmp_path / "new").pronunciations) > len(lexicon) + 5
    (tmp_path / "string").write_text("0 1 S_B\n1 2 T_I\n2 3 K_I\n3 4 T_I\n4 5 P_E\n5\n")
    said = kaldi(
        "fsttablecompose new/L_disambig.fst new/G.fst | fstdeterminizestar >/dev/null;"
        "fstcompile --acceptor --isymbols=new/phones.txt string | fstarcsort --sort_type=olabel |"
        "fstcompose - new/L.fst | fstprint --osymbols=new/words.txt"
    )
    assert "<unk>" in said


@pytest.mark.parametrize("is_tagged", [True, False])
def test_a_graph_dir_tells_what_its_lang_dir_does(tmp_path, is_tagged):
    kaldi_ec.prepare_lang(
        FIXTURES / "lexicon.txt",
        FIXTURES / "lm.arpa",
        lang := tmp_path / "lang",
        position_dependent=is_tagged,
    )
    graph = shutil.copytree(lang, tmp_path / "graph", ignore=shutil.ignore_patterns("*.fst", "silence.[it]*"))
    assert (
        Lang(graph).silence == Lang(lang).silence and Lang(graph).pronunciations == Lang(lang).pronunciations
    )


def test_words_that_differ_by_an_invisible_character_stay_apart(tmp_path):
    path = table(
        tmp_path / "words.txt", {"\ufeff<eps>": 0, "GO": 1, "\ufeffGO": 2, "NO\u200b": 3, "A\u00a0B": 4}
    )
    assert read_symbols(path) == {"<eps>": 0, "GO": 1, "\ufeffGO": 2, "NO": 3, "A\u00a0B": 4}


@pytest.mark.parametrize("stated_by", ["the data", "the model", "its options"])
def test_the_verifier_keeps_time_with_other_frames_than_10_ms(tmp_path, stated_by):
    data, am = answers_data(tmp_path / "data"), shutil.copytree(AM, tmp_path / "am")
    kaldi_ec.verify_words(VERIFIER, data, LANG, ANSWERS, tmp_path / "usual", model=AM)
    (am / "mfcc.conf").write_text((AM / "mfcc.conf").read_text() + "\n--frame-shift=12.5\n")
    kaldi_ec.make_graph(LANG, am, am / "graph")
    kaldi_ec.recognize(am / "graph", am, data, am / "decode")
    if stated_by != "its options":
        (am / "mfcc.conf").unlink()
        ((data if stated_by == "the data" else am) / "frame_shift").write_text("0.0125\n")
    kaldi_ec.verify_words(VERIFIER, data, LANG, am / "decode", tmp_path / "other")
    usual, other = (read_ctm(tmp_path / name / "ctm") for name in ("usual", "other"))
    ends = [[words[-1].start + words[-1].duration for words in ctm.values()] for ctm in (usual, other)]
    assert ends[1] == pytest.approx(ends[0], abs=0.1)


def test_a_wav_that_overstates_its_size_and_a_segment_past_the_end_lose_nothing_else(tmp_path, caplog):
    whole = Path(next(iter(read_table(answers_data(tmp_path / "all") / "wav.scp").values()))[0])
    (tmp_path / "cut.wav").write_bytes(whole.read_bytes()[:-1601])
    table(tmp_path / "data/wav.scp", {"cut": tmp_path / "cut.wav", "whole": whole})
    table(
        tmp_path / "data/segments",
        {"a": "cut 0 -1", "b": "whole 0 -1", "c": "whole 1 99", "d": "whole 98 99"},
    )
    audio = Audio(tmp_path / "data")
    assert np.array_equal(audio["a"].samples, audio["b"].samples[:-801]) and "may be cut short" in caplog.text
    table(tmp_path / "data/utt2spk", dict.fromkeys("abcd", "s"))
    kaldi_ec.make_graph(LANG, AM, tmp_path / "graph")
    kaldi_ec.recognize(tmp_path / "graph", AM, tmp_path / "data", tmp_path / "out")
    assert list(Lattices(tmp_path / "out")) == ["a", "b"] and "segments:3: 1 to 99 s" in caplog.text


def test_a_rerun_removes_the_scores_of_old_lattices(toy, tmp_path):
    arguments = toy.model, toy.test, toy.lang, toy.test / "phones", tmp_path / "out"
    kaldi_ec.decode(*arguments)
    for name in ("score_10", "score_12_0.5", "scoring_kaldi", "score_notes"):
        table(tmp_path / "out" / name / "ctm", {})
    kaldi_ec.decode(*arguments)
    assert [path.name for path in (tmp_path / "out").glob("scor*")] == ["score_notes"]


def test_a_launcher_gets_paths_that_it_can_paste_into_a_command(toy, tmp_path, monkeypatch):
    (launcher := tmp_path / "paste.sh").write_text(
        '#!/bin/sh\nshift\nlog=$1\nshift\neval "$(echo "$* >$log" | sed s/JOB/1/g)"\n'
    )
    launcher.chmod(0o755)
    (disk := tmp_path / "My Disk (JOBS)").mkdir()
    (recipe := tmp_path / "s5").mkdir()
    (recipe / "exp").symlink_to(disk)
    monkeypatch.chdir(recipe)
    kaldi_ec.decode(toy.model, toy.test, toy.lang, toy.test / "phones", "exp/out", cmd=str(launcher))
    assert len(read_table(disk / "out/text")) == 40 and os.listdir(recipe) == ["exp"]
    assert sorted(os.listdir(tmp_path)) == [disk.name, "paste.sh", "s5"]


def test_scripts_take_the_forms_of_parse_options(tmp_path):
    kaldi_ec.make_graph(LANG, AM, tmp_path / "graph")
    (tmp_path / "decode.config").write_text("first_beam=8.0 # of another script\nlattice_beam=0.01\nnj=2\n")
    data = answers_data(tmp_path / "data")

    def decode(*options):
        given = "--use_kaldi", "false", "--stage", 1, "--graph", "graph", "--skip-scoring", "true", *options
        done = run(ROOT / "steps_ec/decode_words.sh", *given, LANG, AM, data, "out", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return sum(map(len, Lattices(tmp_path / "out").values())), (tmp_path / "out/num_jobs").read_text()

    narrow, wide = (
        decode("--config", "decode.config"),
        decode("--lattice_beam", 9, "--nj", 1, "--config", "decode.config"),
    )
    assert narrow[0] < wide[0] and (narrow[1], wide[1]) == ("2\n", "1\n")
    assert "Give true or false" in run(ROOT / "steps_ec/decode_words.sh", "--fmllr", "yes").stderr


@pytest.fixture
def recipe(spoken, kaldi, tmp_path):
    """With Kaldi's features of three speakers, and a copy of the model."""
    part_of(spoken.test, tmp_path / "data", 1, 2, 3)
    shutil.copytree(AM, tmp_path / "am")
    kaldi(
        f"{sys.executable} -m kaldi_ec link .; utils/fix_data_dir.sh data;"
        "steps/make_mfcc.sh --nj 1 --mfcc-config am/mfcc.conf data; steps/compute_cmvn_stats.sh data"
    )
    return kaldi


def test_kaldi_finds_every_speaker_s_transform_however_the_jobs_were_split(spoken, recipe, tmp_path):
    kaldi_ec.recognize(spoken.exp / "graph", AM, tmp_path / "data", tmp_path / "first", fmllr=True, nj=2)
    (tmp_path / "first/trans.1").rename(tmp_path / "swap")
    (tmp_path / "first/trans.2").rename(tmp_path / "first/trans.1")
    (tmp_path / "swap").rename(tmp_path / "first/trans.2")
    command = f"steps_ec/decode_words.sh --use-kaldi true --nj 2 --stage 1 --graph {spoken.exp}/graph"
    recipe(f"{command} --transform-dir first {LANG} am data out")
    assert Lattices(tmp_path / "out").keys() == read_table(tmp_path / "data/utt2spk").keys()
    said = recipe(f"sed -i 2d data/cmvn.scp; ! {command} {LANG} am data lost 2>&1")
    assert "no lattice for any utterance of synth02" in said and not (tmp_path / "lost").exists()


@pytest.mark.parametrize("use_kaldi", ["true", "false"])
def test_neither_back_end_overwrites_the_user_s_graph(recipe, tmp_path, use_kaldi):
    table(tmp_path / "mine/HCLG.fst", {"my": "graph"})
    command = f"steps_ec/decode_phones.sh --use-kaldi {use_kaldi} --graph $graph data {LANG} am data out"
    assert "did not write" in recipe(f"graph=mine; ! {command} 2>&1")
    assert (tmp_path / "mine/HCLG.fst").read_text() == "my graph\n"
    recipe(f"graph=ours; {command}; {command}")


def test_get_ctm_has_every_word_after_the_speakers_own_graphs(spoken, recipe, tmp_path):
    recipe(f"steps_ec/decode_speakers.sh --use-kaldi false {spoken.exp}/model {LANG} am data am/own")
    recipe(
        "rm am/own/lang/phones/word_boundary.int;"
        "steps/get_ctm.sh --min-lmwt 12 --max-lmwt 12 data am/own/lang am/own"
    )
    words = sum(len(each[0]) for each in best(tmp_path / "am/own", 12).values())
    assert sum(map(len, read_ctm(tmp_path / "am/own/score_12/data.ctm").values())) == words > 300
