"""Recognises one speaker's new speech with all that a profile has for them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.adapt.speaker.adapter import Take
from kaldi_ec.correct.hypotheses import Hypotheses
from kaldi_ec.formats.lattice import Lattice, empty_lattice
from kaldi_ec.frontend.pipeline import cmvn_stats
from kaldi_ec.personal.base import Ear, Fitted
from kaldi_ec.personal.gaussian.base import GaussianBase
from kaldi_ec.personal.gaussian.continuation import continued
from kaldi_ec.personal.network.difference import Retuning
from kaldi_ec.personal.profile import LM_WEIGHT, Profile, Variation
from kaldi_ec.personal.scaling import corrected, rescaled
from kaldi_ec.personal.sounds import PHONE_BEAMS
from kaldi_ec.search.minimum_risk import promote
from kaldi_ec.verify.features import moments
from kaldi_ec.verify.listener import Listener

_BATCH_FRAMES = 60_000  # adapted to together, and held in memory
# What stored CMVN statistics count for at most, so that another microphone soon outweighs them.
_OWN_FRAMES, _STRANGER_FRAMES = 1000.0, 100.0

Raw = tuple[str, np.ndarray]  # an utterance, and its features before CMVN


class TimedWord(NamedTuple):
    word: str
    start: int  # frames
    end: int
    confidence: float


class Transcription(NamedTuple):
    utt: str
    words: list[TimedWord]
    lattice: Lattice  # its best path at ``LM_WEIGHT`` has those words


def _batches(utterances: Iterable[Raw]) -> Iterator[list[Raw]]:
    batch, frames = [], 0
    for each in utterances:
        batch.append(each)
        if (frames := frames + len(each[1])) >= _BATCH_FRAMES:
            yield batch
            batch, frames = [], 0
    if batch:
        yield batch


class Scribe:
    """``unsupervised`` goes on adapting a Gaussian model to what it hears. The profile is not changed."""

    def __init__(self, profile: Profile, speaker: str | None, unsupervised: bool) -> None:
        self._profile, self._speaker, self._unsupervised = profile, speaker, unsupervised
        self._base = base = profile.base
        self._stack = profile.stack_of(speaker)
        self._change: Any = None
        self._cmvn = 0.0 if profile.cmvn is None else profile.cmvn * _STRANGER_FRAMES
        if (person := profile.people.get(speaker or "")) is not None:
            cmvn, self._change, variants = person.voiceprint()
            self._cmvn = cmvn * min(1.0, _OWN_FRAMES / cmvn[0, -1])
            if variants:
                self._stack = replace(
                    self._stack, variation=Variation(variants, base.phonology.graph(variants))
                )
        self._listener = Listener(profile.verifier, base.lang, base.hmms.transitions, base.subsampling)
        self._voice, self._edits = profile.verifier.voice(speaker or ""), None
        if (weights := self._stack.correction) is not None:
            self._word_costs = base.phonology.corrector.word_costs(weights)
            if weights.scale and profile.confusions:
                self._edits = profile.confusions().transducer(speaker)

    def __call__(self, utterances: Iterable[Raw]) -> Iterator[Transcription]:
        """In their order. One with no frames has no words."""
        for batch in _batches(utterances):
            found = {each.utt: each for each in self._batch([each for each in batch if len(each[1])])}
            yield from (found.get(utt, Transcription(utt, [], empty_lattice())) for utt, _ in batch)

    def _batch(self, batch: Sequence[Raw]) -> Iterator[Transcription]:
        if not batch:
            return
        base, stack, kind = self._base, self._stack, self._profile.verifier.front_end.kind
        batch = list(zip(dict(batch), base.extended([raw for _, raw in batch])))
        self._cmvn = cmvn = self._cmvn + np.sum([cmvn_stats(raw) for _, raw in batch], axis=0)
        takes = [Take(utt, (), base.features(raw, cmvn)) for utt, raw in batch]
        frames, seen = {utt: base.cepstra.frames(raw, kind) for utt, raw in batch}, self._voice.seen
        seen += np.sum([moments(each) for each in frames.values()], axis=0)
        for fitted, own in self._parts(takes):
            words = base.ear(fitted, stack.variation and stack.variation.graph)
            phones = None if self._edits is None else base.ear(fitted, self._profile.phone_graph, PHONE_BEAMS)
            for take in own:
                yield self._verified(take.utt, frames[take.utt], self._corrected(take, words(take), phones))

    def _parts(self, takes: Sequence[Take]) -> Iterator[tuple[Fitted, Sequence[Take]]]:
        """Each with the model to decode it with."""
        base, change, weights, pool = (
            self._base,
            self._change,
            self._stack.feature_weights,
            self._profile.common.pool,
        )
        if self._unsupervised and isinstance(base, GaussianBase) and not isinstance(pool, Retuning):
            own = change and change.applied(base.family.target)
            for adapted, part in continued(base, pool, own, self._stack, takes):
                yield base.scoring(adapted, weights), part
        else:
            yield base.fitted(change, weights) if change else base.unchanged(takes, weights), takes

    def _corrected(self, take: Take, lattice: Lattice, phones: Ear | None) -> Lattice:
        if (weights := self._stack.correction) is None or not len(lattice):
            return rescaled(lattice, self._stack.lm_weight)
        found, phonology = (
            Hypotheses(lattice, np.zeros(len(lattice)), from_first_pass=True),
            self._base.phonology,
        )
        if phones and self._edits:
            found = phonology.corrector.combined(phonology.heard(phones(take)), self._edits, lattice, weights)
        return corrected(found, weights, self._word_costs)

    def _verified(self, utt: str, frames: np.ndarray, lattice: Lattice) -> Transcription:
        if not len(lattice.tids):
            return Transcription(utt, [], empty_lattice())
        heard = self._listener.utterance(utt, frames, self._voice.seen, lattice)
        found, values = self._listener.judge(heard, lattice, self._voice)
        chosen = heard.nbest.words.index([self._base.lang.word_ids[word] for word in found.words])
        words = [
            TimedWord(word, start, end, value)
            for word, (start, end), value in zip(found.words, found.frames.tolist(), values.tolist())
        ]
        return Transcription(utt, words, promote(lattice, heard.nbest.arcs[chosen], [LM_WEIGHT]))
