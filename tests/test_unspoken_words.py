"""Stages taught a part of the vocabulary, on synthetic speech and made-up phone strings."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import AM, LANG, synthetic_speech
from kaldi_ec.confusion.counts import Event
from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.correct.confusion_dir import load_model
from kaldi_ec.correct.inputs import CorrectionInputs
from kaldi_ec.correct.training.verdict import without_utterances
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_table, read_yaml, write_rows
from toy import LEXICON, write_data

DIGITS = ["ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"]


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    home = tmp_path_factory.mktemp("digits")
    write_rows(home / "commands", ([word] for word in DIGITS))
    kaldi_ec.make_grammar(home / "commands", LANG, home / "lang")
    source = synthetic_speech(tmp_path_factory) / "commands_tune"
    data = shutil.copytree(source, home / "half", ignore=shutil.ignore_patterns("wav"))
    text, speakers = read_table(data / "text"), read_table(data / "utt2spk")
    write_rows(data / "utt2spk", ([utt, *speakers[utt]] for utt in text if text[utt][0] in DIGITS[:5]))
    return SimpleNamespace(lang=home / "lang", half=data)


def test_acoustic_stages_say_and_record_what_was_not_covered(digits, tmp_path, caplog):
    kaldi_ec.weight_features(digits.lang, AM, tmp_path / "weighted", data=digits.half)
    kaldi_ec.tune_am(digits.half, digits.lang, AM, tmp_path / "tuned", generations=1)
    for record in (tmp_path / "weighted/feature_weights.yaml", tmp_path / "tuned/tune_am.yaml"):
        found = read_yaml(record)
        assert found["covered"] == 0.5 and set(found["unspoken_words"]) == set(DIGITS[5:])
        assert (record.parent / "final.mdl").read_bytes() == (AM / "final.mdl").read_bytes()
    assert caplog.text.count("cover 50% of the speech") == 2


def four_words(data):
    data.mkdir()
    prompts = {f"ann-{turn}-{word}": word for turn in range(5) for word in ("CAP", "KEY", "CAPE", "GOAT")}
    write_rows(data / "text", prompts.items())
    write_rows(data / "utt2spk", ((utt, "ann") for utt in prompts))
    write_rows(data / "phones", ((utt, LEXICON[word].replace("K", "T")) for utt, word in prompts.items()))
    return data


def test_a_few_repeated_words_leave_a_prior_as_it_is(toy, tmp_path, caplog):
    data = four_words(tmp_path / "data")
    kaldi_ec.train(data, toy.lang, data / "phones", tmp_path / "model", prior=toy.prior)
    test = write_data(tmp_path / "test", {"ann": {"K": "T"}}, 30, 0)
    for name, model in (("before", toy.prior), ("after", tmp_path / "model")):
        kaldi_ec.decode(model, test, toy.lang, test / "phones", tmp_path / name, unsupervised=False)
    assert "keep to the prior" in caplog.text
    assert read_table(tmp_path / "before/text") == read_table(tmp_path / "after/text")


def test_variants_of_a_few_words_are_left_out_of_a_graph_unless_asked_for(toy, tmp_path, caplog):
    data = four_words(tmp_path / "data")
    kaldi_ec.train(data, toy.lang, data / "phones", tmp_path / "model", method="context")
    assert read_yaml(tmp_path / "model/model.yaml")["held_out"]["covered"] < 0.4
    for unchecked in (False, True):
        kaldi_ec.make_lang(
            tmp_path / "model", toy.lang, tmp_path / "lang", speaker="ann", unchecked=unchecked
        )
        rows = [
            row.split() for row in (tmp_path / "lang/lexiconp.txt").read_text(encoding="utf-8").splitlines()
        ]
        assert any(row[0] == "KEY" and row[2] == "T" for row in rows) == unchecked
    assert caplog.text.count("The confusions of ann are left out") == 1


def test_tuning_a_prior_on_its_own_pool_holds_speakers_out(toy, tmp_path):
    """Each speaker has a habit that the others lack, so only a leak could get it right."""
    habits = {"a": {"K": "F", "P": "S", "EY": "OW"}, "b": {"T": "G", "IY": "AE", "S": "D"}}
    pool = write_data(tmp_path / "pool", habits, 30, 0)
    kaldi_ec.train_prior(pool, toy.lang, pool / "phones", tmp_path / "prior")
    kaldi_ec.tune(tmp_path / "prior", pool, toy.lang, pool / "phones", tmp_path / "tuned", generations=1)
    kaldi_ec.decode(tmp_path / "prior", pool, toy.lang, pool / "phones", tmp_path / "out", unsupervised=False)
    leaked = kaldi_ec.score(pool, tmp_path / "out")[0].total.total
    record = read_yaml(tmp_path / "tuned/model.yaml")["held_out"]
    assert record["tuning"]["weights"]["errors_before"] > 2 * leaked + 10


def test_forgetting_utterances_leaves_the_counts_of_the_others(toy):
    model = load_model(toy.model, Vocabulary(Lang(toy.lang)))
    examples = (
        CorrectionInputs(toy.adapt, toy.lang, toy.adapt / "phones").training_set(model.inventory).examples
    )
    kept = [each for each in examples if each.speaker == "spk1"][:10]
    left = without_utterances(model, examples, kept).speakers
    shares = [
        left[name].counts.only(Event.HEARD).weight.sum()
        / model.speakers[name].counts.only(Event.HEARD).weight.sum()
        for name in left
    ]
    np.testing.assert_allclose(shares, [0.5, 0], atol=0.06)
