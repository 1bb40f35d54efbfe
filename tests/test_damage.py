"""Damaged graphs, profiles that are wrong under right checksums, and a full disk: an error, never a crash."""

import io
import resource
import shutil
import signal
import zlib
from functools import partial

import numpy as np
import pytest
import yaml

from demo_fixtures import AM, LANG, VOSK
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.fst import read_fst, write_fst
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.formats.vosk_writing import write_grammar_fst
from kaldi_ec.profile.profile_dir import ProfileDir
from test_downloads import RECORDING, heard
from test_released_profiles import FIXTURES, unpack

CHANGES = {
    "missing": lambda array: None,
    "shorter": lambda array: array[..., :-1],
    "one number": lambda array: np.array(1),
    "text": lambda array: array.astype(str),
    "not numbers": lambda array: array * np.nan,
    "huge": lambda array: array.astype(np.float64 if array.dtype.kind == "f" else np.int64) * 10**6 + 10**16,
    "pickled": lambda array: array.astype(object),
}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    home = tmp_path_factory.mktemp("damage")
    unpack(FIXTURES / "network_profiles_v1/profiles.tar.xz", home)
    unpack(FIXTURES / "profile_v1/profile.tar.xz", home)
    return {"gaussian": home / "profile", "network": home / "network"}


def rewrite(profile, name, content):
    """Change a file, and its checksum in the index."""
    old = (profile / name).read_bytes()
    (profile / name).write_bytes(content)
    index = (profile / "profile.yaml").read_text()
    old_sum, new_sum = (f"[{len(each)}, {zlib.crc32(each)}]" for each in (old, content))
    assert f"{name}: {old_sum}" in index
    (profile / "profile.yaml").write_text(index.replace(f"{name}: {old_sum}", f"{name}: {new_sum}"))


def npz(arrays):
    np.savez(stream := io.BytesIO(), **{name: each for name, each in arrays.items() if each is not None})
    return stream.getvalue()


def read(profile):
    stored = ProfileDir(profile)
    return stored.read().params(stored.speakers[0])


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("kind", "prefix"), [("gaussian", "cmvn"), ("gaussian", "transform"), ("network", "bias ")]
)
def test_a_wrong_array_is_named(released, tmp_path, kind, prefix, change):
    profile = shutil.copytree(released[kind], tmp_path / "profile")
    arrays = dict(np.load(profile / "speakers/1.npz"))
    name = next(name for name, each in arrays.items() if name.startswith(prefix) and each.size)
    rewrite(profile, "speakers/1.npz", npz(arrays | {name: CHANGES[change](arrays[name])}))
    if (name, change) == ("transform", "missing"):
        assert read(profile).delta.transform is None
        return
    with pytest.raises(KaldiEcError, match=r"speakers/1\.npz: .* run personalize again"):
        read(profile)


@pytest.mark.parametrize(
    "wrong", [{"words": [10**6]}, {"phones": [11, 10**4]}, {"lengths": [3]}, {"words": [1.5]}]
)
def test_a_pronunciation_that_the_model_cannot_say_is_refused(released, tmp_path, wrong):
    profile = shutil.copytree(released["network"], tmp_path / "profile")
    name = "arrays/speakers_stack.npz"
    variant = {"words": [5], "costs": [1.0], "lengths": [2], "phones": [11, 12]}
    rewrite(profile, name, npz(variant))
    read(profile)
    rewrite(profile, name, npz(variant | wrong))
    with pytest.raises(KaldiEcError, match=r"speakers_stack\.npz: .* pronunciations"):
        read(profile)


@pytest.mark.parametrize("content", [b"", b"PK\3\4 and no more", b"\x93NUMPY"])
def test_a_file_that_holds_no_arrays_is_named(released, tmp_path, content):
    profile = shutil.copytree(released["network"], tmp_path / "profile")
    rewrite(profile, "arrays/pool.npz", content)
    with pytest.raises(KaldiEcError, match=r"pool\.npz: is not a file of arrays"):
        read(profile)


@pytest.mark.parametrize("label", ["ilabel", "olabel"])
def test_a_graph_of_another_model_is_named(released, tmp_path, label):
    profile = shutil.copytree(released["network"], tmp_path / "profile")
    graph = read_fst(profile / "graphs/base.fst")
    graph.arcs[label][7] = 10**6
    write_fst(tmp_path / "other.fst", graph)
    rewrite(profile, "graphs/base.fst", (tmp_path / "other.fst").read_bytes())
    with pytest.raises(KaldiEcError, match=r"base\.fst: does not fit"):
        read(profile)


@pytest.mark.parametrize("entry", [{"speakers": 3}, {"speakers": {"ann": {}}}, {"version": "2"}])
def test_a_wrong_entry_of_the_index_is_refused(released, tmp_path, entry):
    index = shutil.copytree(released["network"], tmp_path / "profile") / "profile.yaml"
    index.write_text(yaml.safe_dump(yaml.safe_load(index.read_text()) | entry))
    with pytest.raises(KaldiEcError, match=r"profile\.yaml: is cut short or damaged"):
        read(index.parent)


@pytest.mark.parametrize("kind", ["ngram", "const"])
def test_a_block_of_zeros_in_a_grammar_is_refused_by_name_or_is_decoded(tmp_path, kind):
    model = shutil.copytree(VOSK, tmp_path / "vosk")
    path = model / "graph/Gr.fst"
    if kind == "const":
        write_grammar_fst(path, *read_vosk_fst(path))
    whole = path.read_bytes()
    refused = 0
    for at in np.linspace(0, len(whole) - 256, 8, dtype=int):
        path.write_bytes(whole[:at] + bytes(256) + whole[at + 256 :])
        try:
            heard(model)
        except KaldiEcError as error:
            assert str(error).startswith(str(path.parent))
            refused += 1
    assert refused > 2


def limit_files(size):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_no_room_for_temporary_files_is_said_in_a_line(cli, tmp_path):
    (tmp_path / "rec").mkdir()
    shutil.copy(RECORDING, tmp_path / "rec/a.wav")
    (tmp_path / "rec/a.txt").write_text("the cat")
    arguments = ["--lang", LANG, AM, tmp_path / "rec", tmp_path / "profile"]
    done = cli("personalize", *arguments, ok=False, preexec_fn=partial(limit_files, 4096))
    assert "Free some space" in done.stderr.splitlines()[-1]
    assert not (tmp_path / "profile").exists()
