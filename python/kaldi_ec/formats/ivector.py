"""The parts of an i-vector extractor: ``final.ie`` and ``final.dubm``."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.gmm import Mixtures, parse_mixture
from kaldi_ec.formats.objects import ObjectReader


class IvectorModel(NamedTuple):
    projections: np.ndarray  # [Gaussian, feature, i-vector]: from an i-vector to the Gaussian's mean
    precisions: np.ndarray  # [Gaussian, feature, feature]
    prior_offset: float  # the prior mean of an i-vector's first entry


def read_ivector_model(path: PathLike) -> IvectorModel:
    reader = ObjectReader(path, "i-vector extractor")
    reader.expect("<IvectorExtractor>")
    reader.expect("<w>")
    if reader.matrix().size:
        problem = "has mixture weights that depend on the i-vector"
        raise bad_file(path, problem, "Give the online extractor that the network was trained with")
    reader.expect("<w_vec>")
    reader.vector()
    reader.expect("<M>")
    projections = [reader.matrix() for _ in range(reader.count())]
    reader.expect("<SigmaInv>")
    precisions = [reader.symmetric() for _ in projections]
    reader.expect("<IvectorOffset>")
    offset = reader.real()
    reader.expect("</IvectorExtractor>")
    shapes = {(*m.shape, len(s)) for m, s in zip(projections, precisions)}
    if len(shapes) != 1 or any(not rows or not columns or rows != size for rows, columns, size in shapes):
        raise reader.error("the sizes of its Gaussians disagree")
    model = IvectorModel(np.array(projections), np.array(precisions), offset)
    if not all(np.abs(part).max() < 1e9 for part in model):
        raise reader.error("it holds values that are not numbers")
    return model


def read_background_model(path: PathLike) -> Mixtures:
    """The extractor's UBM, ``final.dubm``: one mixture of diagonal Gaussians."""
    reader = ObjectReader(path, "Gaussian mixture")
    weights, means_invvars, inv_vars, _ = parse_mixture(reader, 0)
    with np.errstate(all="ignore"):
        mixture = Mixtures(np.array([0, len(weights)]), weights, means_invvars, inv_vars)
        if not ((inv_vars < 1e18).all() and (np.abs(mixture.gconsts) < 1e18).all()):
            raise reader.error("a weight, mean or variance is out of range")
    return mixture
