"""Adapts a Gaussian model to transcribed speech: a transform of the features, the pool, and then MAP."""

import copy
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.gmm.estimates import MapPrior, map_estimate
from kaldi_ec.adapt.gmm.pdf_kernel import PdfKernel, PriorVariances, Residuals
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.am.fmllr import SILENCE_WEIGHT, FmllrStats, Occupancy
from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.decoder.aligner import Aligner
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.frontend.pipeline import transform
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.progress import progress

_TRANSFORM_PRIOR = 500.0  # frames that the identity counts for
_TRANSFORM_ITERATIONS = 8
_WIDER = 3.0
_WITH_POOL = 0.3  # of the spreads: the pool's voices explain the rest


class Recipe(NamedTuple):
    name: str
    passes: int  # of alignment and MAP
    freedom: MapPrior


CAUTIOUS = Recipe("cautious", 1, MapPrior(PriorVariances(0.02, 0.02, 0.02, 0.03)))
TRANSFORM = CAUTIOUS._replace(name="transform", passes=0)
# Sharper Gaussians win at the cost of the others, which is harmless only if every word was spoken.
BOLD = Recipe("bold", 3, MapPrior(PriorVariances(0.02, 0.1, 0.1, 0.1), variance_frames=50, weight_frames=4))


class Take(NamedTuple):
    """A recording to learn from. In ``words``, the lang dir's OOV word stands for unknown ones."""

    utt: str
    words: Sequence[int]
    features: np.ndarray


class AdaptedGmm(NamedTuple):
    model: GmmModel  # without feature weights
    transform: np.ndarray | None = None
    pool_weight: float = 0.0

    def features(self, plain: np.ndarray) -> np.ndarray:
        return plain if self.transform is None else transform(plain, self.transform)


class Frames(NamedTuple):
    """Aligned speech, before any transform."""

    features: np.ndarray
    pdfs: np.ndarray


