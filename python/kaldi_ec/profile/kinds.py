"""The work that differs between the kinds of acoustic model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from kaldi_ec.data.utterance import Utterance
from kaldi_ec.profile import gmm_learning as gaussian
from kaldi_ec.profile import nnet_learning as network
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.profile.study import Study


class Tuition(NamedTuple):
    """Each takes the base first, and all but ``misfits`` are work for a ``Executor``."""

    misfits: Callable[[Any, list[Utterance]], dict[str, str]]  # one speaker's recordings of something else
    contribution: Callable[[Any, None, list[Utterance]], Any]  # of one speaker to a pool
    pool: Callable[[Any, list[Any], list[int]], Any]  # of some of the contributions
    study: Callable[[Any, Any, list[Utterance]], Study]  # of one speaker, given each speaker's pool
    sample: Callable[[Any, Any, list[Utterance]], Study]  # the same, for a speaker of the pool


_GAUSSIAN = Tuition(
    gaussian.gaussian_misfits,
    gaussian.gaussian_contribution,
    gaussian.gaussian_pool,
    gaussian.gaussian_study,
    gaussian.gaussian_sample,
)
_NETWORK = Tuition(
    network.network_misfits,
    network.network_contribution,
    network.network_pool,
    network.network_study,
    network.network_sample,
)


def tuition(base: Base) -> Tuition:
    return _NETWORK if isinstance(base, NnetBase) else _GAUSSIAN
