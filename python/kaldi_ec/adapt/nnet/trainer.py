"""Fine-tunes a network by Adam. It is held near its start by small steps, and by how few they are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.nnet.adam import Adam
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.am.nnet3.components import greatest_weight
from kaldi_ec.am.nnet3.layers import Affine, Gradients
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.progress import progress

_WARM_UP = 5  # steps
_STEPS_A_PASS = 25  # batches grow once a pass has this many steps
_LARGEST_BATCH = 4


class Schedule(NamedTuple):
    """The passes and the learning rates of fine-tuning.

    A rate is the size of one step, as a share of the parameters' own size.
    """

    name: str
    passes: int
    scales: float  # of each batch norm: a weight and a shift for each input feature and hidden unit
    transform: float = 0.0  # of the fixed matrices at the input
    matrices: float = 0.0  # of the first trained layer
    top: float = 1.0  # of the last one, as a share of that: low layers know voices, and high ones words

    def times(self, factor: float) -> "Schedule":
        """With larger steps, above all in the high layers."""
        return self._replace(
            scales=self.scales * factor**0.5, matrices=self.matrices * factor, top=min(1.0, self.top * factor)
        )


SCALES = Schedule("scales", 5, 0.01)
WHOLE = Schedule("whole", 5, 0.004, 0.001, 0.003, 0.1)
POOL = Schedule("pool", 2, 0.003, 0.001, 0.004, 0.3)


def _optimizers(model: NnetModel, schedule: Schedule) -> dict[str, Adam]:
    """One for each layer that the schedule trains."""
    found = {}
    for at, (name, layer) in enumerate(model.adaptable.items()):
        component = model.file.components[name]
        if component.kind == "FixedAffineComponent":
            rate = schedule.transform
        else:
            rate = schedule.matrices if isinstance(layer, Affine) else schedule.scales
            rate *= schedule.top ** (at / len(model.adaptable))
        if rate:
            found[name] = Adam(layer, rate, greatest_weight(component))
    return found


def fine_tune(
    model: NnetModel, utterances: Sequence[Utterance], criterion: Criterion, schedule: Schedule
) -> NnetModel:
    """A trained copy of the model. Each pass starts an utterance at a random shift of the subsampling."""
    if not utterances:
        return model
    rng = np.random.default_rng(0)
    optimizers = _optimizers(model, schedule)
    model = model.with_layers({name: each.layer for name, each in optimizers.items()})
    order = np.concatenate([rng.permutation(len(utterances)) for _ in range(schedule.passes)])
    size = int(np.clip(len(utterances) // _STEPS_A_PASS, 1, _LARGEST_BATCH))
    batches = [order[at : at + size] for at in range(0, len(order), size)]
    for step, batch in enumerate(progress(batches, "fine-tuning")):
        gradients = []
        for each in (utterances[at] for at in batch):
            frames = len(each.features)
            shift = int(rng.integers(min(model.subsampling, frames)))
            forward = model.network.forward(each.features, range(shift, frames, model.subsampling))
            if (loss := criterion(each.alignable, forward.output)) is not None:
                gradients.append(model.network.backward(forward, loss[1], optimizers))
        rate_factor = min((step + 1) / _WARM_UP, 1) * (1 - step / len(batches))
        for name, optimizer in optimizers.items() if gradients else ():
            optimizer.step(reduce(Gradients.plus, (each[name] for each in gradients)), rate_factor)
    return model


def blended(start: NnetModel, end: NnetModel, share: float) -> NnetModel:
    """The model that lies a ``share`` of the way from ``start`` to one that was made from it."""
    layers = {}
    for name, old in start.adaptable.items():
        if share and (new := end.adaptable[name]) is not old:
            weights = old.weights + share * (new.weights - old.weights)
            layers[name] = replace(old, weights=weights, bias=old.bias + share * (new.bias - old.bias))
    return start.with_layers(layers)
