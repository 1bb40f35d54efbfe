"""Model dirs as recipes and other tools leave them. Each must hear what its plain twin does."""

import json
import shutil

import numpy as np
import pytest
import yaml

import kaldi_ec
from demo_fixtures import AM, CHAIN, FIXTURES, LANG, VOSK, answers_data
from kaldi_ec import KaldiEcError
from kaldi_ec.am.nnet3.descriptors import Term, parse_descriptor
from kaldi_ec.data.features import Features
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.matrices import write_matrix
from kaldi_ec.formats.text import read_symbols, read_table
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst
from kaldi_ec.models.lang_files import write_lang
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.vosk.export import write_compiled_graph
from kaldi_ec.models.vosk.folder import VoskDir
from published_model import IVECTOR_DIM, _write_network
from test_downloads import heard, zipped
from test_networks import add_extractor


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return answers_data(tmp_path_factory.mktemp("layouts") / "data")


def scores(am, data):
    source = ModelDir(am)
    speech = read_data_dir(data)
    features = Features(speech, source)[speech.utterances[0]]
    return source.network.outputs(features) if source.is_neural else features


def check_same(am, twin, data, tmp_path):
    """Also of a copy, such as a profile holds, once the original is gone."""
    wanted = scores(twin, data)
    np.testing.assert_allclose(scores(am, data), wanted, atol=1e-4)
    source = ModelDir(am)
    (copy := tmp_path / "elsewhere/deep/copy").mkdir(parents=True)
    source.copy_settings(copy)
    source.copy_models(copy)
    for entry in set(tmp_path.iterdir()) - {tmp_path / "elsewhere"}:
        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    np.testing.assert_allclose(scores(copy, data), wanted, atol=1e-4)
    assert ModelDir(copy).hmms.tree.num_pdfs == ModelDir(copy).acoustic.transitions.num_pdfs


def with_ivectors(am):
    """The chain model with i-vectors, and with options that are none of Kaldi's defaults."""
    shutil.copytree(CHAIN, am)
    rng = np.random.default_rng(0)
    add_extractor(am / "ivector", rng, size=IVECTOR_DIM)
    _write_network(am / "final.mdl", np.zeros(20), rng.normal(size=(20, IVECTOR_DIM)))
    (am / "ivector/online_cmvn.conf").write_text("--global-frames=20\n")
    (am / "ivector/ivector_extractor.conf").write_text("--max-count=3\n")
    (am / "cmvn_opts").write_text("--global-frames=20\n")
    return am


@pytest.mark.parametrize("place", ["conf", "exp/chain/tdnn"])
def test_a_config_in_cmvn_opts_is_followed_and_gives_way_to_its_neighbours(data, tmp_path, place):
    twin = shutil.copytree(CHAIN, tmp_path / "twin")
    (twin / "cmvn_opts").write_text("--global-frames=20 --cmn-window=50 --speaker-frames=40")
    am = shutil.copytree(CHAIN, tmp_path / "recipe/exp/chain/tdnn")
    (am / "cmvn_opts").write_text("--cmn-window=50 --config=conf/online_cmvn.conf\n")
    with pytest.raises(KaldiEcError, match=r"cmvn_opts:1: --config names conf/online_cmvn\.conf, which is"):
        scores(am, data)
    (config := tmp_path / "recipe" / place / "online_cmvn.conf").parent.mkdir(exist_ok=True)
    config.write_text("--global-frames=20 # few\n--speaker-frames=40\n--cmn-window=500\n")
    assert np.abs(scores(twin, data) - scores(CHAIN, data)).max() > 0.1
    check_same(am, twin, data, tmp_path)


def test_a_config_that_names_itself_is_refused(data, tmp_path):
    am = shutil.copytree(CHAIN, tmp_path / "am")
    (am / "cmvn_opts").write_text("--config=cmvn_opts")
    with pytest.raises(KaldiEcError, match="circle"):
        scores(am, data)


