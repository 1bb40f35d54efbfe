"""prepare-lang and make-lang, with Kaldi as the judge where it is here."""

import math
import shutil

import pytest

import kaldi_ec
from kaldi_ec.formats.fst import read_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_rows, read_table
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst


def spelled(lang):
    lang = Lang(lang)
    return {
        (lang.words[word], " ".join(lang.phones[phone] for phone in phones)): pytest.approx(cost, abs=2e-3)
        for word, phones, cost in lang.pronunciations
    }


def test_a_cmudict_with_probabilities_reads_back(tmp_path):
    lexicon = ";;; comment\nA 1.0 AH0\nA(2) 0.25 EY1 # the letter\nAT 1 AE1 T\nHUSH 1 SIL\n"
    (tmp_path / "lexicon").write_text(lexicon)
    grams = (
        "\\1-grams:\n-1 </s>\n-99 <s> 0\n-1 a 0\n-1 at 0\n\\2-grams:\n-1 a at 0\n\\3-grams:\n-0.1 a at a\n"
    )
    (tmp_path / "lm").write_text(f"\\data\\\nngram 1=4\nngram 2=1\nngram 3=1\n{grams}\\end\\\n")
    kaldi_ec.prepare_lang(tmp_path / "lexicon", tmp_path / "lm", tmp_path / "lang")
    assert spelled(tmp_path / "lang") == {
        ("A", "AH0_S"): 0,
        ("A", "EY1_S"): math.log(4),
        ("AT", "AE1_B T_E"): 0,
        ("HUSH", "SIL_S"): 0,
        ("<UNK>", "SPN_S"): 0,
    }
    assert abs(Lang(tmp_path / "lang").grammar.arcs["weight"] - 0.1 * math.log(10)).min() < 1e-5


def test_our_lang_dir_is_kaldis_own(spoken, tmp_path):
    fixtures = spoken.lang.parent
    kaldi_ec.prepare_lang(fixtures / "lexicon.txt", fixtures / "lm.arpa", tmp_path / "lang")
    assert spelled(tmp_path / "lang") == spelled(spoken.lang)
    assert read_table(tmp_path / "lang/words.txt") == read_table(spoken.lang / "words.txt")


def test_variants_keep_ids_stress_and_tags_and_respect_the_budget(toy, tmp_path):
    sizes = []
    for growth in (1, 2, 4):
        kaldi_ec.make_lang(toy.model, toy.lang, tmp_path / "lang", speaker="spk1", growth=growth)
        sizes.append(len(read_fst(tmp_path / "lang/L.fst").arcs))
        assert sizes[-1] <= (1 + 1.5 * (growth - 1)) * sizes[0]
    assert sizes == sorted(set(sizes))
    old, new = Lang(toy.lang), Lang(tmp_path / "lang")
    assert new.word_ids == old.word_ids and new.phone_ids.items() >= old.phone_ids.items()
    found = spelled(new.path)
    assert ("GOAT", "G_B OW1_I P_E") in found and found.keys() >= spelled(toy.lang).keys()
    for _, phones in found:
        tags = "".join(phone[-1] for phone in phones.split())
        assert tags == "S" or tags == "B" + "I" * (len(tags) - 2) + "E"


def test_an_edited_lexicon_is_taken_back(toy, tmp_path):
    kaldi_ec.make_lang(toy.model, toy.lang, tmp_path / "a", speaker="spk2")
    (tmp_path / "edited").write_text((tmp_path / "a/lexiconp.txt").read_text() + "GOAT 0.5 G OW1\n")
    kaldi_ec.make_lang(toy.model, toy.lang, tmp_path / "b", lexicon=tmp_path / "edited")
    costs = {key: approximate.expected for key, approximate in spelled(tmp_path / "a").items()}
    assert spelled(tmp_path / "b") == costs | {("GOAT", "G_B OW1_E"): math.log(2)}


def test_confusions_in_the_graph_correct_synthetic_speech(spoken, tmp_path):
    exp = spoken.exp
    assert "\taligned\t" in (exp / "prior/pool_counts.tsv").read_text()
    kaldi_ec.make_lang(exp / "model", spoken.lang, tmp_path / "lang", speaker="synth01")
    variants = [fields for _, fields in read_rows(tmp_path / "lang/lexiconp.txt")]
    whole = {tuple(fields[:1] + fields[2:]) for fields in variants if fields[1] == "1"}
    assert any(
        (*fields[:1], *fields[2:]) == word[:-1] for fields in variants for word in whole
    )  # a lost last phone
    kaldi_ec.make_graph(lang=tmp_path / "lang", am=exp, graph=tmp_path / "graph")
    kaldi_ec.recognize(graph=tmp_path / "graph", am=exp, data=spoken.test, out=tmp_path / "out")
    before, after = kaldi_ec.score(spoken.test / "text", exp / "decode_test", tmp_path / "out")
    assert after.speakers["synth01"].wer < 0.8 * before.speakers["synth01"].wer


def test_variants_from_heard_counts_come_with_a_warning_and_aligned_ones_without(spoken, tmp_path, caplog):
    kaldi_ec.make_lang(spoken.exp / "prior", spoken.lang, tmp_path / "aligned")
    assert "may do harm" not in caplog.text
    kaldi_ec.train_prior(
        spoken.adapt, spoken.lang, spoken.exp / "phones_adapt", tmp_path / "prior", realign=False
    )
    kaldi_ec.make_lang(tmp_path / "prior", spoken.lang, tmp_path / "heard")
    assert "may do harm: they are counted in a phone decode" in caplog.text


