"""Adapts a network to transcribed speech: finds bad recordings, leans on a pool, and fine-tunes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kaldi_ec.adapt.decision import Menu
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.adapt.nnet.trainer import Schedule, blended, fine_tune
from kaldi_ec.adapt.screening import FEWEST, UNALIGNABLE, UNLIKE
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.utterance import Utterance, prompt_halves
from kaldi_ec.heldout.coverage import Coverage
from kaldi_ec.threads import on_own_cores

_STEP_FACTORS = (3, 9)
_CLEARLY_LESS = 0.9  # the share of the held-out loss that larger steps may leave
_UNDERFIT = 0.12  # the share of its loss that training speech keeps when the steps are too small
_POOL_WEIGHTS = (0.0, 0.5, 1.0)
_LONGEST = 6000  # frames of one utterance
_MISFIT = 0.22  # the loss for each output frame that an utterance may have beyond its speaker's median


@dataclass(frozen=True)
class NnetAdapter:
    """The ``Adapter`` of networks. ``schedules`` go from the safest to the usual one."""

    model: NnetModel
    criterion: Criterion
    schedules: Sequence[Schedule]
    tries_all: bool = False  # even where the safer schedules are unlikely to be needed
    weight_of_pool: float | None = None

    @property
    def menu(self) -> Menu:
        safest = self.schedules[0].name
        usual = self.schedules[-1].name
        return Menu(safest, usual, if_all_spoken=usual, if_mostly_wrong=safest)

    def _loss(self, model: NnetModel, utterance: Utterance) -> float:
        """NaN if the transcript cannot be said in the time."""
        found = self.criterion(utterance.alignable, model.outputs(utterance.features))
        return np.nan if found is None else found[0]

    def loss(self, model: NnetModel, utterances: Sequence[Utterance]) -> float:
        return sum(on_own_cores(partial(self._loss, model), utterances))

    def misfits(self, utterances: Sequence[Utterance]) -> dict[str, str]:
        """Those of one speaker's utterances that do not fit their transcripts, each with the reason."""
        faults = {}
        losses = {}
        for each in utterances:
            if len(each.features) > _LONGEST:
                faults[each.utt] = f"longer than {_LONGEST} frames, so cut it up"
            elif not each.alignable or np.isnan(loss := self._loss(self.model, each)):
                faults[each.utt] = UNALIGNABLE
            else:
                losses[each.utt] = loss * self.model.subsampling / len(each.features)
        limit = np.median(list(losses.values())) + _MISFIT if len(losses) >= FEWEST else np.inf
        return faults | {utt: UNLIKE for utt, loss in losses.items() if loss > limit}

    def leaning_on(self, pooled: NnetModel, utterances: Sequence[Utterance]) -> "NnetAdapter":
        """One that starts from as far towards the pool's network as fits a speaker's utterances."""
        models = [blended(self.model, pooled, weight) for weight in _POOL_WEIGHTS]
        losses = [np.nansum([self._loss(model, each) for each in utterances]) for model in models]
        best = int(np.argmin(losses))
        return replace(self, model=models[best], weight_of_pool=_POOL_WEIGHTS[best])

    def start(self, utterances: Sequence[Utterance]) -> NnetModel:
        return self.model

    def recipes(
        self, start: NnetModel, utterances: Sequence[Utterance], coverage: Coverage
    ) -> list[Schedule]:
        """The safer ones are only worth their time on a small vocabulary, where a network can learn words."""
        is_small = coverage.has_few_words or coverage.is_complete
        safer = self.schedules[:-1] if is_small or self.tries_all else []
        usual = self.usual_recipe(start, utterances, coverage)
        return [*safer, self._with_steps_to_suit(start, utterances, usual)]

    def _with_steps_to_suit(
        self, start: NnetModel, utterances: Sequence[Utterance], usual: Schedule
    ) -> Schedule:
        """The steps grow while they are too small to learn one half of the prompts, if the other half gains.

        An accent moves sounds a little, and a speaker who swaps or drops them moves some a long way.
        """
        if not (halves := prompt_halves(utterances)):
            return usual
        training, held_out = halves
        untrained = self.loss(start, training)
        best = usual
        model = self.adapted(start, training, best)
        for factor in _STEP_FACTORS:
            if not self.loss(model, training) > _UNDERFIT * untrained:
                break
            bolder = self.adapted(start, training, usual.times(factor))
            if not self.loss(bolder, held_out) < _CLEARLY_LESS * self.loss(model, held_out):
                break
            best = usual.times(factor)
            model = bolder
        return best

    def usual_recipe(self, start: NnetModel, utterances: Sequence[Utterance], coverage: Coverage) -> Schedule:
        return self.schedules[-1].suited_to(utterances)

    def adapted(self, start: NnetModel, utterances: Sequence[Utterance], recipe: Schedule) -> NnetModel:
        return fine_tune(start, utterances, self.criterion, recipe)

    def for_use(self, start: NnetModel, utterances: Sequence[Utterance], recipe: Schedule) -> NnetModel:
        """Matrices are the mean of two runs, which keeps what both learn and evens out their noise."""
        if not recipe.matrices:
            return self.adapted(start, utterances, recipe)
        first, second = on_own_cores(partial(fine_tune, start, utterances, self.criterion, recipe), (0, 1))
        return blended(first, second, 0.5)

    def pool_weight(self, model: NnetModel) -> float | None:
        return self.weight_of_pool
