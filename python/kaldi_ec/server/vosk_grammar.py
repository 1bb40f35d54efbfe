"""Grammars as Vosk takes them at run time.

A ``Recognizer`` with phrases hears exactly one of them in an utterance. Vosk estimates a back-off bigram
from the phrases, so any number may follow each other, and so may their words in any order. Programs rely on
that, with grammars such as ``["zero one two three", "[unk]"]``. Here that bigram takes the list's place.
"""

import json
import logging
import math
import threading
from collections import Counter, OrderedDict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_ec import KaldiEcError, Recognizer
from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.errors import warn_count
from kaldi_ec.formats.fst import Fst
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.profile.phrases import Sentence, Written
from kaldi_ec.profile.pipeline import SpeakerPipeline

log = logging.getLogger(__name__)

UNKNOWN = "[unk]"
_DISCOUNT = 0.5  # Vosk's: the share of each history that backs off
_NUM_CACHED = 8
_GIVE_LIST = 'Give a JSON list of phrases, such as ["lights on", "lights off", "[unk]"]'


class Grammar(NamedTuple):
    phrases: tuple[tuple[str, ...], ...]
    unknown_word: str | None  # ``[unk]`` if it lists that. If not, all speech is taken for its words

    @staticmethod
    def of(entries: Any) -> "Grammar | None":
        """From a list of strings, or its JSON. None for an empty list, which stands for dictation."""
        try:
            entries = json.loads(entries) if isinstance(entries, str) else entries
        except (ValueError, RecursionError):
            entries = None
        if not (isinstance(entries, list) and all(isinstance(each, str) for each in entries)):
            raise KaldiEcError(f"The grammar is no list of strings. {_GIVE_LIST}.")
        phrases = [tuple(token for token in each.split() if token != UNKNOWN) for each in entries]
        unknown_word = UNKNOWN if any(UNKNOWN in each.split() for each in entries) else None
        return Grammar(tuple(filter(None, phrases)), unknown_word) if entries else None


class _AnySentence(dict[Sentence, Written]):
    """Every sequence of words counts as a phrase. As in Vosk, it is spelled as the lexicon has it."""

    def __contains__(self, words: object) -> bool:
        return bool(words)


def _pipeline(recognizer: Recognizer) -> SpeakerPipeline:
    return recognizer._session._pipeline


def _bigram(sentences: Sequence[Sequence[int]], back_off: int) -> Fst:
    """State 0 is the beginning, state 1 is backed off to, and each word leads to a state of its own."""
    edge = 0  # stands for the beginning and for the end
    pairs = Counter(pair for words in sentences for pair in pairwise([edge, *words, edge]))
    counts = Counter(word for words in sentences for word in [*words, edge])
    states = {word: 2 + index for index, word in enumerate(sorted(counts.keys() - {edge}))} | {edge: 0}
    steps = [(1, word, count / counts.total()) for word, count in counts.items()]
    steps += [(states[last], word, (1 - _DISCOUNT) * n / counts[last]) for (last, word), n in pairs.items()]
    arcs = [(state, states[word], word, word, -math.log(p)) for state, word, p in steps if word != edge]
    arcs += [(state, 1, back_off, 0, -math.log(_DISCOUNT)) for state in states.values()]
    return Fst.from_arcs(arcs, {state: -math.log(p) for state, word, p in steps if word == edge})


class Grammars:
    """The recognisers of one model for Vosk's grammars. The latest few are kept. Threads may share it.

    Args:
        am: The model or profile.
        plain: Its recogniser without a grammar, whose vocabulary is used.
        strictness: For grammars that list ``[unk]``.
        options: For ``Recognizer``.
    """

    def __init__(self, am: Path, plain: Recognizer, strictness: float = 1.0, **options: Any) -> None:
        self._am = am
        self._base = _pipeline(plain).base
        self._strictness = strictness
        self._options = options
        self._cache: OrderedDict[Grammar, Recognizer] = OrderedDict()
        self._lock = threading.Lock()

    def word_id(self, word: str) -> int:
        """-1 if the model lacks it."""
        return self._base.lang.word_ids.get(word, -1)

    def recognizer(self, grammar: Grammar) -> Recognizer:
        with self._lock:
            if grammar not in self._cache:
                self._cache[grammar] = self._new_recognizer(grammar)
            self._cache.move_to_end(grammar)
            if len(self._cache) > _NUM_CACHED:
                self._cache.popitem(last=False)
            return self._cache[grammar]

    def _known_phrases(self, grammar: Grammar) -> list[list[str]]:
        """As in Vosk, words that the model lacks are left out with a warning."""
        spelled = [self._base.lang.speller.spell_all(phrase) for phrase in grammar.phrases]
        words = {word for phrase in spelled for word in phrase}
        unknown = {word for word in words if self.word_id(word) not in self._base.graphs.sayable}
        if unknown == words:
            raise KaldiEcError("The model has no word of the grammar. Add them with personalize --words.")
        warn_count(log, unknown, "words of the grammar are not in the model, and are left out")
        return [known for phrase in spelled if (known := [word for word in phrase if word not in unknown])]

    def _new_recognizer(self, grammar: Grammar) -> Recognizer:
        phrases = self._known_phrases(grammar)
        strictness = self._strictness if grammar.unknown_word else 0.0
        texts = [" ".join(words) for words in phrases]
        recognizer = Recognizer(self._am, phrases=texts, strictness=strictness, **self._options)
        pipeline = _pipeline(recognizer)
        assert pipeline.phrases is not None
        base = pipeline.base
        word_ids = base.lang.word_ids
        bigram = _bigram([[word_ids[word] for word in words] for words in phrases], word_ids.get("#0", 0))
        graph = base.graphs.with_grammar(bigram, pipeline.params.variation)
        model = base.hmms.transitions
        beams = pipeline.first_pass.beams
        pipeline.first_pass = FirstPass(GraphDecoder(graph, model.pdf), beams, model)
        pipeline.phrases.sentences = _AnySentence()
        return recognizer
