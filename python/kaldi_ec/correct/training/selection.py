"""Model selection: the method, its settings and its weights, all judged on held-out data."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from kaldi_ec.confusion.model import Policy
from kaldi_ec.confusion.settings import Settings, check_range
from kaldi_ec.correct.training.held_out import HeldOut, Outcome

log = logging.getLogger(__name__)

_PRIOR_STRENGTHS = (0.3, 0.6, 1.0, 2.0, 4.0, 8.0, 16.0)  # the grid of ``Settings.stiffness``
_DEFAULT_SHARES = (0.02, 0.1, 0.3)  # and of ``Settings.doubt``
_LEVEL = 0.05  # another method replaces the context model only if it is significantly better
_PRIOR_ONLY = 1e6  # a prior strength at which a speaker's counts change nothing
_MIN_EXPLAINED = 0.1
_UNEXPLAINED = (
    "The transcripts explain almost nothing of what was heard (%.0f%%), so expect no gain. Likely causes: "
    "the phones are of other utterances than their ids say; they are not separated by spaces, or are mixed "
    "with times or scores; the lexicon is for another language; or the alphabet is not IPA or ARPAbet, and "
    "needs more speech to be learned"
)
_NO_GAIN = (
    "Held-out data (%(words)d words, WER %(wer_before).1f) shows no gain, "
    "so decode will leave the first pass as it is"
)
_GAIN = (
    "Held-out data (%(words)d words) suggests WER %(wer_after).1f, "
    "against %(wer_before).1f %(against)s (p = %(p).2g)"
)


def most_likely(held_out: HeldOut, settings: Settings, has_pool: bool) -> Settings:
    """The smoothing settings under which the held-out phones are likeliest.

    Each grid is walked up from its default, or failing that down, while the log-likelihood gains over 1.
    """
    cost = held_out.cost
    grids: dict[str, tuple[float, ...]] = {"stiffness": _PRIOR_STRENGTHS}
    if has_pool:
        grids["doubt"] = _DEFAULT_SHARES
    for name, grid in grids.items():
        at = grid.index(getattr(settings, name))
        for onward in (grid[at + 1 :], grid[:at][::-1]):
            for value in onward:
                changes: dict[str, Any] = {name: value}
                candidate = replace(settings, **changes)
                if cost(candidate) >= cost(settings) - 1.0:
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
    """Choose the method and the weights of decoding, and report the held-out results.

    The first of ``methods`` is taken unless another is significantly better. ``pool`` is the prior's policy,
    if there is a prior. ``lm_weight`` fixes the first pass's LM weight, which is otherwise tuned.
    """
    if lm_weight is not None:
        check_range("lm_weight", lm_weight, 0.01, 1000)
    explained = held_out.explained(settings)
    if explained < _MIN_EXPLAINED:
        log.warning(_UNEXPLAINED, 100 * max(explained, 0))
    guard = held_out.guard
    from_pool = pool.first_pass if pool else None
    chosen = methods[0]
    baseline = None if held_out.training.first_pass is None else held_out.first_pass(from_pool, lm_weight)

    @cache
    def alone(method: str) -> Outcome:
        return held_out.alone(replace(settings, method=method))

    @cache
    def combined(method: str, may_vote: bool = True) -> Outcome:
        if baseline is None:
            return alone(method)
        return held_out.combined(replace(settings, method=method), from_pool, baseline, may_vote)

    # A combination can only reorder the first pass. For a speaker whose words are often not in those
    # lattices at all, the phones alone do better.
    errors_alone = alone(chosen).errors  # first, since the vote of the combination uses its lists
    prefer_alone = guard.accepts(combined(chosen).errors, errors_alone, _LEVEL)
    report: dict[str, Any] = {}
    candidates = held_out.promising(settings, methods)
    if candidates == [chosen] and len(methods) > 1:
        report = {"picked": f"{chosen}: no method predicts the held-out phones better"}
        log.info("Picked %s", report["picked"])
    elif len(candidates) > 1:
        # The vote takes a second search, and is left out while the methods are compared.
        errors = {
            name: (alone(name) if prefer_alone else combined(name, False)).errors for name in candidates
        }
        best = min(candidates, key=lambda name: guard.total(errors[name]))
        why = "no method has fewer held-out errors"
        if guard.accepts(errors[chosen], errors[best], _LEVEL):
            chosen = best
        elif best != chosen:
            why = f"the lead of {best} could be chance"
        rates = {name: guard.wer(errors[name]) for name in candidates}
        log.info("Held-out WER: %s", ", ".join(f"{name} {rate:.1f}" for name, rate in rates.items()))
        log.info("Picked %s: %s", chosen, why)
        report = {"methods": rates, "picked": f"{chosen}: {why}"}
    outcome = alone(chosen) if prefer_alone else combined(chosen)
    before = held_out.untrained_errors() if baseline is None else baseline.errors
    if (
        baseline is None
        and pool is not None
        and len(held_out.split.rounds) > 1
        and not guard.accepts(before, outcome.errors)
    ):
        log.warning("What these few words teach may harm the others, so decode will keep to the prior")
        rates = {"words": round(guard.words), "wer_before": guard.wer(before), "wer_after": guard.wer(before)}
        return replace(pool, settings=replace(pool.settings, stiffness=_PRIOR_ONLY)), rates
    summary = {
        "words": round(guard.words),
        "wer_before": guard.wer(before),
        "wer_after": guard.wer(outcome.errors),
        "p": float(f"{guard.p_value(before, outcome.errors):.2g}"),
    }
    if outcome is baseline:
        log.info(_NO_GAIN, summary)
    else:
        log.info(
            _GAIN, summary | {"against": "without this training" if baseline is None else "in the first pass"}
        )
    if prefer_alone:
        log.info(
            "That is from the phones alone, which beat the combination. Such lattices have no alignments"
        )
    first_pass = from_pool if baseline is None else combined(chosen).weights
    policy = Policy(replace(settings, method=chosen), alone(chosen).weights, first_pass, prefer_alone)
    return policy, summary | report
