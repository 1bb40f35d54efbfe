"""Chooses by held-out word errors how far to adapt a model, if at all."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.decision import UNCHANGED, Menu, pick
from kaldi_ec.adapt.gmm.adapter import BOLD, CAUTIOUS, TRANSFORM, AdaptedGmm, GmmAdapter, Take
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.progress import progress

_BOLD_GAP = 0.25  # with more words unspoken, the bold recipe is not worth trying
_MENU = Menu(TRANSFORM.name, CAUTIOUS.name, BOLD.name)


class Adaptation(NamedTuple):
    adapted: AdaptedGmm | None  # None if the model is to stay as it is
    recipe: str
    wers: dict[str, float]  # held out, of each recipe and of the model unchanged
    reason: str
    folds: list[AdaptedGmm]  # the models whose held-out errors stand for those of ``adapted``


Judge = Callable[[AdaptedGmm, np.ndarray], np.ndarray]  # a model's errors in some takes, given by index


def choose_adaptation(
    adapter: GmmAdapter,
    takes: Sequence[Take],
    split: Split,
    judge: Judge,
    before: np.ndarray,
    is_one_speaker: bool,
) -> Adaptation:
    """``before`` has each take's errors today. One speaker's takes have no transform yet, and get one."""

    def start_from(taught: Sequence[Take]) -> AdaptedGmm:
        return adapter.transformed(taught) if is_one_speaker else AdaptedGmm(adapter.family.target)

    whole = start_from(takes)
    recipes = [TRANSFORM] * is_one_speaker + [adapter.as_free_as_needed(takes, whole)]
    recipes += [BOLD] * (split.coverage.gap < _BOLD_GAP)
    models: dict[str, list[AdaptedGmm]] = {recipe.name: [] for recipe in recipes}
    for _, rest in progress(split.folds, "held-out adaptation"):
        start = start_from(taught := [takes[at] for at in rest])
        for recipe in recipes:
            models[recipe.name].append(adapter.refined(taught, start, recipe))
    errors = {UNCHANGED: before[split.rows]} | {
        name: np.concatenate([judge(found, held) for found, (held, _) in zip(own, split.folds)])
        for name, own in models.items()
    }
    guard = Guard(split)
    name, reason = pick(errors, guard, _MENU)
    wers = {each: guard.wer(found) for each, found in errors.items()}
    if (chosen := next((each for each in recipes if each.name == name), None)) is None:
        return Adaptation(None, name, wers, reason, [])
    folds = models[recipes[0].name if split.is_stricter_than_use else name]
    return Adaptation(adapter.refined(takes, whole, chosen), name, wers, reason, folds)
