"""Adapts a network to transcribed speech: finds bad takes, leans on a pool, and chooses a schedule."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.decision import UNCHANGED, Menu, pick
from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.gmm.screening import UNLIKE
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.adapt.nnet.trainer import POOL, Schedule, blended, fine_tune
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hclg import compile_hclg, compile_lg, word_graph
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.heldout.coverage import grammar_shares
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.progress import progress
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams

_BEAMS = Beams(beam=12.0, lattice_beam=3.0, max_active=2000, acwt=0.1)
_LM_WEIGHTS = range(9, 13)  # errors are their mean: the best one of so few words would be chance
_BOLDER = (1, 3, 9)
_POOL_WEIGHTS = (0.0, 0.5, 1.0)
_LARGEST_GRAMMAR, _TRIAL_WORDS = 300_000, 5000  # arcs; and the words that stand in for a larger one
_LONGEST = 6000  # frames of one take
_MISFIT, _FEWEST = 0.22, 3  # the loss for each frame beyond its speaker's median, and the takes for a median


class Tutored(NamedTuple):
    model: NnetModel | None  # None if it is to stay as it is
    recipe: str
    wers: dict[str, float]  # held out, of each schedule and of the model unchanged
    reason: str
    folds: list[NnetModel]  # whose held-out errors stand for those of ``model``


def is_too_large(lang: Lang) -> bool:
    """To compile only to judge a network."""
    return len(lang.grammar.arcs) > _LARGEST_GRAMMAR


def trial_graph(lang: Lang, hmms: Hmms, spoken: Iterable[int]) -> Fst:
    """The HCLG; or, for a large grammar, that of a unigram of its commonest words and those ``spoken``."""
    if not is_too_large(lang):
        return word_graph(lang, hmms)
    shares = grammar_shares(lang)
    words = {*np.argsort(-shares)[:_TRIAL_WORDS].tolist(), *(word for word in spoken if word > 0)}
    arcs = [(0, 0, word, word, -np.log(shares[word])) for word in words if shares[word]]
    return compile_hclg(
        compile_lg(lang.disambiguated_lexicon_fst, Fst.from_arcs(arcs, {0: 0.0})), lang.disambig, hmms
    )


class NnetAdapter:
    def __init__(self, model: NnetModel, lang: Lang, hmms: Hmms, decoder: Decoder) -> None:
        self.model, self._criterion, self._decoder = model, Criterion(lang, hmms, model), decoder

    def errors(
        self, model: NnetModel, takes: Sequence[Take], references: Sequence[Sequence[int]]
    ) -> np.ndarray:
        decoder, found = self._decoder.with_model(model), []
        for (utt, _, features), said in zip(takes, references):
            lattice = decoder.search(utt, features, _BEAMS)[0]
            heard = (lattice.words(best_path(lattice, lattice.costs(weight))) for weight in _LM_WEIGHTS)
            found.append(np.mean([count_errors(said, words).total for words in heard]))
        return np.array(found)

    def _loss(self, model: NnetModel, take: Take) -> float:
        judged = self._criterion(take.words, model.outputs(take.features)) if len(take.features) else None
        return np.nan if judged is None else judged[0]

    def faults(self, takes: Sequence[Take]) -> dict[str, str]:
        """Those of one speaker's takes that cannot be learned from, each with why, to follow "is"."""
        faults, misfits = {}, {}
        for take in takes:
            if len(take.features) > _LONGEST:
                faults[take.utt] = f"longer than {_LONGEST} frames, so cut it up"
            elif not take.words or np.isnan(loss := self._loss(self.model, take)):
                faults[take.utt] = "too short for its transcript, or that has no word of the lexicon"
            else:
                misfits[take.utt] = loss * self.model.subsampling / len(take.features)
        limit = np.median(list(misfits.values())) + _MISFIT if len(misfits) >= _FEWEST else np.inf
        for take in (take for take in takes if misfits.get(take.utt, -np.inf) > limit):
            # Impaired speech fits badly too, and teaches the most. But some of its words are recognised.
            if self.errors(self.model, [take], [take.words])[0] > 0.8 * len(take.words):
                faults[take.utt] = UNLIKE
        return faults

    def taught(self, start: NnetModel, takes: Sequence[Take], schedule: Schedule) -> NnetModel:
        return fine_tune(start, takes, self._criterion, schedule)

    def pooled(self, takes: Sequence[Take]) -> NnetModel:
        return self.taught(self.model, takes, POOL)

    def leaning(self, pooled: NnetModel, takes: Sequence[Take]) -> tuple[NnetModel, float]:
        """The model as far towards the pool's as fits a speaker's takes, and how far that is."""
        models = [blended(self.model, pooled, weight) for weight in _POOL_WEIGHTS]
        best = int(np.argmin([np.nansum([self._loss(model, take) for take in takes]) for model in models]))
        return models[best], _POOL_WEIGHTS[best]

    def _as_bold_as_needed(self, start: NnetModel, takes: Sequence[Take], schedule: Schedule) -> Schedule:
        """Steps grow for as long as that makes one half of the prompts likelier under the other half's model.

        An accent moves sounds a little, and a speaker who swaps or drops them moves some a long way.
        """
        prompts = sorted({tuple(take.words) for take in takes})
        halves = [
            [take for take in takes if tuple(take.words) in half]
            for half in map(set, (prompts[::2], prompts[1::2]))
        ]
        best, least = schedule, np.inf
        for tried in map(schedule.times, _BOLDER if all(halves) else ()):
            models = (self.taught(start, half, tried) for half in halves)
            losses = [self._loss(model, take) for model, other in zip(models, halves[::-1]) for take in other]
            if not np.sum(losses) < least:
                break
            best, least = tried, np.sum(losses)
        return best

    def tuned(
        self,
        start: NnetModel,
        takes: Sequence[Take],
        split: Split,
        judge: Callable[[NnetModel, np.ndarray], np.ndarray],
        before: np.ndarray,
        schedules: Sequence[Schedule],
    ) -> Tutored:
        """``judge`` gives a model's errors in some takes, given by index, and ``before`` those of today.

        ``schedules`` go from the safest to the usual one, whose steps may grow.
        """
        schedules = [*schedules[:-1], self._as_bold_as_needed(start, takes, schedules[-1])]
        models: dict[str, list[NnetModel]] = {each.name: [] for each in schedules}
        for _, rest in progress(split.folds, "held-out adaptation"):
            for schedule in schedules:
                models[schedule.name].append(self.taught(start, [takes[at] for at in rest], schedule))
        errors = {UNCHANGED: before[split.rows]} | {
            name: np.concatenate([judge(found, held) for found, (held, _) in zip(own, split.folds)])
            for name, own in models.items()
        }
        guard = Guard(split)
        name, reason = pick(errors, guard, Menu(schedules[0].name, schedules[-1].name, schedules[-1].name))
        wers = {each: guard.wer(own) for each, own in errors.items()}
        if (chosen := next((each for each in schedules if each.name == name), None)) is None:
            return Tutored(None, name, wers, reason, [])
        folds = models[schedules[0].name if split.is_stricter_than_use else name]
        return Tutored(self.taught(start, takes, chosen), name, wers, reason, folds)