class GmmAdapter:
    def __init__(self, family: GmmFamily, lang: Lang, hmms: Hmms, pool: Pool | None = None) -> None:
        self.family, self.pool, self.kinship = family, pool, PdfKernel(family.target, lang)
        self._aligner = Aligner(lang, hmms, family.adapted)
        self._identity = FmllrStats(family.target.mixtures)
        self._first: dict[str, tuple[Take, Frames]] = {}
        self._identity.top_up(_TRANSFORM_PRIOR)
        # Frames of noise phones hold coughs and unknown words, and teach nothing.
        pause = lang.bases.get(lang.optional_silence or 0)
        noises = [phone for phone in lang.silence if lang.bases[phone] != pause]
        self._is_noise = np.isin(family.adapted.transitions.phone, noises)

    def align(self, takes: Sequence[Take], by: AdaptedGmm) -> Iterator[Frames]:
        """There are no frames for a take that cannot be aligned."""
        aligner = self._aligner.with_model(by.model)
        for utt, words, features in takes:
            tids = aligner(utt, by.features(features), words).tids
            kept = np.flatnonzero(~self._is_noise[tids])
            yield Frames(features[kept], by.model.transitions.pdf[tids[kept]])

    def _frames(self, takes: Sequence[Take], by: AdaptedGmm) -> Frames:
        return Frames(*map(np.concatenate, zip(*self.align(takes, by))))

    def _first_frames(self, takes: Sequence[Take]) -> Frames:
        """By the unadapted model, which is the same in every fold. The last call's takes are remembered."""
        known = {take.utt: self._first[take.utt] for take in takes if self._is_aligned(take)}
        new = [take for take in takes if take.utt not in known]
        aligned = self.align(new, AdaptedGmm(self.family.unadapted)) if new else ()
        self._first = known | {take.utt: (take, frames) for take, frames in zip(new, aligned)}
        return Frames(*map(np.concatenate, zip(*(self._first[take.utt][1] for take in takes))))

    def _is_aligned(self, take: Take) -> bool:
        return take.utt in self._first and self._first[take.utt][0] is take

    def statistics(self, takes: Sequence[Take], by: AdaptedGmm) -> GaussianStats:
        features, pdfs = self._frames(takes, by)
        return GaussianStats.gather(by.model.mixtures, by.features(features), pdfs)

    def transformed(self, takes: Sequence[Take]) -> AdaptedGmm:
        """A speaker's fMLLR transform, with the model leaning on the pool as far as that fits."""
        judge, base = AdaptedGmm(self.family.unadapted), self.family.target
        found = AdaptedGmm(base)
        for again in (False, True) if takes else ():
            features, pdfs = self._frames(takes, judge) if again else self._first_frames(takes)
            stats, weights = (
                FmllrStats(found.model.mixtures),
                np.where(self.kinship.is_silence[pdfs], SILENCE_WEIGHT, 1.0),
            )
            stats.add(
                features,
                Occupancy(np.arange(len(pdfs)), pdfs, weights),
                judge.model.mixtures,
                judge.features(features),
            )
            stats.absorb(self._identity)
            found = found._replace(transform=stats.estimate(found.transform, _TRANSFORM_ITERATIONS))
            if self.pool is not None and len(pdfs):
                shown = GaussianStats.gather(found.model.mixtures, found.features(features), pdfs)
                mixtures, weight = self.pool.lean(
                    base.mixtures, shown, self.kinship, self.cautious.freedom.spreads
                )
                found = AdaptedGmm(replace(base, mixtures=mixtures), found.transform, weight)
            judge = found
        return found

    @property
    def cautious(self) -> Recipe:
        spreads = CAUTIOUS.freedom.spreads
        return CAUTIOUS._replace(freedom=MapPrior(spreads.times(1.0 if self.pool is None else _WITH_POOL)))

    def as_free_as_needed(self, takes: Sequence[Take], start: AdaptedGmm) -> Recipe:
        """``cautious``, with wider spreads for as long as they make other prompts likelier.

        An accent moves sounds a little, and a speaker who swaps or drops them moves some a long way.
        """
        prompts, recipe = sorted({tuple(take.words) for take in takes}), self.cautious
        halves = [
            [take for take in takes if tuple(take.words) in half]
            for half in map(set, (prompts[::2], prompts[1::2]))
        ]
        if not all(halves):
            return recipe
        stats, mixtures = [self.statistics(half, start) for half in halves], start.model.mixtures
        weights = mixtures.inv_vars * ~self.kinship.is_silence[mixtures.pdf, None]

        def gain(spreads: PriorVariances) -> float:
            total = 0.0
            for taught, (frames, first, _) in (stats, stats[::-1]):
                shifts = (
                    Residuals(mixtures, taught, self.kinship, spreads).shifts()
                    if taught.frames.any()
                    else 0.0
                )
                total += np.sum(weights * shifts * (first - frames[:, None] * (mixtures.means + shifts / 2)))
            return total

        best = gain(spreads := recipe.freedom.spreads)
        while spreads.gaussian < BOLD.freedom.spreads.gaussian / 2:
            wider = spreads.times(_WIDER)._replace(linear=CAUTIOUS.freedom.spreads.linear)
            if (found := gain(wider)) <= best:
                break
            best, spreads = found, wider
        return recipe._replace(freedom=MapPrior(spreads))

    def estimated(self, stats: GaussianStats, start: AdaptedGmm, recipe: Recipe) -> AdaptedGmm:
        """MAP from ``start``."""
        if not stats.frames.any():
            return start
        mixtures = map_estimate(start.model.mixtures, stats, self.kinship, recipe.freedom)
        return start._replace(model=replace(start.model, mixtures=mixtures))

    def refined(self, takes: Sequence[Take], start: AdaptedGmm, recipe: Recipe) -> AdaptedGmm:
        """Each pass of MAP aligns with the last one's result."""
        found = start
        for _ in range(recipe.passes if takes else 0):
            found = self.estimated(self.statistics(takes, found), start, recipe)
        return found

    def leaning_on(self, pool: Pool | None) -> "GmmAdapter":
        other = copy.copy(self)
        other.pool = pool
        return other

    def contribution(self, takes: Sequence[Take]) -> GaussianStats:
        """What one speaker adds to a pool."""
        stats = self.statistics(takes, self.transformed(takes))
        return GaussianStats(stats.frames, stats.first.astype(np.float32), np.zeros(0))

    def learn_pool(self, speakers: Collection[Sequence[Take]]) -> Pool:
        found = [self.contribution(takes) for takes in progress(speakers, "learning the pool")]
        return Pool.learn(self.family.target.mixtures, found, self.kinship)
