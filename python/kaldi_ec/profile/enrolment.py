"""A speaker's own recordings of their commands, as evidence for a phrase and as the limit for rejection.

Each recording stands in for an impostor of the other commands. So the limit takes no speech from outside
the list, and one recording of each command will do.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.filler import Filler, FillerPath
from kaldi_ec.verify.templates import Sentence, Templates

# The graph cost of a DTW distance of 1. It is raised where the model has not learned to tell commands apart.
_DISTANCE_COSTS = (30.0, 100.0, 300.0)
_MISFIT_WEIGHT = 0.4  # of the filler's verdict, beside the distance
_MOST_TAKES = 5  # of each command
_FEWEST_COMMANDS = 3
_RIVALS = 5  # the nearest other commands that a recording is aligned to
_NEAR_IMPOSTORS = 0.1  # the limit follows this quantile of the impostors' mismatches
_MARGIN = 0.55  # and is this share of it, since a model is sure of the recordings that it learned from
_REPEATS = 0.9  # the limit lets this share of the repeated takes through
_NEW_TAKE = 1.6  # and new takes that are this much further off
_LEAST_MARGIN = 0.8  # as long as it stays within this share of the impostors' quantile
_LOWEST_LIMIT = 0.6  # however alike some commands are: a fifth of other single words come this near
_HIGHEST_LIMIT = 1.2  # however unlike each other the commands are
_UNRECORDED = 0.75  # a phrase with no recording counts as this share of an impostor's distance


class Settings(NamedTuple):
    limit: float  # of ``Enrolment.mismatch``
    distance_cost: float
    unrecorded_distance: float


class Enrolment(NamedTuple):
    templates: Templates
    misfits: Mapping[Sentence, float]  # the mean ``Filler.misfit`` of each command's own recordings
    settings: Settings

    def cost(self, distance: float | None) -> float:
        """The graph cost of a phrase at that distance from its recordings, or with none."""
        _, cost, unrecorded = self.settings
        return cost * (unrecorded if distance is None else distance)

    def mismatch(self, words: Sentence, distance: float, misfit: float) -> float:
        """One figure from the distance to a command's recordings, and the misfit beyond theirs."""
        return distance + _MISFIT_WEIGHT * max(misfit - self.misfits.get(words, 0.0), 0.0)


class _Recording(NamedTuple):
    utterance: Utterance
    scores: np.ndarray
    filler_path: FillerPath
    spoken: slice


class _Fit(NamedTuple):
    """How a recording fits one command."""

    words: Sentence
    cost: float  # of the alignment
    misfit: float
    distance: float | None  # None for its own command, if that has no other take


def _fits(base: Base, filler: Filler, templates: Templates, recording: _Recording, take: int) -> list[_Fit]:
    """To its own command, of which it is that ``take``, and then to the nearest ones that sound otherwise."""
    utterance, scores, filler_path, _ = recording
    template = templates.of_command[utterance.words][take]
    distances = {words: templates.distance(template, words) for words in templates.of_command}
    said = base.phones.spelled(utterance.words)
    others = [words for words in distances if base.phones.spelled(words) != said]
    fits = []
    for words in (utterance.words, *sorted(others, key=lambda words: distances[words] or 0.0)[:_RIVALS]):
        if len(path := base.aligner.of_scores(utterance.utt, scores, words)):
            cost = float(path.costs(base.config.adapted_lm_weight).sum())
            fits.append(_Fit(words, cost, filler.misfit(scores, path.tids, filler_path), distances[words]))
    return fits


def _enrolment(templates: Templates, fits: Sequence[Sequence[_Fit]]) -> Enrolment | None:
    """``fits`` has each recording's ``_fits``. None if none has a rival."""
    misfits = {
        words: float(np.mean([own.misfit for own, *_ in fits if own.words == words]))
        for words in templates.of_command
    }
    contests = [each for each in fits if each[1:]]
    if not contests:
        return None
    nearest = np.median([rival.distance or 0.0 for _, rival, *_ in contests])
    tried = [
        Enrolment(templates, misfits, Settings(0.0, each, float(_UNRECORDED * nearest)))
        for each in _DISTANCE_COSTS
    ]

    def best(enrolment: Enrolment, among: Sequence[_Fit]) -> _Fit:
        return min(among, key=lambda fit: fit.cost + enrolment.cost(fit.distance))

    chosen = min(tried, key=lambda each: sum(best(each, own) is not own[0] for own in contests))
    impostors = [best(chosen, rivals) for _, *rivals in contests]
    mismatches = [chosen.mismatch(each.words, each.distance or 0.0, each.misfit) for each in impostors]
    near_impostor = np.quantile(mismatches, _NEAR_IMPOSTORS)
    limit = max(_MARGIN * near_impostor, _LOWEST_LIMIT)
    if repeats := [chosen.mismatch(own.words, own.distance, own.misfit) for own, *_ in fits if own.distance]:
        far_repeat = np.quantile(repeats, _REPEATS)
        limit = max(limit, far_repeat, min(_NEW_TAKE * far_repeat, _LEAST_MARGIN * near_impostor))
    return chosen._replace(settings=chosen.settings._replace(limit=min(float(limit), _HIGHEST_LIMIT)))


def enrol(base: Base, model: SpeakerModel, utterances: Sequence[Utterance]) -> Enrolment | None:
    """From one speaker's recordings of commands. None if they are of too few commands to set a limit."""
    filler = Filler(base)
    score = model.scorer()
    takes: Counter[Sentence] = Counter()
    recordings = []
    take_numbers = []
    for each in utterances:
        if takes[each.words] >= _MOST_TAKES:
            continue
        scores = score(each.features)
        if len(path := base.aligner.of_scores(each.utt, scores, each.words)):
            filler_path = filler.path(scores)
            recordings.append(_Recording(each, scores, filler_path, filler.spoken(path.tids, filler_path)))
            take_numbers.append(takes[each.words])
            takes[each.words] += 1
    if len(takes) < _FEWEST_COMMANDS:
        return None
    templates = Templates.of([(each.utterance.words, each.scores[each.spoken]) for each in recordings])
    fits = [_fits(base, filler, templates, each, take) for each, take in zip(recordings, take_numbers)]
    return _enrolment(templates, fits)
