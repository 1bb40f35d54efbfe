"""nnet3 models: their files, their outputs and their gradients."""

import itertools
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import kaldi_ec
from demo_fixtures import ANSWERS, CHAIN, LANG, answers_data, kaldi_matrices
from kaldi_ec import KaldiEcError
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.adapt.nnet.trellis import Trellis
from kaldi_ec.am.nnet3 import layers
from kaldi_ec.am.nnet3.descriptors import parse_descriptor
from kaldi_ec.am.nnet3.network import Network, Node
from kaldi_ec.data.features import Features
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.fst import Fst, read_fst
from kaldi_ec.formats.ivector import read_background_model, read_ivector_model
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.matrices import read_archive, write_archive, write_matrix
from kaldi_ec.formats.objects import ObjectWriter
from kaldi_ec.formats.text import read_table
from kaldi_ec.models.model_dir import ModelDir
from test_model_files import damaged

# Convolutions, i-vectors and the layers of older recipes, for the fixture's 20 features.
XCONFIG = """input dim=4 name=ivector
input dim=20 name=input
linear-component name=lifted dim=20 input=ReplaceIndex(ivector, t, 0)
batchnorm-component name=lifted-batchnorm target-rms=0.025
batchnorm-component name=input-batchnorm input=input
spec-augment-layer name=masked freq-max-proportion=0.5 time-zeroed-proportion=0.2 time-mask-max-frames=20
combine-feature-maps-layer name=maps input=Append(masked, lifted-batchnorm) num-filters1=1 num-filters2=1 height=20
conv-relu-batchnorm-layer name=cnn1 height-in=20 height-out=20 time-offsets=-1,0,1 height-offsets=-1,0,1 num-filters-out=4
conv-relu-batchnorm-layer name=cnn2 height-in=20 height-out=10 height-subsample-out=2 time-offsets=-1,0,1 height-offsets=-1,0,1 num-filters-out=6
tdnnf-layer name=tdnnf3 dim=24 bottleneck-dim=8 time-stride=0 bypass-scale=0.0 dropout-proportion=0.0
tdnnf-layer name=tdnnf4 dim=24 bottleneck-dim=8 time-stride=3 bypass-scale=0.66
relu-renorm-layer name=tdnn5 dim=16 input=Append(-3,0,3)
prefinal-layer name=prefinal small-dim=12 big-dim=24
output-layer name=output dim={pdfs} param-stddev=0.3 bias-stddev=0.3
"""  # noqa: E501


def outputs_of(am, data):
    source = ModelDir(am)
    features = Features(speech := read_data_dir(data), source)
    return {utt: source.network.outputs(features[utt]) for utt in speech.utterances}


def test_outputs_from_audio_are_those_of_nnet3_compute(tmp_path):
    ours = outputs_of(CHAIN, answers_data(tmp_path / "data"))
    for utt, theirs in kaldi_matrices(ANSWERS / "chain_output.ark").items():
        np.testing.assert_allclose(ours[utt], theirs, atol=2e-3)


def test_outputs_on_real_speech_are_those_of_nnet3_compute(packs):
    ((_, features),), ((_, theirs),) = (
        read_archive(packs / f"golden/chain_{n}.ark") for n in ("feats", "output")
    )
    model = ModelDir(packs / "ocean/exp/chain").network
    ours = replace(model, subsampling=1 if len(theirs) == len(features) else 3).outputs(features)
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def add_extractor(folder, rng, gaussians=6, dim=8, size=4):
    """A random one, in Kaldi's text form."""
    folder.mkdir()
    ubm, extractor = ObjectWriter(binary=False), ObjectWriter(binary=False)
    ubm.tokens("<DiagGMM>", "<WEIGHTS>")
    ubm.vector(np.full(gaussians, 1 / gaussians))
    for tag, values in (
        ("<MEANS_INVVARS>", rng.normal(size=(gaussians, dim))),
        ("<INV_VARS>", rng.uniform(0.5, 2, (gaussians, dim))),
    ):
        ubm.tokens(tag)
        ubm.matrix(values)
    ubm.tokens("</DiagGMM>")
    extractor.tokens("<IvectorExtractor>", "<w>", "[", "]", "<w_vec>")
    extractor.vector(np.full(gaussians, 1 / gaussians))
    extractor.tokens("<M>", str(gaussians))
    for _ in range(gaussians):
        extractor.matrix(rng.normal(0, 0.3, (dim, size)))
    extractor.tokens("<SigmaInv>")
    for root in rng.normal(0, 0.3, (gaussians, dim, dim)):
        extractor.vector((root @ root.T + np.eye(dim))[np.tril_indices(dim)])
    extractor.tokens("<IvectorOffset>", "3", "</IvectorExtractor>")
    (folder / "final.dubm").write_bytes(ubm.data)
    (folder / "final.ie").write_bytes(extractor.data)
    write_matrix(folder / "final.mat", rng.normal(0, 0.01, (dim, 61)))
    shutil.copy(CHAIN / "global_cmvn.stats", folder)
    (folder / "splice.conf").write_text("--left-context=1\n--right-context=1\n")
    (folder / "online_cmvn.conf").touch()


