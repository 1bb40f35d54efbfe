"""What is derived from a large Vosk model: the cache, the lang dir that is left out, and shared loading."""

import gc
import shutil
from functools import reduce

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec import Recognizer
from kaldi_ec.am.nnet3 import few_rows
from kaldi_ec.am.nnet3.layers import Affine, Layer, Relu, Scaling
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.symbols import PackedSymbols
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst
from kaldi_ec.graph.lookahead import sentence_cost
from kaldi_ec.jobs import derived
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.profile.base_dirs import BaseDirs
from published_model import RATE, read_samples, read_words, wer


def size(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def words_of(model, data):
    recognizer = Recognizer(model)
    return {utt: recognizer.transcribe(each, RATE).text.split() for utt, each in read_samples(data).items()}


@pytest.fixture(scope="module")
def profile(published, large_model, tmp_path_factory):
    out = tmp_path_factory.mktemp("derived") / "profile"
    kaldi_ec.personalize(large_model, published.adapt, out, nj=2)
    return out


def test_the_derived_lang_dir_is_the_imported_one(large_model, tmp_path):
    kaldi_ec.import_vosk(large_model, tmp_path / "whole")
    files = Lang(tmp_path / "whole/lang")
    lang = BaseDirs.given(large_model, None, None, tmp_path).lang
    assert not lang.has_lexicon_fst
    assert (dict(lang.words), lang.bases, lang.oov) == (files.words, files.bases, files.oov)
    assert [each[:2] for each in lang.pronunciations] == [each[:2] for each in files.pronunciations]
    ours, theirs = (split_lexicon_fst(each)[1] for each in (lang, files))
    assert [each.cost for each in ours] == pytest.approx([each.cost for each in theirs], abs=1e-5)
    for words in np.random.default_rng(0).choice(lang.lexicon_table.words, (20, 4)).tolist():
        assert sentence_cost(lang.grammar, words) == pytest.approx(
            sentence_cost(files.grammar, words), abs=1e-4
        )


def test_a_profile_holds_no_lexicon_and_works_on_a_machine_that_never_saw_the_model(
    published, large_model, profile, tmp_path, monkeypatch
):
    assert size(profile / "lang") < 30_000 < size(large_model / "graph")
    said = read_words(published.test / "text")
    here = words_of(profile, published.test)
    assert wer(said, here) < 0.75 * wer(said, words_of(large_model, published.test))
    monkeypatch.setenv("KALDI_EC_CACHE", str(tmp_path / "cache"))
    assert words_of(shutil.copytree(profile, tmp_path / "moved"), published.test) == here
    kaldi_ec.export(tmp_path / "moved", tmp_path / "export")
    assert wer(said, words_of(tmp_path / "export", published.test)) < wer(said, here) + 10
    kaldi_ec.transcribe(profile, published.test, tmp_path / "out")
    kaldi_ec.write_report(
        published.test, profile, tmp_path / "out", out=tmp_path / "report.html", model=profile
    )
    assert "Word errors" in (tmp_path / "report.html").read_text()


def test_graphs_are_read_once_and_again_only_if_the_cache_is_damaged(
    published, large_model, tmp_path, monkeypatch
):
    monkeypatch.setenv("KALDI_EC_CACHE", str(tmp_path))
    reads = []
    read = VoskGraphs.of
    monkeypatch.setattr(VoskGraphs, "of", lambda source: reads.append(source) or read(source))
    samples = next(iter(read_samples(published.clear).values()))

    def text():
        gc.collect()
        return Recognizer(large_model).transcribe(samples, RATE).text

    first = text()
    reads.clear()
    assert first and (text(), len(reads)) == (first, 0)
    next(tmp_path.glob("*/arcs.npy")).write_bytes(b"")
    assert (text(), len(reads)) == (first, 1)


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("KALDI_EC_CACHE", str(tmp_path / "file/cache"))
    folder = derived.derived_dir("test", derived.content_key([b"a"]), lambda out: (out / "a").write_text("b"))
    assert (folder / "a").read_text() == "b"


def test_only_old_entries_of_our_own_are_removed(tmp_path, monkeypatch):
    monkeypatch.setenv("KALDI_EC_CACHE", str(tmp_path))
    monkeypatch.setattr(derived, "_KEPT_ENTRIES", 2)
    (tmp_path / "mine").mkdir()
    for number in range(5):
        derived.derived_dir("test", derived.content_key([bytes(number)]), lambda out: None)
    assert len(list(tmp_path.iterdir())) == 6
    monkeypatch.setattr(derived, "_KEPT_SECONDS", -1)
    derived.derived_dir("test", derived.content_key([b"last"]), lambda out: None)
    assert len(list(tmp_path.glob("test-*"))) == 3 and (tmp_path / "mine").exists()


def test_recognisers_share_a_model_until_its_files_change(large_model, tmp_path):
    model = shutil.copytree(large_model, tmp_path / "model")
    first = Recognizer(model)
    assert Recognizer(model, phrases=["the cat"])._loaded is first._loaded
    assert Recognizer(model)._session._pipeline.params is first._session._pipeline.params
    (model / "conf/model.conf").write_text((model / "conf/model.conf").read_text() + "\n--beam=7\n")
    assert Recognizer(model)._loaded.profile.base.config.beams.beam == 7


def test_packed_symbols_are_the_table():
    table = {0: "<eps>", 1: "кот", 4: "a", 5: "b"}
    packed = PackedSymbols.of(table).followed_by(["c"])
    assert dict(packed.items()) == {index: packed[index] for index in packed} == table | {6: "c"}
    assert packed.inverted() == {name: index for index, name in packed.items()}
    assert all(index not in packed for index in (-1, 2, 7))


def test_layers_give_the_same_when_they_are_fused_for_few_rows(monkeypatch):
    monkeypatch.setattr(few_rows, "_LARGE_MATRIX", 1)
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32)

    num_fused = 0
    for rows, inputs, outputs in rng.integers(1, 40, (60, 3)).tolist():
        norm_size = rng.choice([1, outputs])
        others = [Relu(outputs), Scaling(outputs, normal(norm_size), normal(norm_size)), Layer(outputs)]
        layers = [Affine(inputs, normal(outputs, inputs), normal(rng.choice([0, outputs])))]
        layers += [others[at] for at in rng.integers(0, 3, rng.integers(0, 4))]
        functions = few_rows.for_few_rows(layers)
        num_fused += len(layers) == 3 and len(functions) == 1
        x = normal(rows, inputs)
        found, wanted = (reduce(lambda y, each: each(y), own, x) for own in (functions, layers))
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert num_fused
