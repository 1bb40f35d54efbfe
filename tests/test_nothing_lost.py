"""No command deletes another's output, runs someone's code, or copies files that are not the model's."""

import os
import pickle
import shutil
import zlib

import pytest
import yaml

import kaldi_ec
from demo_fixtures import VOSK, answers_data
from kaldi_ec import KaldiEcError
from kaldi_ec.jobs.caching import CachingExecutor
from kaldi_ec.jobs.manifest import MANIFEST
from kaldi_ec.jobs.output import output_dir, output_file


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def model_files(folder):
    return {name for name in contents(folder) if not name.startswith(("log/", MANIFEST))}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return answers_data(tmp_path_factory.mktemp("lost") / "data")


@pytest.fixture(scope="module")
def inside(data):
    """A profile that was written into its model's folder, where an earlier output lay too."""
    model = shutil.copytree(VOSK, data.with_name("model"))
    with output_dir(model / "graph/decode", "transcribe") as staging:
        (staging / "text").touch()
    kaldi_ec.personalize(model, data, model / "profile")
    return model / "profile"


@pytest.fixture
def profile(inside, tmp_path):
    return shutil.copytree(inside, tmp_path / "profile")


def export(profile, out):
    kaldi_ec.export(profile, out, speaker=speakers(profile)[0])


def speakers(profile):
    return list(yaml.safe_load((profile / "profile.yaml").read_text())["speakers"])


def write(out, stage, name="text"):
    with output_dir(out, stage) as staging:
        (staging / name).parent.mkdir(exist_ok=True)
        (staging / name).write_text(stage)


def as_version_1(out):
    (out / MANIFEST).write_text((out / MANIFEST).read_text().split("\n", 1)[1])


@pytest.mark.parametrize("is_old", [False, True])
def test_only_personalize_replaces_a_profile(profile, inside, data, is_old):
    if is_old:
        as_version_1(profile)
        (profile / "log/transcribe.log").touch()  # of an output that the profile once replaced
    before = contents(profile)
    for command in (
        lambda: kaldi_ec.transcribe(VOSK, data, profile),
        lambda: kaldi_ec.import_vosk(VOSK, profile),
        lambda: export(inside, profile),
    ):
        with pytest.raises(KaldiEcError, match="holds a profile"):
            command()
    assert contents(profile) == before
    write(profile, "personalize")
    assert (profile / "text").exists()


@pytest.mark.parametrize("is_old", [False, True])
def test_an_output_is_replaced_by_its_own_command_alone(tmp_path, is_old):
    write(out := tmp_path / "out", "train_prior", "model.yaml")
    if is_old:
        as_version_1(out)
    with pytest.raises(KaldiEcError, match="holds the output of train-prior, which make-graph does not"):
        write(out, "make_graph")
    assert (out / "model.yaml").exists()
    write(out, "train_prior")
    assert not (out / "model.yaml").exists()


def test_a_graph_that_kaldi_made_for_a_script_is_replaced_by_make_graph(tmp_path):
    write(tmp_path / "graph", "place_graph")
    write(tmp_path / "graph", "make_graph")
    assert (tmp_path / "graph/text").read_text() == "make_graph"


@pytest.mark.parametrize("place", ["out/am/graph", "out/tmp", "out.failed"])
def test_an_output_within_or_beside_another_outlives_its_replacement(tmp_path, place):
    write(tmp_path / "out", "import_vosk", "am/final.mdl")
    write(tmp_path / place, "make_graph")
    write(tmp_path / "out", "import_vosk", "am/final.mdl")
    assert (tmp_path / place / "text").read_text() == "make_graph"


@pytest.mark.parametrize("name", ["profile.yaml", "report.html", "am/final.mdl"])
def test_a_file_output_replaces_no_part_of_a_profile(profile, name):
    with pytest.raises(KaldiEcError, match="another command wrote"), output_file(profile / name):
        pass


def test_a_profile_inside_its_model_holds_the_model_alone(inside, tmp_path):
    assert model_files(inside / "vosk") == model_files(VOSK) - {"am/final.mdl"}
    export(inside, tmp_path / "out")
    assert model_files(tmp_path / "out") == model_files(VOSK) | {"am/personalized.txt"}


@pytest.fixture
def private(tmp_path):
    (tmp_path / "private").mkdir()
    (tmp_path / "private/diary").write_text("dear diary")
    return tmp_path / "private"


@pytest.mark.parametrize(
    ("link", "target"),
    [("vosk/extra", "."), ("vosk/rnnlm", "."), ("vosk/graph/words.txt", "diary"), ("vosk/am/loop", None)],
)
def test_export_does_not_follow_a_link_out_of_a_profile(profile, private, tmp_path, caplog, link, target):
    (profile / link).parent.mkdir(exist_ok=True)
    (profile / link).symlink_to(private / target if target else profile)
    export(profile, tmp_path / "out")
    assert model_files(tmp_path / "out") == model_files(VOSK) | {"am/personalized.txt"}
    assert link in caplog.text


def test_export_refuses_a_link_that_the_index_lists(profile, private, tmp_path):
    (profile / "vosk/README").symlink_to(private / "diary")
    index = yaml.safe_load((profile / "profile.yaml").read_text())
    index["files"]["vosk/README"] = [10, zlib.crc32(b"dear diary")]
    (profile / "profile.yaml").write_text(yaml.safe_dump(index))
    with pytest.raises(KaldiEcError, match=r"README: is a link to .*diary"):
        export(profile, tmp_path / "out")


def test_a_models_links_are_followed_only_to_what_vosk_reads(private, tmp_path):
    (model := tmp_path / "model").mkdir()
    for name in ("am", "conf"):
        (model / name).symlink_to(VOSK / name)
    shutil.copytree(VOSK / "graph", model / "graph", copy_function=os.symlink)
    (model / "extra").symlink_to(private)
    (model / "graph/notes").symlink_to(private / "diary")
    (model / "graph/loop").symlink_to(model)
    kaldi_ec.export(model, tmp_path / "out")
    assert model_files(tmp_path / "out") == model_files(VOSK)


class MakesDirectory:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def _logged_double(calls, _, item):
    calls.append(item)
    return 2 * item


def doubled(home):
    """The items that had to be worked on."""
    calls = []
    executor = CachingExecutor(calls, home, "key", home.parent, 1, None)
    assert executor.run("doubling", _logged_double, None, [1, 2]) == [2, 4]
    return calls


def test_results_are_resumed_only_where_they_were_made(tmp_path):
    assert doubled(tmp_path / "theirs") == [1, 2]
    assert doubled(tmp_path / "theirs") == []
    (tmp_path / "theirs").rename(tmp_path / "moved")
    assert doubled(tmp_path / "moved") == []
    assert doubled(shutil.copytree(tmp_path / "moved", tmp_path / "mine")) == [1, 2]


@pytest.mark.parametrize("keeps_signature", [False, True])
def test_a_result_that_was_put_among_ones_own_is_not_unpickled(tmp_path, keeps_signature):
    doubled(home := tmp_path / "home")
    result = next(home.glob("*/doubling/1"))
    signature = result.read_bytes()[:32] if keeps_signature else b""
    result.write_bytes(signature + pickle.dumps(MakesDirectory(tmp_path / "ran")))
    assert doubled(home) == [2]
    assert not (tmp_path / "ran").exists()