@pytest.fixture
def convolutional(kaldi, tmp_path):
    """A random CNN-TDNN with i-vectors and priors, as text in ``am``. Its batch norms have statistics."""
    am, rng = shutil.copytree(CHAIN, tmp_path / "am"), np.random.default_rng(0)
    add_extractor(am / "ivector", rng)
    pdfs = ModelDir(CHAIN).network.num_pdfs
    (tmp_path / "xconfig").write_text(XCONFIG.format(pdfs=pdfs))
    (tmp_path / "priors").write_text(f"[ {' '.join(map(str, rng.dirichlet(np.full(pdfs, 5))))} ]")
    kaldi(
        "python3 steps/nnet3/xconfig_to_configs.py --xconfig-file xconfig --config-dir configs >&2 &&"
        f"nnet3-init configs/final.config - | nnet3-am-init --binary=false {CHAIN}/final.mdl - - |"
        "sed -E '/<BatchNormComponent>/s/<Count> 0/<Count> 1/' >raw.mdl"
    )
    lines, waiting = [], False
    for line in (tmp_path / "raw.mdl").read_text().splitlines(True):
        if (waiting := waiting or "<BatchNormComponent>" in line) and "<StatsVar>" in line:
            line, waiting = line.replace(" 0", " 2"), False
        lines.append(line)
    (am / "final.mdl").write_text("".join(lines))
    return am


def test_convolutions_ivectors_and_text_files_agree_with_kaldi_also_once_changed(
    convolutional, kaldi, tmp_path
):
    source, data = ModelDir(convolutional), read_data_dir(answers_data(tmp_path / "data"))
    features, rng = Features(data, source), np.random.default_rng(1)
    write_archive(tmp_path / "raw.ark", ((utt, features.raw(utt)) for utt in data.utterances))
    write_archive(tmp_path / "feats.ark", ((utt, features[utt][:, :20]) for utt in data.utterances))
    files = {"cmvn-config": "online_cmvn.conf", "splice-config": "splice.conf", "lda-matrix": "final.mat"}
    files |= {
        "global-cmvn-stats": "global_cmvn.stats",
        "diag-ubm": "final.dubm",
        "ivector-extractor": "final.ie",
    }
    options = " ".join(f"--{name}=am/ivector/{file}" for name, file in files.items())
    kaldi(
        f"copy-feats ark:raw.ark ark,scp:r.ark,r.scp &&"
        f"ivector-extract-online2 {options} ark:data/spk2utt scp:r.scp ark:iv.ark"
    )
    for utt, theirs in kaldi_matrices(tmp_path / "iv.ark").items():
        assert np.abs(features[utt][::10, 20:] - theirs).max() < 0.02 * np.abs(theirs).max()

    model = source.network
    changed = model.with_layers(
        {
            name: replace(
                layer,
                weights=layer.weights * rng.uniform(0.8, 1.2, layer.weights.shape).astype("f4"),
                bias=layer.bias + 0.01,
            )
            for name, layer in model.adaptable.items()
        }
    )
    (tmp_path / "changed.mdl").write_bytes(changed.stored(model))
    for name, ours in (("am/final.mdl", model), ("changed.mdl", changed)):
        kaldi(
            "nnet3-compute --use-gpu=no --frame-subsampling-factor=3 --online-ivectors=ark:iv.ark "
            f"--online-ivector-period=10 {name} ark:feats.ark ark:out.ark"
        )
        ivectors = kaldi_matrices(tmp_path / "iv.ark")
        for utt, theirs in kaldi_matrices(tmp_path / "out.ark").items():
            given = np.hstack(
                [own := features[utt][:, :20], np.repeat(ivectors[utt], 10, axis=0)[: len(own)]]
            )
            assert theirs.std() > 0.1
            np.testing.assert_allclose(ours.outputs(given), theirs, atol=1e-3)

    shutil.rmtree(convolutional / "ivector")
    with pytest.raises(KaldiEcError, match=r"needs i-vectors.*Link the one"):
        outputs_of(convolutional, data.path)


