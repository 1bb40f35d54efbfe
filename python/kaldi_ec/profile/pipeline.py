"""From an utterance's scores to its words, for one speaker: the search, and the steps that follow it."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.hypotheses import Hypotheses, output_lm_weight
from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.formats.lattice import Lattice, empty_lattice
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.params import LM_WEIGHT, SpeakerParams
from kaldi_ec.profile.phone_set import PHONE_BEAMS
from kaldi_ec.profile.phrases import PhraseList, Sentence, Written, phrase_words
from kaldi_ec.search.minimum_risk import promote
from kaldi_ec.search.stretching import stretched
from kaldi_ec.verify.estimator import ConfidenceEstimator
from kaldi_ec.verify.verifier import Verifier

ALTERNATIVES = 10


class TimedWord(NamedTuple):
    word: str
    start: int  # frames
    end: int
    confidence: float


class Transcription(NamedTuple):
    utt: str
    words: list[TimedWord]
    lattice: Lattice  # its best path at ``LM_WEIGHT`` has those words
    alternatives: Sequence[tuple[str, float]] = ()  # sentences with their chances, the chosen one first
    is_rejected: bool = False


class Decoded(NamedTuple):
    """What the searches found in one utterance."""

    utt: str
    lattice: Lattice
    phones: Lattice | None  # of states of the phone graph, if the correction has an error model
    scores: np.ndarray | None  # needed only to reject what is none of the phrases


def rescaled(lattice: Lattice, lm_weight: float) -> Lattice:
    """It costs at ``LM_WEIGHT`` what it did at ``lm_weight``. Graph costs stay, as LM rescoring needs."""
    return lattice.with_costs(lattice.graph, lattice.acoustic * LM_WEIGHT / lm_weight)


def corrected(found: Hypotheses, weights: Weights, word_costs: np.ndarray) -> Lattice:
    """The lattice whose best path at ``LM_WEIGHT`` has the fewest expected errors."""
    if not len(found.lattice):
        return found.lattice
    return rescaled(found.decide(weights, word_costs)[1], output_lm_weight(weights, from_first_pass=True))


def _are_mostly_learned(sentences: Collection[Sentence], base: Base, params: SpeakerParams) -> bool:
    """Whether what was learned for the profile's own phrases suits these."""
    learned = phrase_words(params.phrases, base.lang, base.graphs.sayable) if params.commands else {}
    return 2 * len(learned.keys() & sentences) >= len(sentences)


