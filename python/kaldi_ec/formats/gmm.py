"""A ``final.mdl`` of diagonal Gaussian mixtures, read and written."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.objects import ObjectReader, ObjectWriter
from kaldi_ec.formats.transitions import TransitionModel, parse_transition_model, write_transition_model

LOG_2PI = float(np.log(2 * np.pi))
_NEEDS_DIAG_GMM = (
    "This stage needs a model of diagonal Gaussians, such as exp/tri3. recognize, align and adapt-am "
    "take nnet3 too; train, decode, make-lang and make-graph work with any model"
)


@dataclass(frozen=True)
class Mixtures:
    """The Gaussians of all pdfs, a row each: those of pdf ``p`` are ``first[p]:first[p + 1]``."""

    first: np.ndarray
    weights: np.ndarray
    means_invvars: np.ndarray
    inv_vars: np.ndarray
    stored_gconsts: np.ndarray | None = field(default=None, repr=False)  # to write a model back as is

    @property
    def num_pdfs(self) -> int:
        return len(self.first) - 1

    @property
    def dim(self) -> int:
        return int(self.inv_vars.shape[1])

    @cached_property
    def pdf(self) -> np.ndarray:
        return np.repeat(np.arange(self.num_pdfs), np.diff(self.first))

    @cached_property
    def variances(self) -> np.ndarray:
        return 1 / self.inv_vars.astype(np.float64)

    @cached_property
    def means(self) -> np.ndarray:
        return self.means_invvars * self.variances

    @cached_property
    def log_weights(self) -> np.ndarray:
        return np.log(np.maximum(self.weights.astype(np.float64), 1e-300))

    @cached_property
    def normalized_weights(self) -> np.ndarray:
        """The weights normalised to sum to 1 in each pdf, which those of a feature-weighted model do not."""
        return np.exp(self.log_weights - np.logaddexp.reduceat(self.log_weights, self.first[:-1])[self.pdf])

    @cached_property
    def gconsts(self) -> np.ndarray:
        """Each Gaussian's weighted log-density at 0. As in Kaldi, it is recomputed and not read."""
        terms = LOG_2PI + np.log(self.variances) + self.means * self.means_invvars
        return self.log_weights - 0.5 * terms.sum(axis=1)


def parse_mixture(reader: ObjectReader, dim: int) -> tuple[np.ndarray, ...]:
    """A DiagGmm's weights, means_invvars, inv_vars and gconsts. Its dimension must be ``dim``, unless 0."""
    if reader.peek().startswith("<FullGMM"):
        raise bad_file(reader.path, "is a full-covariance model", _NEEDS_DIAG_GMM)
    reader.expect("<DiagGMM>", "<DiagGMMBegin>")
    gconsts = np.zeros(0, np.float32)
    if reader.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        gconsts = reader.vector()
        reader.expect("<WEIGHTS>")
    weights = reader.vector()
    reader.expect("<MEANS_INVVARS>")
    means_invvars = reader.matrix()
    reader.expect("<INV_VARS>")
    inv_vars = reader.matrix()
    reader.expect("</DiagGMM>", "<DiagGMMEnd>")
    shape = (len(weights), dim or inv_vars.shape[1])
    if not inv_vars.size or means_invvars.shape != shape or inv_vars.shape != shape:
        raise reader.error("the sizes of a mixture disagree")
    return weights, means_invvars, inv_vars, gconsts


def read_mixtures(path: PathLike) -> tuple[TransitionModel, Mixtures]:
    reader = ObjectReader(path, "Kaldi model")
    transitions = parse_transition_model(reader) if reader.peek() == "<TransitionModel>" else None
    for start, kind in (("<Nnet", "neural"), ("<FullGMM", "full-covariance"), ("<SGMM", "subspace")):
        if reader.peek().startswith(start):
            raise bad_file(path, f"is a {kind} model", _NEEDS_DIAG_GMM)
    if transitions is None:
        raise reader.error("expected <TransitionModel>")
    if not reader.peek():
        raise bad_file(
            path, "ends after its transition model: it is cut short, or of a neural model", _NEEDS_DIAG_GMM
        )
    reader.expect("<DIMENSION>")
    dim = reader.count() or -1  # a stated 0 must fit no mixture, and parse_mixture would take it for any
    reader.expect("<NUMPDFS>")
    pdfs = [parse_mixture(reader, dim) for _ in range(reader.count())]
    if len(pdfs) < transitions.num_pdfs:
        raise reader.error(f"it has {len(pdfs)} pdfs, and its transitions use {transitions.num_pdfs}")
    with np.errstate(all="ignore"):
        weights, means_invvars, inv_vars, gconsts = (np.concatenate(p).astype(np.float32) for p in zip(*pdfs))
        first = np.cumsum([0, *(len(pdf[0]) for pdf in pdfs)])
        stored = gconsts if len(gconsts) == len(weights) else None
        mixtures = Mixtures(first, weights, means_invvars, inv_vars, stored)
        is_valid = (
            (weights >= 0).all() and (inv_vars < 1e18).all() and (np.abs(mixtures.gconsts) < 1e18).all()
        )
    if not is_valid:
        raise reader.error("a weight, mean or variance is out of range")
    return transitions, mixtures


def write_mixtures(path: Path, transitions: TransitionModel, mixtures: Mixtures, binary: bool) -> None:
    writer = ObjectWriter(binary)
    write_transition_model(writer, transitions)
    for token, value in (("<DIMENSION>", mixtures.dim), ("<NUMPDFS>", mixtures.num_pdfs)):
        writer.tokens(token)
        writer.integer(value)
    gconsts = mixtures.gconsts if mixtures.stored_gconsts is None else mixtures.stored_gconsts
    for begin, end in pairwise(mixtures.first):
        writer.tokens("<DiagGMM>")
        for token, values in (("<GCONSTS>", gconsts), ("<WEIGHTS>", mixtures.weights)):
            writer.tokens(token)
            writer.vector(values[begin:end])
        for token, values in (("<MEANS_INVVARS>", mixtures.means_invvars), ("<INV_VARS>", mixtures.inv_vars)):
            writer.tokens(token)
            writer.matrix(values[begin:end])
        writer.tokens("</DiagGMM>")
        writer.newline()
    path.write_bytes(writer.data)
