"""Recognises one speaker's whole recordings, several at a time."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.data.utterance import Utterance, speaker_cmvn
from kaldi_ec.formats.lattice import empty_lattice
from kaldi_ec.frontend.tempo import at_tempo
from kaldi_ec.live.self_training import self_trained
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.pipeline import SpeakerPipeline, Transcription
from kaldi_ec.verify.features import moments

_BATCH_FRAMES = 60_000  # adapted to together, and held in memory


def _batches(utterances: Iterable[Utterance]) -> Iterator[list[Utterance]]:
    batch = []
    frames = 0
    for each in utterances:
        batch.append(each)
        frames += len(each.raw)
        if frames >= _BATCH_FRAMES:
            yield batch
            batch = []
            frames = 0
    if batch:
        yield batch


class OfflineRecognizer:
    """``unsupervised`` goes on adapting a Gaussian model to what it hears. The profile is not changed."""

    def __init__(self, pipeline: SpeakerPipeline, unsupervised: bool) -> None:
        self._pipeline = pipeline
        self._unsupervised = unsupervised
        self._cmvn = 0.0 if pipeline.params.cmvn is None else pipeline.params.cmvn
        self._moments = pipeline.references.moments.copy()
        self.fallback = OfflineRecognizer(pipeline.fallback, unsupervised) if pipeline.fallback else None

    def __call__(self, utterances: Iterable[Utterance]) -> Iterator[Transcription]:
        """From their raw features, in their order. One with no frames has no words."""
        tempo = self._pipeline.params.pace.tempo
        for batch in _batches(utterances):
            spoken = [each._replace(raw=at_tempo(each.raw, tempo)) for each in batch if len(each.raw)]
            found = {each.utt: each for each in self._batch(spoken)} if spoken else {}
            for each in batch:
                own = found.get(each.utt, Transcription(each.utt, [], empty_lattice()))
                if self.fallback and not own.words:
                    yield from self.fallback([each])
                else:
                    yield self._pipeline.in_true_time(own, len(each.raw))

    def _batch(self, batch: Sequence[Utterance]) -> Iterator[Transcription]:
        pipeline = self._pipeline
        self._cmvn = cmvn = self._cmvn + speaker_cmvn(batch)
        frames = {each.utt: pipeline.verifier_frames(each.raw) for each in batch}
        self._moments += np.sum([moments(each) for each in frames.values()], axis=0)
        for model, utterances in self._with_models(pipeline.base.with_features(batch, cmvn)):
            score = model.scorer(pipeline.pdfs)
            for each in utterances:
                decoded = pipeline.decode(each.utt, score(each.features))
                yield pipeline.transcription(decoded, frames[each.utt], self._moments)

    def _with_models(self, batch: Sequence[Utterance]) -> Iterator[tuple[SpeakerModel, Sequence[Utterance]]]:
        """Parts of the batch, each with the model to decode it with."""
        base = self._pipeline.base
        params = self._pipeline.params
        if self._unsupervised and isinstance(base, GmmBase):
            for model, part in self_trained(base, params, batch):
                yield base.speaker_model(model, params.feature_weights), part
        else:
            yield (
                self._pipeline.model or base.speaker_model(base.baseline(batch), params.feature_weights),
                batch,
            )
