"""Checks that a profile's arrays and graphs fit its model. A checksum shows only that they are as written."""

from collections.abc import Iterator

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.frontend.pipeline import FrontEnd
from kaldi_ec.profile.base import Arrays, Base
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.search.viterbi import has_epsilon_cycle
from kaldi_ec.verify.templates import are_templates

Shape = tuple[int, ...]

_LARGEST = 1e4  # of a value, but for CMVN statistics, which are sums
_LARGEST_SUM = 1e15
_LARGEST_LOG_RATIO = 50 * 32  # in the steps of a ``GmmDelta``
_OF_A_MODEL = ("weights", "bias", "step", "transform", "means", "variances", "feature_weights")
_VARIANTS = ("words", "costs", "lengths", "phones")


def arrays_fault(arrays: Arrays, base: Base, version: int) -> str | None:
    """What is wrong with the arrays of one file, or None. Those of an unknown name need only be numbers."""
    for name, array in arrays.items():
        if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
            return f"'{name}' holds other things than numbers"
    return next(_faults(arrays, base, version), None)


def _faults(arrays: Arrays, base: Base, version: int) -> Iterator[str]:
    shapes = _network_shapes(base) if isinstance(base, NnetBase) else {}
    if isinstance(base, GmmBase):
        shapes = _gaussian_shapes(arrays, base)
    for name, array in arrays.items():
        if name in shapes and array.shape != shapes[name]:
            yield f"'{name}' has the shape {array.shape}, and the model needs {shapes[name]}"
        elif name in shapes and _largest(array) > _LARGEST:
            yield f"'{name}' is out of range"
        elif name not in shapes and name.split(" ")[0] in _OF_A_MODEL:
            yield f"'{name}' is of another model"
    for group in _groups(base):
        if (missing := set(group) - arrays.keys()) and len(missing) < len(group):
            yield f"'{min(missing)}' is missing"
    if "cmvn" in arrays and not _is_cmvn(arrays["cmvn"], base, version):
        yield "'cmvn' does not hold statistics of the model's features"
    if "words" in arrays and not _are_variants(arrays, base):
        yield "its pronunciations are not made of the model's words and phones"
    if "template_sizes" in arrays and not are_templates(arrays, base.unadapted.model.num_pdfs):
        yield "its recordings of commands are not of the model's scores"
    if any(
        _largest(arrays[name]) > _LARGEST_LOG_RATIO for name in ("variances", "weights") if name in arrays
    ):
        yield "a change of the Gaussians is out of range"
    if "feature_weights" in arrays and arrays["feature_weights"].min(initial=0) < 0:
        yield "a feature weight is negative"


def _largest(array: np.ndarray) -> float:
    return max(float(array.max(initial=0)), -float(array.min(initial=0)))


def _network_shapes(base: NnetBase) -> dict[str, Shape]:
    shapes: dict[str, Shape] = {}
    for name, layer in base.model.adaptable.items():
        shapes[f"weights {name}"] = layer.weights.shape
        shapes[f"bias {name}"] = layer.bias.shape
        shapes[f"step {name}"] = (1,)
    return shapes


def _gaussian_shapes(arrays: Arrays, base: GmmBase) -> dict[str, Shape]:
    model = base.family.target
    gaussians = len(model.mixtures.log_weights)
    shapes: dict[str, Shape] = dict.fromkeys(("means", "variances", "shift"), (gaussians, model.dim))
    shapes["weights"] = (gaussians,)
    shapes["transform"] = (model.dim, model.dim + 1)
    if "voices" in arrays:
        shapes["voices"] = (*arrays["voices"].shape[:1], model.num_pdfs, model.dim)
    if "feature_weights" in arrays:
        shapes["feature_weights"] = (len(base.units), model.dim)
    return shapes


def _groups(base: Base) -> Iterator[tuple[str, ...]]:
    """Arrays that are of no use without each other."""
    yield from (_VARIANTS, ("shift", "voices"))
    for name in base.model.adaptable if isinstance(base, NnetBase) else ():
        yield f"weights {name}", f"bias {name}", f"step {name}"


def _is_cmvn(stats: np.ndarray, base: Base, version: int) -> bool:
    if stats.dtype.kind != "f" or stats.ndim != 2 or len(stats) != 2 or not stats.size:
        return False
    dim = stats.shape[1] - 1
    if isinstance(base, NnetBase):
        network = base.model.network
        fits = dim == network.dim + (network.ivector_dim if version == 1 else 0)
    else:
        assert isinstance(base, GmmBase)
        fits = _fits_gaussians(dim, base)
    count = stats[0, -1]
    return fits and 1e-3 < count < _LARGEST_SUM and _largest(stats[0]) < _LARGEST * count


def _fits_gaussians(dim: int, base: GmmBase) -> bool:
    front_end = base.front_end.cmvn
    assert isinstance(front_end, FrontEnd)
    if front_end.lda is None:
        return dim * front_end.copies == base.family.target.dim
    return 0 <= front_end.lda.shape[1] - dim * front_end.copies <= 1


def _are_variants(arrays: Arrays, base: Base) -> bool:
    words, costs, lengths, phones = (arrays[name] for name in _VARIANTS)
    if any(each.ndim != 1 or each.dtype.kind != "i" for each in (words, lengths, phones)):
        return False
    return (
        words.shape == costs.shape == lengths.shape
        and lengths.min(initial=1) > 0
        and lengths.sum() == len(phones)
        and _largest(costs) < _LARGEST
        and all(word and word in base.lang.words for word in words.tolist())
        and base.lang.bases.keys() >= set(phones.tolist())
    )


def graph_fault(name: str, graph: Fst, dirs: BaseDirs) -> str | None:
    """What is wrong with the graph of this file name, or None."""
    outputs = dirs.lang.phones if name == "phones.fst" else dirs.lang.words
    if graph.arcs["ilabel"].max(initial=0) > dirs.am.acoustic.transitions.num_ids:
        return "it has other transition-ids than the model"
    if not np.isin(graph.arcs["olabel"], [0, *outputs]).all():
        return "it has labels that the profile's lang dir lacks"
    return "it has a cycle of epsilons" if name != "hcl.fst" and has_epsilon_cycle(graph) else None
