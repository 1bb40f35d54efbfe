"""All that a profile has for one speaker, and the stages that follow the search of an utterance."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.adapt.weights.learned import decode_with_competitors
from kaldi_ec.correct.hypotheses import Hypotheses
from kaldi_ec.decoder.online import OnlineDecoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice, empty_lattice
from kaldi_ec.frontend.pipeline import limit_count
from kaldi_ec.profile.base import SMALL_GRAPH
from kaldi_ec.profile.phrases import Filler, phrase_grammar, phrase_words
from kaldi_ec.profile.profile import LM_WEIGHT, Profile, Variation
from kaldi_ec.profile.scaling import corrected, rescaled
from kaldi_ec.search.composition import Composition
from kaldi_ec.search.minimum_risk import promote
from kaldi_ec.search.viterbi import Beams
from kaldi_ec.verify.estimator import ConfidenceEstimator

# What stored CMVN statistics count for at most, so that another microphone soon outweighs them.
_OWN_FRAMES, _STRANGER_FRAMES = 1000.0, 100.0
_SMALL_GRAMMAR = 1000  # arcs
_PHRASE_BEAM = 30.0  # a phrase's end must stay in reach, since nothing else may follow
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


class SpeakerPipeline:
    """Threads may share it. With ``phrases``, what misfits by more than 1 / ``strictness`` is rejected."""

    def __init__(
        self,
        profile: Profile,
        speaker: str | None,
        phrases: Iterable[str] | None = None,
        strictness: float = 1.0,
    ) -> None:
        self.profile, self.base, self.stack = profile, profile.base, profile.stack_of(speaker)
        base, self.beams, self._strictness = self.base, self.base.habits.beams, strictness
        self.beams = self.beams._replace(beam=profile.beam or self.beams.beam)
        self.change: Any = None
        self.cmvn = None if profile.cmvn is None else profile.cmvn * _STRANGER_FRAMES
        self.is_known, variation = speaker in profile.people, self.stack.variation
        variants = variation.variants if variation else ()
        if (person := profile.people.get(speaker or "")) is not None:
            cmvn, self.change, own, graph = person.voiceprint()
            self.cmvn, variants = limit_count(cmvn, _OWN_FRAMES), own or variants
            if own and phrases is None:
                self.stack = replace(self.stack, variation=Variation(own, graph or base.phonology.graph(own)))
        self.graph: Fst | Composition = profile.composition or base.graph
        self.filler = None if phrases is None else Filler(base, self.graph, self.beams)
        if phrases is not None:
            self.stack, self.beams = (
                replace(self.stack, correction=None),
                self.beams._replace(beam=_PHRASE_BEAM),
            )
            composed = profile.composition
            sayable = (
                composed.words.tolist() if composed else [each.word for each in base.lang.pronunciations]
            )
            self._phrases = phrase_words(phrases, base.lang, set(sayable))
            grammar = phrase_grammar(self._phrases)
            self.graph = (
                composed.with_grammar(grammar) if composed else base.phonology.graph_of(grammar, variants)
            )
        elif self.stack.variation:
            self.graph = self.stack.variation.graph
        self._listener = ConfidenceEstimator(
            profile.verifier, base.lang, base.hmms.transitions, base.subsampling
        )
        self._listener.splitter.load()
        self.voice, self.edits = profile.verifier.voice(speaker or ""), None
        if (weights := self.stack.correction) is not None:
            self._word_costs = base.phonology.finder.word_costs(weights)
            if weights.scale and profile.confusions and profile.phone_graph:
                self.edits = profile.confusions().transducer(speaker)

    @cached_property
    def online(self) -> OnlineDecoder:
        return OnlineDecoder(self.graph, self.base.hmms.transitions)

    @property
    def is_small(self) -> bool:
        """Whether the graph has so few sentences that beams must widen to find rivals."""
        if isinstance(self.graph, Composition):
            return 0 < len(self.graph.words) < _SMALL_GRAMMAR
        return len(self.graph.arcs) < SMALL_GRAPH

    def decoded(self, scores: np.ndarray) -> Lattice:
        """``scores`` have a column for each pdf."""
        if not self.is_small:
            return self.online.decode(scores, self.beams)

        def decode(beams: Beams) -> Lattice:
            return self.online.decode(scores, beams._replace(beam=max(beams.beam, self.beams.beam)))

        return decode_with_competitors(decode, self.beams)

    def corrected(self, lattice: Lattice, phones: Lattice | None) -> Lattice:
        """``phones`` is from the profile's phone graph, and is needed if there are ``edits``."""
        if (weights := self.stack.correction) is None or not len(lattice):
            return rescaled(lattice, self.stack.lm_weight)
        found, phonology = (
            Hypotheses(lattice, np.zeros(len(lattice)), from_first_pass=True),
            self.base.phonology,
        )
        if phones is not None and self.edits:
            found = phonology.finder.combined(phonology.heard(phones), self.edits, lattice, weights)
        return corrected(found, weights, self._word_costs)

    def verified(
        self,
        utt: str,
        frames: np.ndarray,
        seen: np.ndarray,
        lattice: Lattice,
        scores: np.ndarray | None = None,
    ) -> Transcription:
        """``frames`` are the verifier's, and ``seen`` the speaker's moments. Phrases need the ``scores``."""
        if not len(lattice.tids):
            return Transcription(utt, [], empty_lattice())
        heard = self._listener.utterance(utt, frames, seen, lattice)
        found, values = self._listener.judge(heard, lattice, self.voice)
        order, names = np.argsort(-found.ranks, kind="stable"), self.base.lang.words
        chances = np.exp(found.ranks - np.logaddexp.reduce(found.ranks)).tolist()
        rivals = [
            (" ".join(names[w] for w in heard.nbest.words[at]), chances[at]) for at in order[:ALTERNATIVES]
        ]
        words = [
            TimedWord(word, start, end, value)
            for word, (start, end), value in zip(found.words, found.frames.tolist(), values.tolist())
        ]
        path = heard.nbest.arcs[order[0]]
        if scores is not None and self.filler and self._strictness:
            is_phrase = tuple(lattice.words(path)) in self._phrases  # not so if it broke off
            if not is_phrase or self.filler.misfit(scores, lattice.alignment(path)) * self._strictness > 1:
                return Transcription(utt, [], empty_lattice(), rivals, is_rejected=True)
        return Transcription(utt, words, promote(lattice, path, [LM_WEIGHT]), rivals)
