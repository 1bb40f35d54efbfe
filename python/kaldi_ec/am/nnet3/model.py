"""An nnet3 network as an acoustic model: features in, log-likelihoods of pdfs out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ec.am.nnet3.assembly import assemble
from kaldi_ec.am.nnet3.components import is_adaptable, require, tensors
from kaldi_ec.am.nnet3.layers import Scaling
from kaldi_ec.am.nnet3.network import Network
from kaldi_ec.formats.nnet3 import NnetFile
from kaldi_ec.formats.transitions import TransitionModel

# Kaldi's --post-decode-acwt. With scores this many times its output, a chain model is searched, aligned
# and scored at the acoustic scale of any other model.
CHAIN_SCALE = 10.0
KALDI_CHUNK = 50  # frames that steps/nnet3/decode.sh gives one i-vector
_MAX_SCORE = 1e6  # scores are clipped to this magnitude
_BLOCK_FRAMES = 300  # output frames computed at once


@dataclass(frozen=True, eq=False)
class NnetModel:
    """An ``AcousticModel``, and its own ``Scorer``. A row of its features ends with the i-vector, if any.

    With ``chunks``, each chunk of frames and its context get the i-vector of the chunk's middle, as in
    Kaldi's offline decoders. Without, each frame gets its own, as in a stream.
    """

    file: NnetFile
    network: Network
    subsampling: int  # Kaldi's --frame-subsampling-factor
    chunks: bool = True

    @staticmethod
    def of(file: NnetFile, subsampling: int, chunks: bool = True) -> "NnetModel":
        """Raises UnsupportedError for a network that cannot be run, and ValueError for a corrupt one."""
        model = NnetModel(file, assemble(file), subsampling, chunks)
        used = file.transitions.num_pdfs
        require(
            model.num_pdfs >= used, f"it has {model.num_pdfs} outputs, and its transitions use {used} pdfs"
        )
        require(len(file.priors) in (0, model.num_pdfs), "its priors do not fit its outputs")
        return model

    @property
    def transitions(self) -> TransitionModel:
        return self.file.transitions

    @property
    def is_chain(self) -> bool:
        return self.transitions.is_chain or self.subsampling > 1

    @property
    def scale(self) -> float:
        return CHAIN_SCALE if self.is_chain else 1.0

    @property
    def dim(self) -> int:
        return self.network.dim + self.network.ivector_dim

    @property
    def num_pdfs(self) -> int:
        return self.network.widths[self.network.nodes[-1].name]

    @cached_property
    def column(self) -> np.ndarray:
        """Each pdf's column in the scores: a network computes them all, in order."""
        return np.arange(self.num_pdfs)

    @cached_property
    def log_priors(self) -> np.ndarray:
        """Zeros for a model without priors, such as a chain model."""
        priors = self.file.priors if len(self.file.priors) else np.ones(self.num_pdfs)
        return np.log(priors).astype(np.float32)

    @cached_property
    def adaptable(self) -> dict[str, Scaling]:
        """The layers whose new parameters can be written back to the file, in the order of the network."""
        return {
            name: layer
            for name, layer in self.network.layers.items()
            if isinstance(layer, Scaling) and is_adaptable(self.file.components[name], layer)
        }

    def with_layers(self, layers: Mapping[str, Scaling]) -> "NnetModel":
        return replace(self, network=self.network.with_layers(layers))

    def stored(self, original: "NnetModel") -> bytes:
        """The bytes of a model file: that of ``original``, with the layers that have changed since."""
        return self.file.bytes_with(
            {
                (name, tag): values
                for name, layer in self.adaptable.items()
                if layer is not original.network.layers[name]
                for tag, values in tensors(self.file.components[name], layer).items()
            }
        )

    def scorer(self, pdfs: np.ndarray | None = None) -> "NnetModel":
        return self

    def outputs(self, features: np.ndarray) -> np.ndarray:
        """The network's output for each subsampled frame, as ``nnet3-compute`` gives it."""
        network = self.network
        frames = range(0, len(features), self.subsampling)
        is_chunked = self.chunks and network.ivector_dim > 0
        size = math.ceil(KALDI_CHUNK / self.subsampling) if is_chunked else _BLOCK_FRAMES
        outputs = np.empty((len(frames), self.num_pdfs), np.float32)
        for begin in range(0, len(frames), size):
            block = frames[begin : begin + size]
            ivector = features[(block[0] + block[-1]) // 2, network.dim :] if is_chunked else None
            outputs[begin : begin + size] = network.forward(features, block, ivector).output
        return outputs

    def scores(self, outputs: np.ndarray) -> np.ndarray:
        """Log-likelihoods from ``outputs``: less the log priors, scaled, and made finite."""
        scores = self.scale * (outputs - self.log_priors)
        if np.abs(scores).max(initial=0) < _MAX_SCORE:
            return scores
        return np.clip(
            np.nan_to_num(scores, copy=False, nan=-_MAX_SCORE), -_MAX_SCORE, _MAX_SCORE, out=scores
        )

    def columns(self, features: np.ndarray) -> np.ndarray:
        """The [subsampled frame, pdf] log-likelihoods of an utterance."""
        with np.errstate(all="ignore"):
            return self.scores(self.outputs(features))
