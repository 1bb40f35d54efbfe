"""Adapts a network to transcribed speech: finds bad recordings, leans on a pool, and fine-tunes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_ec.adapt.decision import Menu
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.adapt.nnet.trainer import Schedule, blended, fine_tune
from kaldi_ec.adapt.screening import FEWEST, UNALIGNABLE, UNLIKE
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.utterance import Utterance, prompt_halves
from kaldi_ec.heldout.coverage import Coverage

_STEP_FACTORS = (1, 3, 9)
_POOL_WEIGHTS = (0.0, 0.5, 1.0)
_LONGEST = 6000  # frames of one utterance
_MISFIT = 0.22  # the loss for each output frame that an utterance may have beyond its speaker's median


@dataclass(frozen=True)
class NnetAdapter:
    """The ``Adapter`` of networks. ``schedules`` go from the safest to the usual one."""

    model: NnetModel
    criterion: Criterion
    schedules: Sequence[Schedule]
    weight_of_pool: float | None = None

    @property
    def menu(self) -> Menu:
        return Menu(self.schedules[0].name, self.schedules[-1].name, self.schedules[-1].name)

    def _loss(self, model: NnetModel, utterance: Utterance) -> float:
        """NaN if the transcript cannot be said in the time."""
        found = self.criterion(utterance.alignable, model.outputs(utterance.features))
        return np.nan if found is None else found[0]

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
        """The last one's steps grow for as long as each half of the prompts makes the other likelier.

        An accent moves sounds a little, and a speaker who swaps or drops them moves some a long way.
        """
        halves = prompt_halves(utterances)
        best = self.schedules[-1]
        least = np.inf
        for factor in _STEP_FACTORS if halves else ():
            tried = self.schedules[-1].times(factor)
            loss = 0.0
            for training, held_out in (halves, halves[::-1]):
                model = self.adapted(start, training, tried)
                loss += sum(self._loss(model, each) for each in held_out)
            if not loss < least:
                break
            best = tried
            least = loss
        return [*self.schedules[:-1], best]

    def usual_recipe(self, start: NnetModel, utterances: Sequence[Utterance], coverage: Coverage) -> Schedule:
        return self.schedules[-1]

    def adapted(self, start: NnetModel, utterances: Sequence[Utterance], recipe: Schedule) -> NnetModel:
        return fine_tune(start, utterances, self.criterion, recipe)

    def pool_weight(self, model: NnetModel) -> float | None:
        return self.weight_of_pool