def test_gradients_are_those_of_finite_differences():
    rng = np.random.default_rng(0)

    def parameters(rows, columns):
        return rng.normal(0, 0.5, (rows, columns)), rng.normal(0, 0.5, rows)

    taps = tuple(itertools.product((-1, 1), (-1, 0, 1)))
    stack = {
        "scaled": (layers.Scaling(8, *rng.uniform(0.5, 2, (2, 2))), "input"),
        "mixed": (layers.Permutation(8, rng.permutation(8)), "scaled"),
        "cnn": (
            layers.Convolution(8, *parameters(3, 12), (-1, 1), taps, 2, 2),
            "Append(Offset(mixed, -1), Offset(mixed, 1))",
        ),
        "relu": (layers.Relu(6), "cnn"),
        "tdnn": (
            layers.Affine(14, *parameters(6, 14)),
            "Append(Offset(relu, -3), relu, ReplaceIndex(ivector, t, 0))",
        ),
        "tanh": (layers.Tanh(6), "Sum(Scale(0.66, relu), tdnn)"),
        "renorm": (layers.Renorm(6, 3, 0.7), "tanh"),
        "some": (layers.Columns(6, 1, 4), "renorm"),
        "sigmoid": (layers.Sigmoid(4), "some"),
        "output": (layers.LogSoftmax(4), "sigmoid"),
    }
    nodes = tuple(Node(name, name, parse_descriptor(reads)) for name, (_, reads) in stack.items())
    network = Network(nodes, {name: layer for name, (layer, _) in stack.items()}, 8, 2)
    features, frames, slope = rng.normal(size=(14, 10)), range(1, 14, 3), rng.normal(size=(5, 4))
    found = network.backward(network.forward(features, frames), slope, ["scaled", "cnn", "tdnn"])
    assert len(found) == 3
    for name, slopes in found.items():
        for values, gradient in zip((network.layers[name].weights, network.layers[name].bias), slopes):
            for at in np.ndindex(values.shape):
                losses = []
                for step in (1e-6, -2e-6, 1e-6):
                    values[at] += step
                    losses.append(np.sum(slope * network.forward(features, frames).output))
                assert gradient[at] == pytest.approx((losses[0] - losses[1]) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_trellis_sums_all_paths(seed):
    rng = np.random.default_rng(seed)
    arcs = [(*rng.integers(4, size=2), rng.integers(1, 4), 0, rng.random()) for _ in range(9)]
    arcs += [(2, 3, 0, 0, 0.3), (1, 2, 0, 0, 0.2), (0, 1, 1, 0, 0.1), (3, 3, 2, 0, 0.5)]
    finals, scores, pdf = {3: 0.4, 1: 0.1}, rng.normal(size=(4, 3)), np.array([0, 2, 0, 1])

    def paths(state, time):
        if time == len(scores) and state in finals:
            yield -finals[state], ()
        for src, dst, tid, _, cost in arcs:
            if src == state and (not tid or time < len(scores)):
                own = scores[time, pdf[tid]] if tid else 0
                yield from (
                    (own - cost + rest, (pdf[tid],) * bool(tid) + used)
                    for rest, used in paths(dst, time + bool(tid))
                )

    logs, used = map(np.array, zip(*paths(0, 0)))
    total, posteriors = Trellis.of(Fst.from_arcs(arcs, finals), pdf).posteriors(scores)
    assert total == pytest.approx(logsumexp(logs), abs=1e-5)
    np.testing.assert_allclose(
        posteriors, np.einsum("p,ptk->tk", np.exp(logs - total), np.eye(3)[used]), atol=1e-5
    )


def test_the_criterion_gives_its_own_gradient_and_prefers_the_right_words():
    source, lang, rng = ModelDir(CHAIN), Lang(LANG), np.random.default_rng(0)
    criterion, text = Criterion(lang, source.hmms, source.network), read_table(ANSWERS / "data/text")
    (utt, outputs), (other, _), _ = kaldi_matrices(ANSWERS / "chain_output.ark").items()
    outputs, words = outputs.astype(float), lang.ids(text[utt])
    (loss, slope), step = criterion(words, outputs), 1e-5 * rng.normal(size=outputs.shape)
    moved = criterion(words, outputs + step)[0] - criterion(words, outputs - step)[0]
    assert np.sum(slope * step) == pytest.approx(moved / 2, rel=1e-3)
    assert loss < criterion(lang.ids(text[other]), outputs)[0] and criterion(words, outputs[:3]) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda data: data.replace(b"RectifiedLinear", b"LstmNonlinearity"),
            "LstmNonlinearityComponent.*These work",
        ),
        (lambda data: data[: len(data) // 2], "final.mdl.*cut short"),
        (
            lambda data: data.replace(b"input=tdnn1.affine", b"input=tdnn9.affine"),
            "corrupt: it lacks 'tdnn9.affine'",
        ),
        (None, "has no mfcc.conf or fbank.conf.*--mfcc-config"),
    ],
)
def test_a_network_that_cannot_run_is_named(tmp_path, change, message):
    am = shutil.copytree(CHAIN, tmp_path / "am")
    if change:
        (am / "final.mdl").write_bytes(change((am / "final.mdl").read_bytes()))
    else:
        (am / "mfcc.conf").unlink()
    with pytest.raises(KaldiEcError, match=message):
        kaldi_ec.align(answers_data(tmp_path / "data"), LANG, am, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("error")
def test_a_damaged_network_is_refused_by_name_or_is_safe_to_run(tmp_path):
    path, rng, refused = shutil.copytree(CHAIN, tmp_path / "am") / "final.mdl", np.random.default_rng(0), 0
    whole = path.read_bytes()
    tags = [at for at in range(whole.index(b"<Nnet3>"), len(whole)) if whole[at : at + 2] in (b"> ", b"t=")]
    for _ in range(300):
        at = rng.choice(tags)
        path.write_bytes(whole[:at] + damaged(whole[at : at + 24], rng) + whole[at + 24 :])
        try:
            model = ModelDir(path.parent).network
            assert np.isfinite(model.columns(np.ones((7, model.dim), np.float32))).all()
        except KaldiEcError as error:
            refused += str(error).startswith(str(path))
    assert refused > 100


@pytest.mark.parametrize(
    ("name", "read"), [("final.ie", read_ivector_model), ("final.dubm", read_background_model)]
)
def test_a_damaged_extractor_is_refused_by_name_or_is_read(tmp_path, name, read):
    add_extractor(tmp_path / "ivector", rng := np.random.default_rng(0), 2, 3, 2)
    whole, refused = (path := tmp_path / "ivector" / name).read_bytes(), 0
    read(path)
    for _ in range(300):
        path.write_bytes(damaged(whole, rng))
        try:
            read(path)
        except KaldiEcError as error:
            refused += str(error).startswith(str(path))
    assert refused > 150


def test_a_chain_models_phone_bigram_is_weak_unless_its_scale_is_given(tmp_path):
    data, dearest = answers_data(tmp_path / "data"), []
    for scale in (None, 1):
        kaldi_ec.make_graph(LANG, CHAIN, tmp_path / "graph", phone_bigram=data, bigram_scale=scale)
        dearest.append(read_fst(tmp_path / "graph/HCLG.fst").arcs["weight"].max())
    assert 0.25 < dearest[0] / dearest[1] < 0.5