def test_held_out_data_keeps_useful_variants_and_drops_another_speakers(spoken, tmp_path):
    (own := tmp_path / "data").mkdir()
    for name in ("wav.scp", "text", "utt2spk"):
        (own / name).write_text("".join((spoken.test / name).read_text().splitlines(True)[:25]))
    sizes = []
    for data in (own, spoken.test.parent / "train"):
        options = {"speaker": "synth01", "tune_data": data, "am": spoken.exp}
        kaldi_ec.make_lang(spoken.exp / "model", spoken.lang, tmp_path / "lang", **options)
        sizes.append(len(spelled(tmp_path / "lang")))
    assert sizes[0] > sizes[1] == len(spelled(spoken.lang))


@pytest.mark.parametrize("tagged", [True, False])
def test_kaldi_validates_both_kinds_of_lang_dir(toy, kaldi, tmp_path, tagged):
    kaldi_ec.prepare_lang(
        toy.root / "lexicon.txt", toy.root / "lm.arpa", tmp_path / "a", position_dependent=tagged
    )
    kaldi_ec.make_lang(toy.model, tmp_path / "a", tmp_path / "b", speaker="spk1", growth=6)
    assert all("SUCCESS" in kaldi(f"utils/validate_lang.pl {name}") for name in "ab")


@pytest.mark.parametrize("topology", ["plain", "chain"])
def test_silence_probabilities_survive_and_kaldi_builds_the_graph(spoken, kaldi, tmp_path, topology):
    (folder := tmp_path / "dict").mkdir()
    rows = [fields for _, fields in read_rows(spoken.lang.parent / "lexicon.txt")]
    rows += [["<UNK>", "SPN"]] * all(row[0] != "<UNK>" for row in rows)
    files = {
        "lexiconp_silprob.txt": [
            [w, 1, 0.1 + n % 7 / 10, 0.8 + n % 3 / 10, 1.1, *p] for n, (w, *p) in enumerate(rows)
        ],
        "lexiconp.txt": [[word, 1, *phones] for word, *phones in rows],
        "silprob.txt": [["<s>", 0.9], ["</s>_s", 1.1], ["</s>_n", 0.5], ["overall", 0.2]],
        "silence_phones.txt": [["SIL"], ["SPN"]],
        "optional_silence.txt": [["SIL"]],
        "nonsilence_phones.txt": [[p] for p in sorted({p for row in rows for p in row[1:]} - {"SIL", "SPN"})],
        "extra_questions.txt": [],
    }
    for name, lines in files.items():
        (folder / name).write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
    kaldi(f"utils/prepare_lang.sh dict '<UNK>' scratch a; cp {spoken.lang}/G.fst a")
    assert spelled(tmp_path / "a").keys() == spelled(spoken.lang).keys()
    kaldi_ec.make_lang(spoken.exp / "model", tmp_path / "a", tmp_path / "same", growth=1)
    kaldi("fstequivalent --random --npath=300 --max_length=25 --delta=0.01 a/L.fst same/L.fst")
    kaldi_ec.make_lang(spoken.exp / "model", tmp_path / "a", tmp_path / "b", speaker="synth01")
    assert len({path.junctions for path in split_lexicon_fst(Lang(tmp_path / "b"))[1]}) > 5
    assert "SUCCESS" in kaldi("utils/validate_lang.pl b")
    if topology == "chain":
        kaldi(
            "python steps/nnet3/chain/gen_topo.py $(cat b/phones/{nonsilence,silence}.csl) >b/topo;"
            "mkdir am; gmm-init-mono b/topo 5 am/final.mdl am/tree;"
            "utils/mkgraph.sh --self-loop-scale 1.0 b am graph"
        )
        assert read_fst(tmp_path / "graph/HCLG.fst").num_states > 100
        return
    shutil.copytree(spoken.exp, tmp_path / "am", ignore=shutil.ignore_patterns("decode*", "phones_*"))
    shutil.copytree(spoken.test, tmp_path / "test")
    (tmp_path / "wav").symlink_to(spoken.test.parent)
    kaldi(
        f"sed -i 's|{spoken.test.parent}|wav|' test/wav.scp;"
        "steps/make_mfcc.sh --nj 1 --mfcc-config am/mfcc.conf test;"
        "steps/compute_cmvn_stats.sh test; utils/mkgraph.sh b am graph;"
        "steps/decode.sh --nj 1 --skip-scoring true graph test am/out;"
        "steps/get_ctm.sh --min-lmwt 12 --max-lmwt 12 test b am/out"
    )
    options = {"lang": spoken.lang, "lm_weight": 12}
    ctm, lattices = kaldi_ec.score(
        spoken.test, tmp_path / "am/out/score_12/test.ctm", tmp_path / "am/out", **options
    )
    before = kaldi_ec.score(spoken.test, spoken.exp / "decode_test")[0]
    assert ctm.wer == pytest.approx(lattices.wer, abs=0.5)  # variants can tie
    assert ctm.speakers["synth01"].wer < before.speakers["synth01"].wer
    assert "WARNING" not in kaldi("cat am/out/scoring/log/get_ctm.12.log")