class SpeakerPipeline:
    """Files and streams differ only in how they search, and both end in ``transcription``.

    ``phrases`` take the grammar's place, and so do the profile's own unless it is to ``dictate``. With
    both, what is none of the phrases goes to the ``fallback``.
    Threads may share a pipeline, and once it is made it reads no more files.
    """

    def __init__(
        self,
        base: Base,
        params: SpeakerParams,
        phrases: Sequence[Phrase] | None = None,
        strictness: float = 1.0,
        dictate: bool = False,
    ) -> None:
        assert params.verifier is not None, "every profile has a verifier"
        self.fallback = SpeakerPipeline(base, params, dictate=True) if phrases and dictate else None
        self.verifier: Verifier = params.verifier
        self.base = base
        self.phrases = None
        if listed := phrases or (None if dictate else params.phrases):
            sentences = phrase_words(listed, base.lang, base.graphs.sayable)
            if not phrases or _are_mostly_learned(sentences, base, params):
                params = params.for_commands()
            self.phrases = PhraseList(base, sentences, params.variation, strictness, params.enrolment)
        self.params = params
        self.references = self.verifier.references(params.speaker or "")
        self._estimator = ConfidenceEstimator(
            self.verifier, base.lang, base.hmms.transitions, base.subsampling
        )
        self._estimator.splitter.load()
        if self.phrases:
            self.first_pass = self.phrases.first_pass
        else:
            self.first_pass = base.first_pass(params.variation, params.delta is not None).at(params.point)
        self._correction = None if self.phrases else params.correction
        self.phone_decoder = None
        if self._correction:
            self._word_costs = base.phones.finder.word_costs(self._correction)
            if self._correction.scale and params.error_model and params.phone_graph:
                self._edits = params.error_model()
                self.phone_decoder = GraphDecoder(params.phone_graph, base.hmms.transitions.pdf)

    @cached_property
    def model(self) -> SpeakerModel | None:
        """The speaker's own acoustic model, if there is one."""
        if self.params.delta is None:
            return None
        return self.base.speaker_model(self.base.applied(self.params.delta), self.params.feature_weights)

    @property
    def pdfs(self) -> np.ndarray | None:
        """Those that must be scored; None for all."""
        return None if self.phone_decoder or self.phrases else self.first_pass.pdfs

    def verifier_frames(self, raw: np.ndarray) -> np.ndarray:
        return self.base.cepstra.frames(raw, self.verifier.front_end.kind)

    def decode(self, utt: str, scores: np.ndarray) -> Decoded:
        """Searches a whole utterance. ``scores`` have a column for each pdf."""
        lattice = self.first_pass.decode(utt, scores)
        phones = self.phone_decoder.search(scores, PHONE_BEAMS)[0] if self.phone_decoder else None
        return Decoded(utt, lattice, phones, scores)

    def transcription(self, decoded: Decoded, frames: np.ndarray, moments: np.ndarray) -> Transcription:
        """The steps after the search: correction, reranking with confidences, and rejection.

        ``frames`` are the verifier's, and ``moments`` those of the speaker's frames so far.
        """
        utt = decoded.utt
        lattice = self._corrected(decoded)
        if not len(lattice.tids):
            return Transcription(utt, [], empty_lattice())
        match = None
        if self.phrases and decoded.scores is not None:
            match = self.phrases.match(lattice, decoded.scores)
            lattice = match.lattice
        evidence = self._estimator.utterance(utt, frames, moments, lattice)
        best, confidences = self._estimator.rerank_and_score(evidence, lattice, self.references)
        order = np.argsort(-best.path_scores, kind="stable")
        chances = np.exp(best.path_scores - np.logaddexp.reduce(best.path_scores)).tolist()
        written = [self._written(evidence.nbest.words[at]) for at in order[:ALTERNATIVES]]
        alternatives = [(" ".join(token for token, _ in own), chances[at]) for own, at in zip(written, order)]
        path = evidence.nbest.arcs[order[0]]
        if self.phrases and match:
            phones = evidence.nbest.segments[evidence.nbest.path(order[0])]
            spans = self._estimator.spans(evidence, order[0]) if best.words else ()
            if self.phrases.rejects(match, path, [phones[begin:end] for begin, end in spans]):
                return Transcription(utt, [], empty_lattice(), alternatives, is_rejected=True)
        words = []
        end = 0
        for token, size in written[0]:
            own = slice(end, end := end + size)
            start, stop = best.frames[own][[0, -1], [0, 1]].tolist()
            words.append(TimedWord(token, start, stop, float(confidences[own].min())))
        return Transcription(utt, words, promote(lattice, path, [LM_WEIGHT]), alternatives)

    def _written(self, words: Sequence[int]) -> Written:
        """A phrase as it was given, or else each word as the user or the lexicon spells it."""
        if self.phrases and (given := self.phrases.sentences.get(tuple(words))):
            return given
        spelled = map(self.base.lang.words.__getitem__, words)
        return [(self.params.spellings.get(word, word), 1) for word in spelled]

    def in_true_time(self, found: Transcription, frames: int) -> Transcription:
        """A transcription of speech that was sped up, with the times of its recording of ``frames``."""
        tempo = self.params.pace.tempo
        if tempo == 1:
            return found
        words = [
            each._replace(
                start=min(round(each.start * tempo), frames), end=min(round(each.end * tempo), frames)
            )
            for each in found.words
        ]
        length = len(range(0, frames, self.base.subsampling))
        return found._replace(
            words=words, lattice=stretched(found.lattice, length, self.base.hmms.transitions)
        )

    def _corrected(self, decoded: Decoded) -> Lattice:
        lattice = decoded.lattice
        if self._correction is None or not len(lattice):
            return rescaled(lattice, self.params.lm_weight)
        found = Hypotheses(lattice, np.zeros(len(lattice)), from_first_pass=True)
        if decoded.phones is not None:
            phones = self.base.phones
            found = phones.finder.combined(
                phones.phone_lattice(decoded.phones), self._edits, lattice, self._correction
            )
        return corrected(found, self._correction, self._word_costs)
