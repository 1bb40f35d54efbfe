"""From Kaldi's components, as they work at test time, to layers; and changed layers back to tensors."""

from collections.abc import Callable

import numpy as np

from kaldi_ec.am.nnet3.layers import (
    Affine,
    Convolution,
    Layer,
    LogSoftmax,
    Permutation,
    Relu,
    Renorm,
    Scaling,
    Sigmoid,
    Tanh,
)
from kaldi_ec.formats.nnet3 import Component

BATCH_NORM = "BatchNormComponent"
MAX_OFFSET = 1000
_NO_BIAS = np.zeros(0, np.float32)


class UnsupportedError(Exception):
    """The network has a part that Kaldi can run and we cannot. The message names that part."""


def require(condition: object, problem: str = "its sizes disagree") -> None:
    if not condition:
        raise ValueError(problem)


def _dim(component: Component, tag: str = "<Dim>", default: int | None = None) -> int:
    dim = component.integer(tag, default)
    require(0 < dim <= 1_000_000)
    return dim


def _scaling(dim: int, weights: np.ndarray, bias: np.ndarray) -> Scaling:
    require(len(weights) and weights.shape == bias.shape and dim % len(weights) == 0)
    return Scaling(dim, weights.astype(np.float32), bias.astype(np.float32))


def _scales(component: Component, tag: str) -> Layer:
    weights = component.vector(tag)
    return _scaling(len(weights), weights, 0 * weights)


def _offsets(component: Component, tag: str) -> Layer:
    bias = component.vector(tag)
    return _scaling(_dim(component, default=len(bias)), np.ones_like(bias), bias)


def _scales_and_offsets(component: Component) -> Layer:
    weights = component.vector("<Scales>")
    nonzero = np.where(weights < 0, -1, 1) * np.maximum(np.abs(weights), 1e-4)
    return _scaling(_dim(component), nonzero, component.vector("<Offsets>"))


def _dropout(component: Component) -> Layer:
    return _scaling(_dim(component), np.array([1 - component.real("<DropoutProportion>")]), np.zeros(1))


def _batch_norm(component: Component) -> Layer:
    mean = component.vector("<StatsMean>")
    variance = component.vector("<StatsVar>")
    epsilon = component.real("<Epsilon>")
    rms = component.real("<TargetRms>")
    require(component.real("<Count>") > 0, "it has no statistics, so the network was never trained")
    require(mean.shape == variance.shape and min(epsilon, rms) > 1e-18)
    weights = rms / np.sqrt(np.maximum(variance.astype(np.float64), 0) + epsilon)
    return _scaling(_dim(component), weights, -mean * weights)


def _renorm(component: Component) -> Layer:
    if component.flag("<AddLogStddev>"):
        raise UnsupportedError("NormalizeComponent with add-log-stddev")
    dim = _dim(component, "<Dim>" if "<Dim>" in component.spans else "<InputDim>")
    block = _dim(component, "<BlockDim>", dim)
    rms = component.real("<TargetRms>", 1.0)
    require(dim % block == 0 and rms > 1e-9)
    return Renorm(dim, block, rms)


def _permutation(component: Component) -> Layer:
    columns = component.integers("<ColumnMap>")
    require(len(columns) and np.array_equal(np.sort(columns), np.arange(len(columns))))
    return Permutation(len(columns), columns)


def _parameters(component: Component) -> tuple[np.ndarray, np.ndarray]:
    if "<Params>" in component.spans:
        weights = component.matrix("<Params>")
        bias = _NO_BIAS
    else:
        weights = component.matrix("<LinearParams>")
        bias = component.vector("<BiasParams>")
    require(weights.size and len(bias) in (0, len(weights)))
    return weights, bias


def _affine(component: Component) -> Layer:
    weights, bias = _parameters(component)
    offsets = component.integers("<TimeOffsets>").tolist() if component.kind == "TdnnComponent" else [0]
    require(offsets and weights.shape[1] % len(offsets) == 0 and max(map(abs, offsets)) <= MAX_OFFSET)
    return Affine(weights.shape[1] // len(offsets), weights, bias, tuple(offsets))


def _convolution(component: Component) -> Layer:
    weights, bias = _parameters(component)
    flat = component.integers("<Offsets>").tolist()
    taps = tuple(zip(flat[::2], flat[1::2]))
    filters = _dim(component, "<NumFiltersIn>")
    require(weights.shape[1] == filters * len(taps) and max(map(abs, flat)) <= MAX_OFFSET)
    heights = (_dim(component, tag) for tag in ("<HeightOut>", "<HeightSubsampleOut>"))
    offsets = tuple(sorted(set(flat[::2])))
    return Convolution(filters * _dim(component, "<HeightIn>"), weights, bias, offsets, taps, *heights)


def _plain(kind: type[Layer]) -> Callable[[Component], Layer]:
    return lambda component: kind(_dim(component))


LAYERS: dict[str, Callable[[Component], Layer]] = {
    "AffineComponent": _affine,
    "FixedAffineComponent": _affine,
    "NaturalGradientAffineComponent": _affine,
    "LinearComponent": _affine,
    "TdnnComponent": _affine,
    "TimeHeightConvolutionComponent": _convolution,
    BATCH_NORM: _batch_norm,
    "NormalizeComponent": _renorm,
    "ScaleAndOffsetComponent": _scales_and_offsets,
    "FixedScaleComponent": lambda component: _scales(component, "<Scales>"),
    "PerElementScaleComponent": lambda component: _scales(component, "<Params>"),
    "FixedBiasComponent": lambda component: _offsets(component, "<Bias>"),
    "PerElementOffsetComponent": lambda component: _offsets(component, "<Offsets>"),
    "PermuteComponent": _permutation,
    "RectifiedLinearComponent": _plain(Relu),
    "SigmoidComponent": _plain(Sigmoid),
    "TanhComponent": _plain(Tanh),
    "LogSoftmaxComponent": _plain(LogSoftmax),
    "DropoutComponent": _dropout,
    "GeneralDropoutComponent": _plain(Layer),
    "SpecAugmentTimeMaskComponent": _plain(Layer),
    "NoOpComponent": _plain(Layer),
}


def is_adaptable(component: Component, layer: Layer) -> bool:
    """Whether ``tensors`` can write new parameters of the layer back into its component."""
    return isinstance(layer, Affine) or component.kind == BATCH_NORM


def greatest_weight(component: Component) -> float:
    """The largest weight that a component can store. A batch norm reaches its own at a variance of 0."""
    is_bounded = component.kind == BATCH_NORM
    return component.real("<TargetRms>") / component.real("<Epsilon>") ** 0.5 if is_bounded else np.inf


def tensors(component: Component, layer: Scaling) -> dict[str, np.ndarray]:
    """The tensors, by tag, that store ``layer`` in its component.

    A batch norm gets the statistics that make it scale and shift as ``layer`` does.
    """
    if component.kind == BATCH_NORM:
        weights = layer.weights.astype(np.float64)
        variance = (component.real("<TargetRms>") / weights) ** 2 - component.real("<Epsilon>")
        return {"<StatsMean>": -layer.bias / weights, "<StatsVar>": np.maximum(variance, 0)}
    if "<Params>" in component.spans:
        return {"<Params>": layer.weights}
    return {"<LinearParams>": layer.weights, "<BiasParams>": layer.bias}