def test_a_chain2_dir_is_taken_with_the_extractor_beside_it(data, tmp_path):
    twin = with_ivectors(tmp_path / "twin")
    (twin / "frame_subsampling_factor").write_text("2\n")
    am = shutil.copytree(twin, tmp_path / "exp/chain2/tdnn")
    (am / "tree").rename(am / "default.tree")
    (am / "frame_subsampling_factor").unlink()
    extractor = shutil.move(am / "ivector", tmp_path / "exp/extractor")
    (extractor / "final.ie.id").write_text("c0ffee\n")
    (am / "init").mkdir()
    (am / "init/info.txt").write_text("frame_subsampling_factor 2\nlangs default\nfinal.ie.id c0ffee\n")
    check_same(am, twin, data, tmp_path)


@pytest.mark.parametrize("root", ["{am}", "/where it/once was", "am", r"C:\kaldi_model"])
def test_an_online_dir_is_read_by_its_configs_wherever_it_was_made(data, tmp_path, root):
    twin = with_ivectors(tmp_path / "twin")
    am = shutil.copytree(twin, tmp_path / "am")
    (am / "conf").mkdir()
    (am / "ivector").rename(am / "ivector_extractor")
    for old, new in {
        "ivector_extractor/splice.conf": "conf/splicing.conf",
        "ivector_extractor/online_cmvn.conf": "conf/online_cmvn.conf",
        "ivector_extractor/final.mat": "ivector_extractor/lda.mat",
        "mfcc.conf": "conf/features.conf",
    }.items():
        (am / old).rename(am / new)
    for name in ("cmvn_opts", "online_cmvn", "ivector_extractor/ivector_extractor.conf"):
        (am / name).unlink()
    configs = {
        "online.conf": """--feature-type=mfcc
            --mfcc-config=ROOT/conf/features.conf
            --ivector-extraction-config=ROOT/conf/ivector_extractor.conf
            --endpoint.silence-phones=1:2:3
            --cmvn-config=ROOT/conf/online_cmvn.conf
            --global-cmvn-stats=ROOT/global_cmvn.stats""",
        "ivector_extractor.conf": """--splice-config=ROOT/conf/splicing.conf
            --cmvn-config=ROOT/conf/online_cmvn.conf
            --lda-matrix=ROOT/ivector_extractor/lda.mat
            --max-count=3""",
    }
    for name, text in configs.items():
        (am / "conf" / name).write_text(text.replace("ROOT", root.format(am=am)))
    check_same(am, twin, data, tmp_path)


def test_an_ivector_is_scaled_as_kaldi_stores_it():
    stored = parse_descriptor("Append(input, ReplaceIndex(Scale(0.4, ivector), t, 0))")
    assert stored == [[Term("input")], [Term("ivector", 0.4)]]


def as_mfa(am, features, meta="meta.json"):
    """The demo's GMM, with its settings as the Montreal Forced Aligner keeps them."""
    am.mkdir()
    for name in ("final.mdl", "tree"):
        shutil.copy(AM / name, am)
    speech = {name[:-2] for name in read_symbols(AM / "phones.txt") if name.endswith("_S")} - {"SIL", "SPN"}
    features = {"sample_frequency": 8000, "high_frequency": 0, "dither": 0, "energy_floor": 0} | features
    content = {"architecture": "gmm-hmm", "phones": sorted(speech), "features": features}
    (am / meta).write_text(json.dumps(content) if meta == "meta.json" else yaml.safe_dump(content))
    return am


