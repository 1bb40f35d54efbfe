"""Adapts a Gaussian model to transcribed speech: an fMLLR transform, the pool, and then MAP."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.decision import Menu
from kaldi_ec.adapt.gmm.estimates import MapPrior, map_estimate
from kaldi_ec.adapt.gmm.pdf_kernel import PdfKernel, PriorVariances, Residuals
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.am.fmllr import SILENCE_WEIGHT, FmllrStats, PdfPosteriors
from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.data.utterance import Utterance, prompt_halves
from kaldi_ec.decoder.aligner import Aligner
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.frontend.pipeline import transform
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.heldout.coverage import Coverage

_TRANSFORM_PRIOR = 500.0  # frames that the identity counts for
_TRANSFORM_ITERATIONS = 8
_WIDER = 3.0  # the factor by which the prior's variances are widened at a time
_WITH_POOL = 0.3  # of the prior's variances: the pool's eigenvoices explain the rest
_BOLD_GAP = 0.25  # with a greater share of words unspoken, the bold recipe is not worth trying


class Recipe(NamedTuple):
    name: str
    passes: int  # of alignment and MAP
    prior: MapPrior


CAUTIOUS = Recipe("cautious", 1, MapPrior(PriorVariances(0.02, 0.02, 0.02, 0.03)))
TRANSFORM = CAUTIOUS._replace(name="transform", passes=0)
# Sharper Gaussians win at the cost of the others, which is harmless only if every word was spoken.
BOLD = Recipe("bold", 3, MapPrior(PriorVariances(0.02, 0.1, 0.1, 0.1), variance_frames=50, weight_frames=4))


class AdaptedGmm(NamedTuple):
    model: GmmModel  # without feature weights
    transform: np.ndarray | None = None
    pool_weight: float = 0.0

    def features(self, plain: np.ndarray) -> np.ndarray:
        return plain if self.transform is None else transform(plain, self.transform)


class AlignedFrames(NamedTuple):
    features: np.ndarray  # before any transform
    pdfs: np.ndarray


class GmmAdapter:
    """The ``Adapter`` of Gaussian models."""

    menu = Menu(TRANSFORM.name, CAUTIOUS.name, BOLD.name)

    def __init__(self, family: GmmFamily, lang: Lang, hmms: Hmms) -> None:
        self.family = family
        self.kernel = PdfKernel(family.target, lang)
        self._pool: Pool | None = None
        self._is_one_speaker = True
        self._aligner = Aligner(lang, hmms, family.adapted)
        self._identity = FmllrStats(family.target.mixtures)
        self._identity.add_prior(_TRANSFORM_PRIOR)
        self._first_alignments: dict[int, tuple[Utterance, AlignedFrames]] = {}
        # Frames of noise phones hold coughs and unknown words, and teach nothing.
        pause = lang.bases.get(lang.optional_silence or 0)
        noises = [phone for phone in lang.silence if lang.bases[phone] != pause]
        self._is_noise = np.isin(family.adapted.transitions.phone, noises)

    def using(self, pool: Pool | None, is_one_speaker: bool = True) -> "GmmAdapter":
        """A copy with ``pool`` as prior. Several speakers' features come transformed, and get no fMLLR."""
        other = copy.copy(self)
        other._pool = pool
        other._is_one_speaker = is_one_speaker
        other._first_alignments = {}
        return other

    def align(self, utterances: Sequence[Utterance], by: AdaptedGmm) -> Iterator[AlignedFrames]:
        """An utterance that cannot be aligned has no frames."""
        aligner = self._aligner.with_model(by.model)
        for each in utterances:
            tids = aligner(each.utt, by.features(each.features), each.alignable).tids
            kept = np.flatnonzero(~self._is_noise[tids])
            yield AlignedFrames(each.features[kept], by.model.transitions.pdf[tids[kept]])

    def _frames(self, utterances: Sequence[Utterance], by: AdaptedGmm) -> AlignedFrames:
        return AlignedFrames(*map(np.concatenate, zip(*self.align(utterances, by))))

    def _first_frames(self, utterances: Sequence[Utterance]) -> AlignedFrames:
        """Aligned by the unadapted model. That is the same in every fold, so the alignments are kept."""
        known = self._first_alignments
        new = [each for each in utterances if id(each) not in known]
        for each, frames in zip(new, self.align(new, AdaptedGmm(self.family.unadapted))):
            known[id(each)] = each, frames
        return AlignedFrames(*map(np.concatenate, zip(*(known[id(each)][1] for each in utterances))))

    def statistics(self, utterances: Sequence[Utterance], by: AdaptedGmm) -> GaussianStats:
        features, pdfs = self._frames(utterances, by)
        return GaussianStats.gather(by.model.mixtures, by.features(features), pdfs)

    def start(self, utterances: Sequence[Utterance]) -> AdaptedGmm:
        """A speaker's fMLLR transform in two passes, with eigenvoice adaptation if there is a pool."""
        plain = AdaptedGmm(self.family.target)
        if not utterances or not self._is_one_speaker:
            return plain
        first = self._fmllr_pass(plain, AdaptedGmm(self.family.unadapted), self._first_frames(utterances))
        return self._fmllr_pass(first, first, self._frames(utterances, first))

    def _fmllr_pass(self, so_far: AdaptedGmm, aligned_by: AdaptedGmm, frames: AlignedFrames) -> AdaptedGmm:
        features, pdfs = frames
        weights = np.where(self.kernel.is_silence[pdfs], SILENCE_WEIGHT, 1.0)
        occupancy = PdfPosteriors(np.arange(len(pdfs)), pdfs, weights)
        stats = FmllrStats(so_far.model.mixtures)
        stats.add(features, occupancy, aligned_by.model.mixtures, aligned_by.features(features))
        stats.add_stats(self._identity)
        found = so_far._replace(transform=stats.estimate(so_far.transform, _TRANSFORM_ITERATIONS))
        if self._pool is None or not len(pdfs):
            return found
        target = self.family.target
        own = GaussianStats.gather(found.model.mixtures, found.features(features), pdfs)
        mixtures, weight = self._pool.adapt(target.mixtures, own, self.kernel, self.cautious.prior.variances)
        return AdaptedGmm(replace(target, mixtures=mixtures), found.transform, weight)

    @property
    def cautious(self) -> Recipe:
        share = 1.0 if self._pool is None else _WITH_POOL
        return CAUTIOUS._replace(prior=MapPrior(CAUTIOUS.prior.variances.times(share)))

    def _widened(self, start: AdaptedGmm, utterances: Sequence[Utterance]) -> Recipe:
        """``cautious``, with a wider prior for as long as that makes other prompts likelier.

        An accent moves sounds a little, and a speaker who swaps or drops them moves some a long way.
        """
        if not (halves := [self.statistics(half, start) for half in prompt_halves(utterances)]):
            return self.cautious
        mixtures = start.model.mixtures
        precisions = mixtures.inv_vars * ~self.kernel.is_silence[mixtures.pdf, None]

        def likelihood_gain(variances: PriorVariances) -> float:
            total = 0.0
            for training, (frames, first, _) in (halves, halves[::-1]):
                if training.frames.any():
                    shifts = Residuals(mixtures, training, self.kernel, variances).shifts()
                    residuals = first - frames[:, None] * (mixtures.means + shifts / 2)
                    total += np.sum(precisions * shifts * residuals)
            return total

        variances = self.cautious.prior.variances
        best = likelihood_gain(variances)
        while variances.gaussian < BOLD.prior.variances.gaussian / 2:
            wider = variances.times(_WIDER)._replace(linear=CAUTIOUS.prior.variances.linear)
            if (gain := likelihood_gain(wider)) <= best:
                break
            best = gain
            variances = wider
        return CAUTIOUS._replace(prior=MapPrior(variances))

    def recipes(self, start: AdaptedGmm, utterances: Sequence[Utterance], coverage: Coverage) -> list[Recipe]:
        found = [TRANSFORM] if self._is_one_speaker else []
        found.append(self._widened(start, utterances))
        return [*found, BOLD] if coverage.gap < _BOLD_GAP else found

    def usual_recipe(self, start: AdaptedGmm, utterances: Sequence[Utterance], coverage: Coverage) -> Recipe:
        return BOLD if coverage.is_complete else self._widened(start, utterances)

    def estimated(self, stats: GaussianStats, start: AdaptedGmm, recipe: Recipe) -> AdaptedGmm:
        """The MAP estimate from ``start``."""
        if not stats.frames.any():
            return start
        mixtures = map_estimate(start.model.mixtures, stats, self.kernel, recipe.prior)
        return start._replace(model=replace(start.model, mixtures=mixtures))

    def adapted(self, start: AdaptedGmm, utterances: Sequence[Utterance], recipe: Recipe) -> AdaptedGmm:
        """Each pass of MAP aligns with the last one's result."""
        found = start
        for _ in range(recipe.passes if utterances else 0):
            found = self.estimated(self.statistics(utterances, found), start, recipe)
        return found

    def for_use(self, start: AdaptedGmm, utterances: Sequence[Utterance], recipe: Recipe) -> AdaptedGmm:
        return self.adapted(start, utterances, recipe)

    def pool_weight(self, model: AdaptedGmm) -> float | None:
        return None if self._pool is None else round(model.pool_weight, 2)

    def pool_statistics(self, utterances: Sequence[Utterance]) -> GaussianStats:
        """What one speaker adds to a pool."""
        stats = self.statistics(utterances, self.using(None).start(utterances))
        return GaussianStats(stats.frames, stats.first.astype(np.float32), np.zeros(0))
