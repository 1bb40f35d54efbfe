"""Which recipe of adaptation to take, if any, given each one's held-out errors."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.heldout.guard import Guard

UNCHANGED = "unchanged"
_HELPS = "it clearly helps"
_SURE = 0.05  # the guard's level for a check that is unfair to adapting
_HARMS = "adapting makes more errors on held-out speech"
_FEWEST_PROMPTS = 5  # with fewer, wrong transcripts may pass for unclear speech


class Menu(NamedTuple):
    """The names of the recipes to take when held-out speech cannot tell them apart."""

    safest: str
    usual: str
    if_all_spoken: str  # when the speech has every word of the grammar
    if_mostly_wrong: str | None = None  # needs no proof on an open vocabulary, however few words were spoken


class Choice(NamedTuple):
    recipe: str  # its name, or ``UNCHANGED``
    reason: str
    is_proven: bool = False  # it gains by more than chance


def _without_proof(errors: dict[str, np.ndarray], guard: Guard, menu: Menu) -> Choice | None:
    """For a speaker whose words are mostly wrong, who has little to lose and nearly always gains.

    That is not known of many takes of a few prompts.
    """
    split = guard.split
    name = menu.if_mostly_wrong
    if name not in errors or not split.coverage.is_open:
        return None
    prompts = len({each.words for each in split.items})
    if prompts < _FEWEST_PROMPTS or 2 * prompts <= len(split.items):
        return None
    if guard.accepts(errors[name], errors[UNCHANGED]):
        return Choice(UNCHANGED, _HARMS)
    return Choice(name, "most words were wrong, and held-out speech does not speak against it")


def pick(errors: dict[str, np.ndarray], guard: Guard, menu: Menu, is_mostly_wrong: bool) -> Choice:
    """Ten sentences can seldom prove a gain, so where adapting is usually safe it stands until refuted.

    ``is_mostly_wrong`` is of the unchanged model's words.
    """
    split = guard.split
    before = errors[UNCHANGED]
    if len(split.items) < 2:
        return Choice(UNCHANGED, "one utterance cannot be both learned from and checked, so record some more")
    best = min((name for name in errors if name != UNCHANGED), key=lambda name: guard.total(errors[name]))
    if len(split.rounds) > 1 or split.coverage.has_few_words:
        if guard.accepts(before, errors[best]):
            return Choice(best, f"{_HELPS}, unspoken words too", is_proven=True)
        if is_mostly_wrong and (choice := _without_proof(errors, guard, menu)):
            return choice
        reason = "too few of the grammar's words were spoken to show that it is safe for the others"
        return Choice(UNCHANGED, reason)
    if split.is_stricter_than_use:
        # Only the safest recipe treats a word that it lacks like those that it has.
        if guard.accepts(errors.get(menu.safest, errors[best]), before, _SURE):
            return Choice(UNCHANGED, _HARMS)
        reason = "every word was spoken, but too seldom for held-out figures to show what that gains"
        return Choice(menu.if_all_spoken, reason)
    usual = menu.if_all_spoken if split.coverage.is_complete else menu.usual
    name = best if guard.accepts(errors[usual], errors[best]) else usual
    if guard.accepts(errors[name], before):
        return Choice(UNCHANGED, _HARMS)
    if guard.accepts(before, errors[name]):
        return Choice(name, _HELPS, is_proven=True)
    return Choice(name, "held-out speech does not speak against it")
