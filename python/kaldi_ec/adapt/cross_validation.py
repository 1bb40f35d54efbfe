"""Chooses by held-out errors how far to adapt a model, if at all. It serves every kind of model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from kaldi_ec.adapt.decision import UNCHANGED, Menu, pick
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.heldout.coverage import Coverage
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.threads import on_own_cores, own_cores

Model = TypeVar("Model")

# From this WER on, phone errors decide. Word errors hardly move when most words are wrong.
_MOSTLY_WRONG = 60.0


class Errors(NamedTuple):
    """Those of one utterance's lattice."""

    words: float
    phones: float  # in the pronunciations of its words


class Adapter(Protocol[Model]):
    """The back end that adapts one kind of model. A recipe is a way of adapting, and has a ``name``."""

    @property
    def menu(self) -> Menu:
        """Which recipe to take when held-out speech cannot tell them apart."""

    def start(self, utterances: Sequence[Utterance]) -> Model:
        """The model that every recipe starts from."""

    def recipes(self, start: Model, utterances: Sequence[Utterance], coverage: Coverage) -> list[Any]:
        """Those that are worth trying, the safest first."""

    def usual_recipe(self, start: Model, utterances: Sequence[Utterance], coverage: Coverage) -> Any:
        """The one that is likeliest to be chosen, for when there is no time to try them."""

    def adapted(self, start: Model, utterances: Sequence[Utterance], recipe: Any) -> Model:
        """``start`` after learning from the utterances."""

    def for_use(self, start: Model, utterances: Sequence[Utterance], recipe: Any) -> Model:
        """As ``adapted``, for the model that is kept, which may be worth more time than a fold's."""

    def pool_weight(self, model: Model) -> float | None:
        """How much of what a pool taught is in an adapted model; None without a pool."""


@dataclass(frozen=True)
class CvResult(Generic[Model]):
    """The outcome of cross-validation. If the model is to stay as it is, ``model`` is None."""

    model: Model | None
    recipe: str
    reason: str
    wers: dict[str, float]  # held out, of each recipe and of the model unchanged
    fold_models: list[Model]  # whose held-out errors stand for those of ``model``; none without it
    lattices: list[Lattice]  # for each row of the split: by those, or else by the unchanged model
    is_proven: bool = False  # ``model`` gains by more than chance


def cross_validate(
    adapter: Adapter[Model],
    utterances: Sequence[Utterance],
    split: Split,
    baseline: Sequence[Lattice],
    decode: Callable[[Model, Sequence[Utterance]], list[Lattice]],
    errors_of: Callable[[Utterance, Lattice], Errors],
) -> CvResult[Model]:
    """Tries each recipe on every fold, and adapts to all the utterances by the one that is chosen.

    ``baseline`` has each utterance's lattice by the unchanged model.
    """
    start = adapter.start(utterances)
    recipes = {each.name: each for each in adapter.recipes(start, utterances, split.coverage)}
    starts = [adapter.start([utterances[at] for at in rest]) for _, rest in split.folds]

    def tried(task: tuple[str, int | None]) -> tuple[Model, list[Lattice]]:
        """By a recipe, on one fold or with none on all the utterances."""
        name, fold = task
        if fold is None:
            return adapter.for_use(start, utterances, recipes[name]), []
        held, rest = split.folds[fold]
        model = adapter.adapted(starts[fold], [utterances[at] for at in rest], recipes[name])
        return model, decode(model, [utterances[at] for at in held])

    tasks: list[tuple[str, int | None]] = [(name, fold) for name in recipes for fold in range(len(starts))]
    if len(tasks) % own_cores():  # a core would be idle, so it adapts by the likeliest recipe meanwhile
        tasks.insert(0, (list(recipes)[-1], None))
    found = dict(zip(tasks, on_own_cores(tried, tasks)))
    lattices = {UNCHANGED: [baseline[at] for at in split.rows]}
    for name in recipes:
        lattices[name] = [each for fold in range(len(starts)) for each in found[name, fold][1]]
    word_errors = {}
    phone_errors = {}
    for name, own in lattices.items():
        rows = [errors_of(utterances[at], lattice) for at, lattice in zip(split.rows, own)]
        word_errors[name], phone_errors[name] = np.reshape(rows, (-1, 2)).T
    guard = Guard(split)
    wers = {name: guard.wer(own) for name, own in word_errors.items()}
    by_phones = min(wers.values()) >= _MOSTLY_WRONG
    errors = phone_errors if by_phones else word_errors
    chosen, reason, is_proven = pick(errors, guard, adapter.menu, wers[UNCHANGED] >= _MOSTLY_WRONG)
    if by_phones and len(split.items) > 1:
        reason += ", by phone errors"
    if chosen == UNCHANGED:
        return CvResult(None, chosen, reason, wers, [], lattices[UNCHANGED])
    # Where holding out takes a word away altogether, only the safest recipe's figures are fair.
    judged = next(iter(recipes)) if split.is_stricter_than_use else chosen
    model, _ = found.get((chosen, None)) or tried((chosen, None))
    fold_models = [found[judged, fold][0] for fold in range(len(starts))]
    return CvResult(model, chosen, reason, wers, fold_models, lattices[judged], is_proven)
