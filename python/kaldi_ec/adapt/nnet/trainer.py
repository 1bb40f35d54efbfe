"""Fine-tunes a network by Adam. It is held near its start by small steps, and by how few they are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.nnet.adam import Adam
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.am.nnet3.components import greatest_weight
from kaldi_ec.am.nnet3.layers import Affine, Gradients
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.progress import progress

_WARM_UP = 5  # steps
_STEPS_A_PASS, _LARGEST_BATCH = 25, 4  # batches grow once a pass has that many steps


class Schedule(NamedTuple):
    """A rate is the size of one step, as a share of the parameters' own size."""

    name: str
    passes: int
    scales: float  # of each batch norm: a weight and a shift for each input feature and hidden unit
    transform: float = 0.0  # of the fixed matrices at the input
    matrices: float = 0.0  # of the first trained layer
    top: float = 1.0  # of the last one, as a share of that: low layers know voices, and high ones words

    def times(self, factor: float) -> "Schedule":
        """With larger steps, above all in the high layers."""
        scales, top = self.scales * factor**0.5, min(1.0, self.top * factor)
        return self._replace(scales=scales, matrices=self.matrices * factor, top=top)


SCALES = Schedule("scales", 5, 0.01)
WHOLE = Schedule("whole", 5, 0.004, 0.001, 0.003, 0.1)
POOL = Schedule("pool", 2, 0.003, 0.001, 0.004, 0.3)


def _learners(model: NnetModel, schedule: Schedule) -> dict[str, Adam]:
    found = {}
    for at, (name, layer) in enumerate(model.adaptable.items()):
        component, depth = model.file.components[name], schedule.top ** (at / len(model.adaptable))
        rate = depth * (schedule.matrices if isinstance(layer, Affine) else schedule.scales)
        if rate := schedule.transform if component.kind == "FixedAffineComponent" else rate:
            found[name] = Adam(layer, rate, greatest_weight(component))
    return found


def fine_tune(model: NnetModel, takes: Sequence[Take], criterion: Criterion, schedule: Schedule) -> NnetModel:
    """Each pass starts each take at a random one of the frames that subsampling skips."""
    if not takes:
        return model
    rng, learners = np.random.default_rng(0), _learners(model, schedule)
    model = model.with_layers({name: each.layer for name, each in learners.items()})
    order = np.concatenate([rng.permutation(len(takes)) for _ in range(schedule.passes)])
    size = int(np.clip(len(takes) // _STEPS_A_PASS, 1, _LARGEST_BATCH))
    batches = [order[at : at + size] for at in range(0, len(order), size)]
    for step, batch in enumerate(progress(batches, "fine-tuning")):
        found = []
        for _, words, features in (takes[at] for at in batch):
            first = int(rng.integers(min(model.subsampling, len(features))))
            trace = model.network.forward(features, range(first, len(features), model.subsampling))
            if (judged := criterion(words, trace.output)) is not None:
                found.append(model.network.backward(trace, judged[1], learners))
        pace = min((step + 1) / _WARM_UP, 1) * (1 - step / len(batches))
        for name, learner in learners.items() if found else ():
            learner.step(reduce(Gradients.plus, (each[name] for each in found)), pace)
    return model


def blended(start: NnetModel, end: NnetModel, share: float) -> NnetModel:
    """That ``share`` of the way from a model to one that was made from it."""
    pairs = {name: (old, end.adaptable[name]) for name, old in start.adaptable.items()}
    return start.with_layers(
        {
            name: replace(
                a,
                weights=a.weights + share * (b.weights - a.weights),
                bias=a.bias + share * (b.bias - a.bias),
            )
            for name, (a, b) in pairs.items()
            if a is not b and share
        }
    )
