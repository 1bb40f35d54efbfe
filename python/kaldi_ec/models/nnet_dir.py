"""Reads an nnet3 model dir: the network, its CMVN, and the i-vector extractor that it was trained with."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kaldi_ec.am.nnet3.components import LAYERS, UnsupportedError
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.ivector import read_background_model, read_ivector_model
from kaldi_ec.formats.matrices import read_matrix
from kaldi_ec.formats.nnet3 import read_nnet_file
from kaldi_ec.formats.options import read_options
from kaldi_ec.formats.text import require_file
from kaldi_ec.formats.transitions import stated_subsampling
from kaldi_ec.frontend.feature_pipeline import FeaturePipeline
from kaldi_ec.frontend.ivector import IvectorExtractor, IvectorOptions, IvectorTerms
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import FrontEnd
from kaldi_ec.models.layout import EXTRACTOR_OPTIONS, GLOBAL_STATS, IVECTOR_DIR, IVECTOR_OPTIONS, ModelLayout

STREAMING = "streaming"  # marks a model that is used as Vosk uses it, with an i-vector for every frame
NEURAL_SETTINGS = ("frame_subsampling_factor", "online_cmvn", GLOBAL_STATS, "final.ie.id", STREAMING)
_UNSUPPORTED_FIX = (
    "Decode with Kaldi itself. These work with any model's lattices: train (without forced alignment), "
    "decode, tune, make-lang, make-graph, train-verifier, verify, score and report"
)
_MISMATCH_FIX = "Copy all from the dir that the network was trained with"
_ONLINE_CMVN_DEFAULTS = {
    "norm-means": True,
    "norm-vars": False,
    "cmn-window": 600,
    "speaker-frames": 600,
    "global-frames": 200,
}
# Those of Kaldi's options that name the extractor's files, or choose how to solve for an i-vector.
_IGNORED_OPTIONS = (*EXTRACTOR_OPTIONS, "num-cg-iters", "use-most-recent-ivector", "greedy-ivector-extractor")


def read_nnet_model(path: Path, model_dir: Path) -> NnetModel:
    """The network in ``path``. A chain model whose dir states no frame subsampling gets the usual 3."""
    file = read_nnet_file(path, LAYERS)
    subsampling = stated_subsampling(model_dir) or (3 if file.transitions.is_chain else 1)
    is_streaming = (model_dir / STREAMING).exists()
    try:
        return NnetModel.of(file, subsampling, not is_streaming)
    except UnsupportedError as error:
        raise bad_file(
            path, f"kaldi-ec cannot run this network, which has a {error}", _UNSUPPORTED_FIX
        ) from None
    except ValueError as error:
        raise bad_file(path, f"the network is corrupt: {error}", "Copy or make the file again") from None


def _online_cmvn(stats_file: Path, options_file: Path, dim: int) -> OnlineCmvn:
    stats = read_matrix(require_file(stats_file, _MISMATCH_FIX)).astype(np.float64)
    if stats.shape != (2, dim + 1) or stats[0, -1] < 1e-3:
        raise bad_file(stats_file, f"does not hold statistics of {dim} features", _MISMATCH_FIX)
    cmvn = OnlineCmvn(stats, *read_options(options_file, _ONLINE_CMVN_DEFAULTS).values())
    if not cmvn.window:
        raise bad_file(options_file, "--cmn-window is 0", "Give at least 1")
    return cmvn


def _ivector_options(files: Mapping[str, Path]) -> IvectorOptions:
    standard = IvectorOptions(online_cmvn_iextractor="online_cmvn_iextractor" in files)
    path = files.get(IVECTOR_OPTIONS)
    if path is None:
        return standard
    defaults = {name.replace("_", "-"): value for name, value in standard._asdict().items()}
    given = read_options(path, defaults | dict.fromkeys(_IGNORED_OPTIONS, ""))
    found = IvectorOptions(*(given[name] for name in defaults))
    positive = (found.ivector_period, found.num_gselect, found.posterior_scale, found.max_remembered_frames)
    if min(positive) <= 0 or found.max_count < 0 or not 0 <= found.min_post < 0.5:
        raise bad_file(path, "an option is out of range", _MISMATCH_FIX)
    return found


def _extractor(model_dir: Path, model: NnetModel) -> IvectorExtractor:
    files = ModelLayout(model_dir).extractor
    if "final.ie" not in files:
        link = model_dir / IVECTOR_DIR
        fix = f"Link the one that it was trained with, such as exp/nnet3/extractor, as {link}"
        raise bad_file(model_dir, "the network needs i-vectors, and there is no i-vector extractor", fix)

    def file(name: str) -> Path:
        return files.get(name, files["final.ie"].with_name(name))

    splice_file = files.get("splice.conf") or file("splice_opts")
    left, right = read_options(splice_file, {"left-context": 4, "right-context": 4}).values()
    lda = read_matrix(require_file(file("final.mat"), _MISMATCH_FIX))
    dim = model.network.dim
    ubm = read_background_model(require_file(file("final.dubm"), _MISMATCH_FIX))
    ivectors = read_ivector_model(file("final.ie"))
    if not 0 <= lda.shape[1] - (left + right + 1) * dim <= 1 or len(lda) != ubm.dim:
        raise bad_file(
            file("final.mat"), "does not fit the features, their splicing or final.dubm", _MISMATCH_FIX
        )
    if ivectors.projections.shape != (len(ubm.weights), len(lda), model.network.ivector_dim):
        raise bad_file(file("final.ie"), "does not fit final.dubm or the network", _MISMATCH_FIX)
    cmvn = _online_cmvn(file(GLOBAL_STATS), file("online_cmvn.conf"), dim)
    projection = FrontEnd(False, False, splice=(left, right), lda=lda)
    return IvectorExtractor(cmvn, projection, ubm, IvectorTerms.of(ivectors), _ivector_options(files))


def read_neural_front_end(model_dir: Path, model: NnetModel) -> FeaturePipeline:
    layout = ModelLayout(model_dir)
    options = layout["cmvn_opts"]
    cmvn: OnlineCmvn | FrontEnd
    if layout["online_cmvn"].exists():
        cmvn = _online_cmvn(layout[GLOBAL_STATS], options, model.network.dim)
    else:  # a dir made for online decoding has no cmvn_opts, and no normalisation
        means, variances = read_options(
            options, {"norm-means": options.exists(), "norm-vars": False}
        ).values()
        cmvn = FrontEnd(means, variances, deltas=(0, 1))
    return FeaturePipeline(cmvn, _extractor(model_dir, model) if model.network.ivector_dim else None)
