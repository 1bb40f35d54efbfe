"""Lattice correction: penalties and a minimum-risk choice, and the error model where that adds to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.settings import Settings, Weights
from kaldi_ec.correct.hypotheses import Hypotheses
from kaldi_ec.correct.training.weights import FROM_DEFAULTS, FROM_POOL, Competitors, PriorWidths, WeightFitter
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.profile import CORRECTION, LM_WEIGHT, SpeakerPrior
from kaldi_ec.profile.scaling import corrected
from kaldi_ec.profile.steps.confusions import Confusions
from kaldi_ec.search.phone_lattice import PhoneLattice

_TRIAL_SCALE = 0.25  # the error model's weight in making the lists


class _Case(NamedTuple):
    words: tuple[int, ...]
    lattice: Lattice
    heard: PhoneLattice | None
    taught: Counts


def _rescore(
    base: Base, weights: Weights, speaker: tuple[Counts, Sequence[_Case]]
) -> list[tuple[Hypotheses, Competitors]]:
    (prior, cases), finder, found = speaker, base.phonology.finder, []
    estimator, transducers = Estimator(finder.inventory, [prior]), {}
    for words, lattice, heard, taught in cases:
        if id(taught) not in transducers:
            transducers[id(taught)] = estimator.transducer(Speaker(taught), Settings())
        paths = finder.combined(heard if len(lattice) else None, transducers[id(taught)], lattice, weights)
        found.append((paths, Competitors.of(paths if len(lattice) else None, words, weights, finder, None)))
    return found


def _rescored(
    trials: HeldOutDecodes, confusions: Confusions, weights: Weights
) -> list[tuple[Hypotheses, Competitors]]:
    speakers = []
    for name, own in trials.by_speaker.items():
        taught = [confusions.taught(rest, name) for _, rest in trials.split.folds]
        cases = [
            _Case(
                trials.rows[at].said.words,
                trials.lattices[at],
                confusions.heard[at],
                taught[trials.rows[at].fold],
            )
            for at in own
        ]
        speakers.append((confusions.prior(name), cases))
    return trials.joined(trials.crew.run("correcting lattices", _rescore, weights, speakers))


def try_correction(trials: HeldOutDecodes, confusions: Confusions, common: SpeakerPrior) -> Weights | None:
    finder, from_pool, plain = (
        trials.base.phonology.finder,
        common.stack.correction,
        Weights(lm_weight=trials.lm_weight),
    )
    fitter = WeightFitter(finder.inventory.phones, with_first_pass=True)
    listed_at = replace(from_pool or plain, scale=(from_pool or plain).scale or _TRIAL_SCALE)
    found, lists = zip(*_rescored(trials, confusions, listed_at))
    rivals = [replace(each, weight=weight) for each, weight in zip(lists, trials.split.weights.tolist())]
    kept = None

    def offer(anchor: Weights, spread: PriorWidths, is_vouched: bool, note: str) -> Weights | None:
        def fit(rows: np.ndarray) -> Weights:
            return replace(
                fitter.fit([rivals[at] for at in rows], anchor, spread, listed_at), minimum_risk=True
            )

        lattices = []
        for held, rest in trials.split.row_folds:
            costs = finder.word_costs(weights := fit(rest))
            lattices += [
                corrected(found[at] if weights.scale else unheard[at], weights, costs) for at in held
            ]
        return (
            fit(np.arange(len(rivals)))
            if trials.offer(CORRECTION, lattices, is_vouched, note, LM_WEIGHT)
            else None
        )

    # Without the error model, new speech needs no phone decode. So that has to earn its place apart.
    unheard = [
        Hypotheses(lattice, np.zeros(len(lattice)), from_first_pass=True) for lattice in trials.lattices
    ]
    anchor, spread = (from_pool, FROM_POOL) if from_pool else (plain, FROM_DEFAULTS)
    if from_pool or not common.vouches:
        note = "with the error model" if anchor.scale else "penalties and minimum risk"
        kept = offer(anchor, spread if anchor.scale else replace(spread, scale=0.0), common.vouches, note)
    if not (kept and kept.scale):
        kept = (
            offer(
                replace(anchor, scale=0.0),
                replace(spread, scale=FROM_DEFAULTS.scale),
                False,
                "with the error model",
            )
            or kept
        )
    return kept
