"""Models, trees and matrices: against Kaldi's files, and against damage."""

import re
import tracemalloc

import kaldi_native_io
import numpy as np
import pytest

from demo_fixtures import AM, ANSWERS, kaldi_matrices
from kaldi_ec import KaldiEcError
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.am.likelihoods import GaussianScorer
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.matrices import MatrixTable, read_archive, write_archive
from kaldi_ec.formats.objects import ObjectWriter
from kaldi_ec.formats.transitions import (
    HmmState,
    TransitionModel,
    read_transition_model,
    write_transition_model,
)
from kaldi_ec.formats.tree import read_tree
from kaldi_ec.models.model_dir import read_gmm_model, write_gmm_model


def tiny_model():
    entry = (HmmState(0, 0, ((0, 0.75), (1, 0.25))), HmmState(-1, -1, ()))
    tuples = np.array([[1, 0, 0, 0], [2, 0, 1, 1]])
    transitions = TransitionModel({1: entry, 2: entry}, tuples, np.log([1, 0.5, 0.5, 0.9, 0.1]))
    values = np.random.default_rng(0).uniform(0.5, 2, (2, 3, 2)).astype(np.float32)
    return GmmModel(transitions, Mixtures(np.array([0, 1, 3]), np.float32([1, 0.25, 0.75]), *values))


def test_a_model_round_trips_through_binary_and_text(tmp_path):
    write_gmm_model(tmp_path / "text.mdl", read_gmm_model(AM / "final.mdl"), binary=False)
    write_gmm_model(tmp_path / "binary.mdl", read_gmm_model(tmp_path / "text.mdl"))
    assert (tmp_path / "binary.mdl").read_bytes() == (AM / "final.mdl").read_bytes()


def test_kaldi_reads_our_text_model_and_we_read_its(kaldi, tmp_path):
    model = read_gmm_model(AM / "final.mdl")
    write_gmm_model(tmp_path / "ours.txt", model, binary=False)
    kaldi("gmm-copy --binary=false ours.txt theirs.txt")
    theirs = read_gmm_model(tmp_path / "theirs.txt")
    np.testing.assert_allclose(theirs.mixtures.means_invvars, model.mixtures.means_invvars, rtol=1e-5)
    np.testing.assert_allclose(theirs.mixtures.stored_gconsts, model.mixtures.gconsts, rtol=1e-5)
    assert np.array_equal(theirs.transitions.pdf, model.transitions.pdf)


def test_a_chain_topology_agrees_with_show_transitions(packs, tmp_path):
    stem = packs / "golden" / "chain_topology"
    model, text = read_transition_model(f"{stem}.mdl"), stem.with_suffix(".transitions").read_text()
    seen = 0
    for block in text.split("Transition-state ")[1:]:
        forward, loop = map(int, re.search(r"forward-pdf = (\d+) self-loop-pdf = (\d+)", block).groups())
        for tid, probability, kind in re.findall(r"Transition-id = (\d+) p = (\S+) .*?\[(.*)\]", block):
            tid, seen = int(tid), seen + 1
            assert model.transition_state[tid] == int(block.split(":")[0])
            assert model.is_self_loop[tid] == (kind == "self-loop")
            assert model.pdf[tid] == (loop if kind == "self-loop" else forward)
            assert np.exp(model.log_probs[tid]) == pytest.approx(float(probability), abs=1e-5)
    assert seen == model.num_ids
    tree = read_tree(f"{stem}.tree")
    for phone, _, forward, loop in model.tuples.tolist():
        assert tree.pdfs(np.full((1, tree.width), phone), 2).tolist() == [[forward, loop]]
    for binary in (False, True):
        write_transition_model(writer := ObjectWriter(binary), model)
        (tmp_path / "again").write_bytes(writer.data)
        model = read_transition_model(tmp_path / "again")
    assert stem.with_suffix(".mdl").read_bytes().startswith(writer.data)


def test_a_text_tree_gives_the_same_pdfs(kaldi, tmp_path):
    kaldi(f"copy-tree --binary=false '{AM}/tree' tree.txt")
    binary, text = read_tree(AM / "tree"), read_tree(tmp_path / "tree.txt")
    windows = np.random.default_rng(0).integers(1, 150, (500, 3)).tolist()
    pdfs = binary.pdfs(np.array(windows), 2)
    assert np.array_equal(pdfs, text.pdfs(np.array(windows), 2)) and len(set(pdfs[:, 1].tolist())) > 30


def test_a_very_deep_tree_is_read(tmp_path):
    body = "SE 0 [ 1 ] { CE 0 " * 5000 + "CE 1 " + "} " * 5000
    (tmp_path / "tree").write_text(f"ContextDependency 1 0 ToPdf {body} EndContextDependency")
    assert read_tree(tmp_path / "tree").pdfs(np.array([[1], [2]]), 1).tolist() == [[0], [1]]


