"""Fine-tunes a network by Adam. It is held near its start by small steps, and by how few they are."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.nnet.adam import Adam
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.am.nnet3.components import greatest_weight
from kaldi_ec.am.nnet3.layers import Affine, Gradients, Relu
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.frontend.tempo import at_tempo
from kaldi_ec.progress import progress

_WARM_UP = 5  # steps
_STEPS_A_PASS = 20
_LARGEST_BATCH = 1200  # frames; beyond this, a pass has more steps
_ENOUGH_FRAMES = 100_000  # once it has seen so many, training stops after ``_ENOUGH_PASSES``
_ENOUGH_PASSES = 5
_FEW_WORDS = 100  # in different prompts. With no more, larger steps overfit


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
    dropout: float = 0.0  # each step scales the hidden units by 1, give or take up to twice this
    jitter: float = 0.0  # each pass changes the log of an utterance's tempo by up to this

    def times(self, factor: float) -> "Schedule":
        """With larger steps, above all in the high layers."""
        return self._replace(
            scales=self.scales * factor**0.5, matrices=self.matrices * factor, top=min(1.0, self.top * factor)
        )

    def suited_to(self, utterances: Sequence[Utterance]) -> "Schedule":
        """More speech makes larger batches and hardly more steps. So the steps grow, and dropout too."""
        num_words = sum(map(len, {tuple(each.alignable) for each in utterances}))
        factor = float(np.clip(np.sqrt(num_words / _FEW_WORDS), 1, 2)) if self.matrices else 1.0
        return self._replace(
            scales=self.scales * factor**0.5,
            matrices=self.matrices * factor,
            dropout=self.dropout * (1 + factor) / 2,
        )


SCALES = Schedule("scales", 5, 0.01, jitter=0.35)
WHOLE = Schedule("whole", 8, 0.005, 0.001, 0.005, 0.2, dropout=0.2, jitter=0.35)
_POOL = Schedule("pool", 4, 0.003, 0.001, 0.006, 0.3, dropout=0.2, jitter=0.35)
_LARGE_POOL = _POOL._replace(passes=2, matrices=0.004)


def pool_schedule(utterances: Sequence[Utterance]) -> Schedule:
    """A large pool has many steps in each pass."""
    return _POOL if sum(len(each.features) for each in utterances) <= _ENOUGH_FRAMES else _LARGE_POOL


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


def _hidden_norms(model: NnetModel) -> list[str]:
    """The batch norms that follow a ReLU, where Kaldi's recipes have their dropout."""
    network = model.network
    relus = {node.name for node in network.nodes if isinstance(network.layers[node.layer], Relu)}
    following = (node.layer for node in network.nodes if node.reads[0][0].node in relus)
    return [
        name for name in following if name in model.adaptable and not isinstance(network.layers[name], Affine)
    ]


def _batches(
    utterances: Sequence[Utterance], passes: int, rng: np.random.Generator
) -> Iterator[list[Utterance]]:
    frames = sum(len(each.features) for each in utterances)
    wanted = min(frames / _STEPS_A_PASS, _LARGEST_BATCH)
    passes = min(passes, max(_ENOUGH_FRAMES // frames, _ENOUGH_PASSES))
    batch = []
    for at in np.concatenate([rng.permutation(len(utterances)) for _ in range(passes)]):
        batch.append(utterances[at])
        if sum(len(each.features) for each in batch) >= wanted:
            yield batch
            batch = []
    if batch:
        yield batch


def _perturbed(model: NnetModel, utterance: Utterance, jitter: float, rng: np.random.Generator) -> Utterance:
    """At a random tempo and shift of the subsampling, and padded to a whole number of output frames.

    Speech that was sped up gets its own frames back to slow down, and not repeats.
    """
    usual = utterance.features
    source = utterance.recorded if len(utterance.recorded) else usual
    tempo = len(source) / len(usual) * np.exp(rng.uniform(-jitter, jitter))
    frames = at_tempo(
        np.arange(len(source)), tempo, rng.uniform(0, min(model.subsampling * tempo, len(source)))
    )
    frames = np.pad(frames, (0, -len(frames) % model.subsampling), mode="edge")
    dim = model.network.dim
    ivectors = usual[frames * len(usual) // len(source), dim:]
    return utterance._replace(features=np.hstack([source[frames, :dim], ivectors]))


def _gradients(
    model: NnetModel,
    batch: Sequence[Utterance],
    criterion: Criterion,
    masks: dict[str, np.ndarray],
    learned: Collection[str],
) -> dict[str, Gradients]:
    """The utterances go through the network end to end, with some layers' outputs scaled by ``masks``."""
    masked = {}
    for name, mask in masks.items():
        layer = model.adaptable[name]
        masked[name] = replace(layer, weights=layer.weights * mask, bias=layer.bias * mask)
    network = model.network.with_layers(masked)
    features = np.concatenate([each.features for each in batch])
    forward = network.forward(features, range(0, len(features), model.subsampling))
    at_output = np.zeros_like(forward.output)
    end = 0
    for each in batch:
        rows = slice(end, end + len(each.features) // model.subsampling)
        end = rows.stop
        if (loss := criterion(each.alignable, forward.output[rows])) is not None:
            at_output[rows] = loss[1]
    found = network.backward(forward, at_output, learned)
    for name in masks.keys() & found.keys():
        found[name] = Gradients(found[name].weights * masks[name], found[name].bias * masks[name])
    return found


def fine_tune(
    model: NnetModel, utterances: Sequence[Utterance], criterion: Criterion, schedule: Schedule, seed: int = 0
) -> NnetModel:
    """A trained copy of the model. ``seed`` decides the order of the utterances, their tempos and dropout."""
    if not utterances:
        return model
    rng = np.random.default_rng(seed)
    optimizers = _optimizers(model, schedule)
    model = model.with_layers({name: each.layer for name, each in optimizers.items()})
    sizes = {name: len(model.adaptable[name].weights) for name in _hidden_norms(model) if schedule.dropout}
    batches = list(_batches(utterances, schedule.passes, rng))
    for step, batch in enumerate(progress(batches, "fine-tuning")):
        perturbed = [_perturbed(model, each, schedule.jitter, rng) for each in batch]
        masks = {
            name: 1 + 2 * schedule.dropout * rng.uniform(-1, 1, size).astype(np.float32)
            for name, size in sizes.items()
        }
        gradients = _gradients(model, perturbed, criterion, masks, optimizers)
        rate_factor = min((step + 1) / _WARM_UP, 1) * (1 - step / len(batches))
        for name, optimizer in optimizers.items():
            optimizer.step(gradients[name], rate_factor)
    return model


def blended(start: NnetModel, end: NnetModel, share: float) -> NnetModel:
    """The model that lies a ``share`` of the way from ``start`` to one that was made from it."""
    layers = {}
    for name, old in start.adaptable.items():
        if share and (new := end.adaptable[name]) is not old:
            weights = old.weights + share * (new.weights - old.weights)
            layers[name] = replace(old, weights=weights, bias=old.bias + share * (new.bias - old.bias))
    return start.with_layers(layers)
