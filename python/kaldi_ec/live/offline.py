"""Recognises one speaker's new speech with all that a profile has for them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.decoder.online import by_pdf
from kaldi_ec.formats.lattice import empty_lattice
from kaldi_ec.frontend.pipeline import cmvn_stats
from kaldi_ec.live.self_training import continued
from kaldi_ec.profile.base import Fitted
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.pipeline import SpeakerPipeline, Transcription
from kaldi_ec.search.composition import Composition
from kaldi_ec.verify.features import moments

_BATCH_FRAMES = 60_000  # adapted to together, and held in memory

Raw = tuple[str, np.ndarray]  # an utterance, and its features before CMVN


def _batches(utterances: Iterable[Raw]) -> Iterator[list[Raw]]:
    batch, frames = [], 0
    for each in utterances:
        batch.append(each)
        if (frames := frames + len(each[1])) >= _BATCH_FRAMES:
            yield batch
            batch, frames = [], 0
    if batch:
        yield batch


class OfflineRecognizer:
    """``unsupervised`` goes on adapting a Gaussian model to what it hears. The profile is not changed."""

    def __init__(self, tailoring: SpeakerPipeline, unsupervised: bool) -> None:
        self._own, self._unsupervised = tailoring, unsupervised
        self._cmvn, self._seen = (
            0.0 if tailoring.cmvn is None else tailoring.cmvn,
            tailoring.voice.seen.copy(),
        )

    def __call__(self, utterances: Iterable[Raw]) -> Iterator[Transcription]:
        """In their order. One with no frames has no words."""
        for batch in _batches(utterances):
            found = {each.utt: each for each in self._batch([each for each in batch if len(each[1])])}
            yield from (found.get(utt, Transcription(utt, [], empty_lattice())) for utt, _ in batch)

    def _batch(self, batch: Sequence[Raw]) -> Iterator[Transcription]:
        if not batch:
            return
        own = self._own
        base, graph, kind = own.base, own.graph, own.profile.verifier.front_end.kind
        batch = list(zip(dict(batch), base.extended([raw for _, raw in batch])))
        self._cmvn = cmvn = self._cmvn + np.sum([cmvn_stats(raw) for _, raw in batch], axis=0)
        takes = [Take(utt, (), base.features(raw, cmvn)) for utt, raw in batch]
        frames = {utt: base.cepstra.frames(raw, kind) for utt, raw in batch}
        self._seen += np.sum([moments(each) for each in frames.values()], axis=0)
        for fitted, part in self._parts(takes):
            words = None if isinstance(graph, Composition) or own.filler else base.ear(fitted, graph)
            phone_graph = own.profile.phone_graph if own.edits else None
            phones = phone_graph and base.phone_ear(fitted, phone_graph)
            for take in part:
                scores = None
                if words:
                    lattice = words(take)
                else:
                    lattice = own.decoded(
                        scores := by_pdf(fitted.model.scorer(), fitted.features(take.features))
                    )
                lattice = own.corrected(lattice, phones(take) if phones else None)
                yield own.verified(take.utt, frames[take.utt], self._seen, lattice, scores)

    def _parts(self, takes: Sequence[Take]) -> Iterator[tuple[Fitted, Sequence[Take]]]:
        """Each with the model to decode it with."""
        base, change, stack = self._own.base, self._own.change, self._own.stack
        weights, pool = stack.feature_weights, self._own.profile.common.pool
        if self._unsupervised and isinstance(base, GmmBase) and not isinstance(pool, NnetDelta):
            own = change and change.applied(base.family.target)
            for adapted, part in continued(base, pool, own, stack, takes):
                yield base.scoring(adapted, weights), part
        else:
            yield base.fitted(change, weights) if change else base.unchanged(takes, weights), takes