def compressed(folder, method):
    matrix = np.random.default_rng(0).normal(0, 10, (20, 3)).astype(np.float32)
    with kaldi_native_io.CompressedMatrixWriter(f"ark,scp:{folder}/ark,{folder}/scp") as writer:
        writer.write("u", matrix, getattr(kaldi_native_io.CompressionMethod, method))
    with kaldi_native_io.RandomAccessFloatMatrixReader(f"scp:{folder}/scp") as reader:
        return reader["u"].copy()


@pytest.mark.parametrize("method", ["kSpeechFeature", "kTwoByteAuto", "kOneByteAuto"])
def test_compressed_matrices_ranges_and_commands(tmp_path, method):
    expected = compressed(tmp_path, method)
    with open(tmp_path / "scp", "a") as table:
        table.write(f"part {tmp_path}/ark:2[2:5,1:2]\ncolumns {tmp_path}/ark:2[:,0:1]\n")
        table.write(f"piped tail -c +3 {tmp_path}/ark |\noutside {tmp_path}/ark:2[2:50]\nlost nowhere:3\n")
    table = MatrixTable(tmp_path / "scp")
    for key, part in {"u": (), "piped": (), "part": np.s_[2:6, 1:3], "columns": np.s_[:, :2]}.items():
        np.testing.assert_allclose(table[key], expected[part], atol=1e-4)
    with pytest.raises(KaldiEcError, match="scp:5: the range"):
        table["outside"]
    with pytest.raises(KaldiEcError, match="scp:6: cannot read 'nowhere'"):
        table["lost"]


def test_archives_round_trip_through_another_reader(tmp_path):
    write_archive(tmp_path / "ark", read_archive(ANSWERS / "mfcc.ark"))
    ours, theirs = kaldi_matrices(tmp_path / "ark"), kaldi_matrices(ANSWERS / "mfcc.ark")
    assert list(ours) == list(theirs) and all(np.array_equal(ours[key], theirs[key]) for key in theirs)


@pytest.mark.parametrize(
    ("tail", "message"),
    [("<Nnet3> ", "neural"), ("", "neural"), ("<DIMENSION> 2 <NUMPDFS> 2 <FullGMM> ", "full-covariance")],
)
def test_other_kinds_of_model_are_named(tmp_path, tail, message):
    write_transition_model(writer := ObjectWriter(False), tiny_model().transitions)
    (tmp_path / "final.mdl").write_bytes(writer.data + tail.encode())
    with pytest.raises(KaldiEcError, match=f"final.mdl: .*{message}.*work with any model"):
        read_gmm_model(tmp_path / "final.mdl")


def damaged(data, rng):
    data = bytearray(data)
    if rng.random() < 0.3:
        return data[: rng.integers(len(data))]
    for at in rng.integers(len(data), size=rng.integers(1, 4)):
        choices = [b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"9e99", b"-", rng.bytes(1)]
        patch = choices[rng.integers(len(choices))]
        data[at : at + len(patch)] = patch
    return data


def use_model(path):
    model = read_gmm_model(path)
    GaussianScorer(model.mixtures)(np.ones((3, model.mixtures.dim), np.float32))[:, model.transitions.pdf]


def use_transitions(path):
    model = read_transition_model(path)
    model.segments(np.arange(1, model.num_ids + 1))
    assert np.isfinite(model.non_self_loop_log_probs).all()


def use_tree(path):
    tree = read_tree(path)
    assert (tree.pdfs(np.arange(5).repeat(tree.width).reshape(5, -1), 2) < tree.num_pdfs).all()


def use_table(path):
    (table := path.with_name("table")).write_text(f"u {path}:2\n")
    MatrixTable(table)["u"]


def sample(kind, folder):
    if kind in ("binary", "text"):
        write_gmm_model(folder / "sample", tiny_model(), kind == "binary")
        return (folder / "sample").read_bytes()
    if kind.startswith("k"):
        compressed(folder, kind)
        return (folder / "ark").read_bytes()
    return {
        "tree": (AM / "tree").read_bytes(),
        "text tree": b"ContextDependency 3 1 ToPdf TE 1 3 ( NULL CE 0 SE -1 [ 0 1 ] { CE 1 CE 2 } ) "
        b"EndContextDependency ",
        "archive": b"u \0BFM \4\2\0\0\0\4\2\0\0\0" + bytes(16) + b"v  [\n 1 2\n 3 4 ]\n",
    }[kind]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "use"),
    [
        *((kind, use) for kind in ("binary", "text") for use in (use_model, use_transitions)),
        *((kind, use_tree) for kind in ("tree", "text tree")),
        *((kind, use_table) for kind in ("kSpeechFeature", "kTwoByteAuto", "archive")),
        ("archive", lambda path: list(read_archive(path))),
    ],
)
def test_damaged_files_get_a_message_in_bounded_memory(tmp_path, kind, use):
    data, path, rng = sample(kind, tmp_path), tmp_path / "damaged", np.random.default_rng(1)
    path.write_bytes(data)
    use(path)
    refused, trials = 0, 40 if len(data) > 5000 else 400
    tracemalloc.start()
    try:
        for _ in range(trials):
            path.write_bytes(damaged(data, rng))
            try:
                use(path)
            except KaldiEcError as error:
                assert str(path) in str(error)
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()
    assert refused > trials // 4
