"""Chooses by held-out word errors how far to adapt a model, if at all."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.speaker.adapter import BOLD, CAUTIOUS, TRANSFORM, Adapted, Adapter, Take
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.progress import progress

UNCHANGED = "unchanged"
_BOLD_GAP = 0.25  # with more words unspoken, the bold recipe is not worth trying
_SURE = 0.05  # the guard's level for a check that is unfair to adapting
_HOPELESS = 90.0  # a held-out WER at which the transcripts cannot be trusted to be right


class Adaptation(NamedTuple):
    adapted: Adapted | None  # None if the model is to stay as it is
    recipe: str
    wers: dict[str, float]  # held out, of each recipe and of the model unchanged
    reason: str
    folds: list[Adapted]  # the models whose held-out errors stand for those of ``adapted``


Judge = Callable[[Adapted, np.ndarray], np.ndarray]  # a model's errors in some takes, given by index


def choose_adaptation(
    adapter: Adapter,
    takes: Sequence[Take],
    split: Split,
    judge: Judge,
    before: np.ndarray,
    is_one_speaker: bool,
) -> Adaptation:
    """``before`` has each take's errors today. One speaker's takes have no transform yet, and get one."""

    def start_from(taught: Sequence[Take]) -> Adapted:
        return adapter.transformed(taught) if is_one_speaker else Adapted(adapter.family.target)

    whole = start_from(takes)
    recipes = [TRANSFORM] * is_one_speaker + [adapter.as_free_as_needed(takes, whole)]
    recipes += [BOLD] * (split.coverage.gap < _BOLD_GAP)
    models: dict[str, list[Adapted]] = {recipe.name: [] for recipe in recipes}
    for _, rest in progress(split.folds, "held-out adaptation"):
        start = start_from(taught := [takes[at] for at in rest])
        for recipe in recipes:
            models[recipe.name].append(adapter.refined(taught, start, recipe))
    errors = {UNCHANGED: before[split.rows]} | {
        name: np.concatenate([judge(found, held) for found, (held, _) in zip(own, split.folds)])
        for name, own in models.items()
    }
    guard = Guard(split)
    name, reason = _pick(errors, guard)
    wers = {each: guard.wer(found) for each, found in errors.items()}
    if (chosen := next((each for each in recipes if each.name == name), None)) is None:
        return Adaptation(None, name, wers, reason, [])
    folds = models[recipes[0].name if split.is_stricter_than_use else name]
    return Adaptation(adapter.refined(takes, whole, chosen), name, wers, reason, folds)


def _pick(errors: dict[str, np.ndarray], guard: Guard) -> tuple[str, str]:
    """Ten sentences can seldom prove a gain, so where adapting is usually safe it stands until refuted."""
    split, before = guard.split, errors[UNCHANGED]
    if len(split.items) < 2:
        return UNCHANGED, "one utterance cannot be both learned from and checked, so record some more"
    best = min((name for name in errors if name != UNCHANGED), key=lambda name: guard.total(errors[name]))
    if min(guard.wer(errors[best]), guard.wer(before)) >= _HOPELESS:
        return (
            UNCHANGED,
            "almost no word is recognised, so check that the transcripts belong to the recordings",
        )
    if len(split.rounds) > 1 or split.coverage.is_thin:
        if guard.accepts(before, errors[best]):
            return best, "it clearly helps, unspoken words too"
        return UNCHANGED, "too few of the grammar's words were spoken to show that it is safe for the others"
    if split.is_stricter_than_use:
        # Only a transform treats a word that it lacks like those that it has.
        if guard.accepts(errors.get(TRANSFORM.name, errors[best]), before, _SURE):
            return UNCHANGED, "adapting makes more errors on held-out speech"
        return BOLD.name, "every word was spoken, but too seldom for held-out figures to show what that gains"
    usual = (BOLD if split.coverage.is_complete else CAUTIOUS).name
    name = best if guard.accepts(errors[usual], errors[best]) else usual
    if guard.accepts(errors[name], before):
        return UNCHANGED, "adapting makes more errors on held-out speech"
    return name, "it clearly helps" if guard.accepts(
        before, errors[name]
    ) else "held-out speech does not speak against it"
