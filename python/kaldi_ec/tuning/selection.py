"""Model selection: the method, its settings and its weights, all judged on held-out data."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from kaldi_ec.confusion.model import Policy
from kaldi_ec.confusion.settings import Settings, check_range
from kaldi_ec.scoring.significance import is_better
from kaldi_ec.tuning.held_out import HeldOut, Outcome

log = logging.getLogger(__name__)

_STIFFNESSES = (0.3, 0.6, 1.0, 2.0, 4.0, 8.0, 16.0)
_DOUBTS = (0.02, 0.1, 0.3)
_LEVEL = 0.05  # another method replaces the context model only if it is significantly better


def most_likely(held_out: HeldOut, settings: Settings, has_pool: bool) -> Settings:
    """Walk each grid from its default for as long as the held-out phones get likelier."""
    cost = cache(held_out.cost)
    for name, grid in (("stiffness", _STIFFNESSES), ("doubt", _DOUBTS))[: 1 + has_pool]:
        at = grid.index(getattr(settings, name))
        for onward in (grid[at + 1 :], grid[:at][::-1]):
            for value in onward:
                changes: dict[str, Any] = {name: value}
                if cost(candidate := replace(settings, **changes)) >= cost(settings) - 1.0:
                    break
                settings = candidate
            if getattr(settings, name) != grid[at]:
                break
    return settings


def choose_policy(
    held_out: HeldOut,
    settings: Settings,
    methods: Sequence[str],
    pool: Policy | None,
    lm_weight: float | None,
) -> tuple[Policy, dict[str, Any]]:
    """The first of ``methods`` unless another is clearly better, and what held-out data says of it."""
    if lm_weight is not None:
        check_range("lm_weight", lm_weight, 0.01, 1000)
    from_pool = pool.first_pass if pool else None

    @cache
    def alone(method: str) -> Outcome:
        return held_out.alone(replace(settings, method=method))

    @cache
    def combined(method: str) -> Outcome:
        return held_out.combined(replace(settings, method=method), from_pool, lm_weight)

    # A combination can only reorder the first pass. For a speaker whose words are often not in those
    # lattices at all, the phones alone do better.
    has_first_pass, chosen = held_out.inputs.first_pass is not None, methods[0]
    prefer_alone = has_first_pass and is_better(alone(chosen).errors, combined(chosen).errors, _LEVEL)
    judge = combined if has_first_pass and not prefer_alone else alone
    report: dict[str, Any] = {}
    if methods[1:]:
        best, why = (
            min(methods, key=lambda name: judge(name).errors.sum()),
            "no method has fewer held-out errors",
        )
        if is_better(judge(best).errors, judge(chosen).errors, _LEVEL):
            chosen = best
        elif best != chosen:
            why = f"the lead of {best} could be chance"
        report = {
            "methods": {name: judge(name).summary()["wer_after"] for name in methods},
            "picked": f"{chosen}: {why}",
        }
        log.info(
            "Held-out WER: %s", ", ".join(f"{name} {rate:.1f}" for name, rate in report["methods"].items())
        )
        log.info("Picked %s (stiffness %g): %s", chosen, settings.stiffness, why)
    outcome = judge(chosen)
    if has_first_pass:
        outcome, from_pool = replace(outcome, baseline=combined(chosen).baseline), combined(chosen).weights
    _tell(outcome, has_first_pass)
    policy = Policy(replace(settings, method=chosen), alone(chosen).weights, from_pool, bool(prefer_alone))
    return policy, outcome.summary() | report


def _tell(outcome: Outcome, has_first_pass: bool) -> None:
    words, before, after, p_value = outcome.summary().values()
    if outcome.weights.changes_nothing:
        log.info(
            "Held-out data (%d words, WER %.1f) shows no gain, so decode will leave the first pass as it is",
            words,
            before,
        )
        return
    rival = "in the first pass" if has_first_pass else "without this training"
    log.info(
        "Held-out data (%d words) suggests WER %.1f, against %.1f %s (p = %.2g)",
        words,
        after,
        before,
        rival,
        p_value,
    )
    if has_first_pass and outcome.alone:
        log.info(
            "That is from the phones alone, which beat the combination. Such lattices have no alignments"
        )