def test_an_mfa_zip_gets_the_features_of_its_metadata(data, tmp_path):
    twin = shutil.copytree(AM, tmp_path / "twin")
    write_matrix(twin / "final.mat", np.random.default_rng(0).normal(size=(39, 7 * 13)))
    (twin / "splice_opts").write_text("--left-context=3 --right-context=3")
    (twin / "mfcc.conf").write_text("--sample-frequency=8000\n--dither=0\n--snip-edges=false\n--low-freq=60")
    am = as_mfa(tmp_path / "mfa", {"use_energy": True, "snip_edges": False, "low_frequency": 60})
    shutil.copy(twin / "final.mat", am / "lda.mat")
    check_same(zipped(am, tmp_path / "english.zip", "english/"), twin, data, tmp_path)


def test_prepare_lang_numbers_the_phones_as_an_mfa_model_does(tmp_path, caplog):
    am = zipped(as_mfa(tmp_path / "mfa", {}, "meta.yaml"), tmp_path / "mfa.zip", "english/")
    (tmp_path / "lexicon").write_text((FIXTURES / "lexicon.txt").read_text() + "LOCH L AA X\n")
    kaldi_ec.prepare_lang(tmp_path / "lexicon", FIXTURES / "lm.arpa", tmp_path / "lang", am=am)
    assert "lacks X (LOCH)" in caplog.text
    assert heard(am, lang=tmp_path / "lang") == heard(AM, lang=LANG) != []
    (tmp_path / "lexicon").write_text("THE DH AH\nLOCH L AA X\nBACH B AA X\n")
    with pytest.raises(KaldiEcError, match="lexicon:2: the model has no phone X"):
        kaldi_ec.prepare_lang(tmp_path / "lexicon", FIXTURES / "lm.arpa", tmp_path / "other", am=am)


def test_an_mfa_model_with_pitch_is_refused(data, tmp_path):
    with pytest.raises(KaldiEcError, match=r"meta\.json: the model needs pitch"):
        scores(as_mfa(tmp_path / "mfa", {"use_pitch": True}), data)


def lexicon(lang):
    return {(lang.words[each.word], each.phones) for each in lang.pronunciations if each.word != lang.oov}


def test_word_boundaries_are_found_in_the_graph(tmp_path):
    model = shutil.copytree(VOSK, tmp_path / "vosk", ignore=shutil.ignore_patterns("phones"))
    assert heard(model) == heard(VOSK) != []
    kaldi_ec.import_vosk(model, tmp_path / "out")
    name = "phones/word_boundary.int"
    assert read_table(tmp_path / "out/lang" / name) == read_table(LANG / name)
    assert lexicon(Lang(tmp_path / "out/lang")) == lexicon(Lang(LANG))


def without_positions(out):
    """The Vosk fixture with a lexicon that has one form of each phone. Returns that lang dir too."""
    kaldi_ec.import_vosk(VOSK, out.with_name("imported"))
    lang = Lang(out.with_name("imported") / "lang")
    skeleton, paths = split_lexicon_fst(lang)
    inner = {phone: lang.phone_ids[f"{base}_I"] for phone, base in lang.bases.items()}
    paths = [path._replace(phones=tuple(map(inner.get, path.phones))) for path in paths]
    write_lang(out.with_name("lang"), lang, skeleton, paths)
    shutil.copytree(VOSK, out, ignore=shutil.ignore_patterns("phones"))
    write_compiled_graph(out, VoskDir(VOSK), Lang(out.with_name("lang")), ModelDir(CHAIN).hmms, [])
    return out, Lang(out.with_name("lang"))


def test_a_model_without_position_tags_is_used_learned_from_and_given_words(data, tmp_path):
    model, lang = without_positions(tmp_path / "vosk")
    words = heard(model)
    assert words[0] == "THE"
    kaldi_ec.personalize(model, data, tmp_path / "profile")
    assert lexicon(Lang(tmp_path / "profile/lang")) == lexicon(lang)
    (tmp_path / "words").write_text("Da = THE\n")
    kaldi_ec.export(model, tmp_path / "new", words=tmp_path / "words")
    assert heard(tmp_path / "new", phrases=[" ".join(["Da", *words[1:]])], strictness=0)[0] == "Da"
