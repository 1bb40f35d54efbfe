"""A list of phrases in place of the grammar, and the rejection of anything else.

Such a grammar makes a phrase of whatever is said. So its path is set against the filler's, and against
the speaker's own recordings of the phrase if there are any.
"""

from collections.abc import Collection, Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.errors import KaldiEcError, bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.phrase_list import MOST_SENTENCES, Phrase
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.enrolment import Enrolment
from kaldi_ec.profile.filler import Filler, FillerPath
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.profile.graphs import Variation
from kaldi_ec.profile.params import LM_WEIGHT
from kaldi_ec.search.paths import nbest, separate_paths

_BEAM = 30.0  # a phrase's end must stay in reach, since nothing else may follow
_DISTANCE_LEAD = 0.4  # the lattice keeps the phrases that so much less distance would make the best
_CANDIDATES = 10  # phrases that are compared with those
_SQUEEZED = 0.045  # seconds a phone. No one says a word so fast in the midst of silence

Sentence = tuple[int, ...]
Written = list[tuple[str, int]]  # each token of a phrase as it was given, and its number of words


def _as_written(tokens: Sequence[str], spelled: Sequence[Sequence[str]]) -> Written:
    """``spelled`` has each token's words. Punctuation that stands alone goes with a word beside it.

    Empty for bare words in lower case, as Vosk's lists have them: those are printed as in any other result.
    """
    written: Written = []
    if all([token] == [word.lower() for word in words] for token, words in zip(tokens, spelled)):
        return written
    for token, size in zip(tokens, map(len, spelled)):
        if written and not (size and written[-1][1]):
            written[-1] = (f"{written[-1][0]}{token}", written[-1][1] + size)
        else:
            written.append((token, size))
    return written


def phrase_words(phrases: Sequence[Phrase], lang: Lang, sayable: Container[int]) -> dict[Sentence, Written]:
    """The word ids of every sentence that the phrases stand for, with the first way it was written."""
    found: dict[Sentence, Written] = {}
    unknown: dict[str, Phrase] = {}
    for phrase in phrases:
        has_words = False
        for tokens in phrase.sentences(lang.word_ids, MOST_SENTENCES - len(found)):
            spelled = list(map(lang.speller.spell, tokens))
            if words := {word: lang.word_ids.get(word, -1) for own in spelled for word in own}:
                sentence = tuple(words[word] for own in spelled for word in own)
                found.setdefault(sentence, _as_written(tokens, spelled))
                has_words = True
            for word in (word for word, index in words.items() if index not in sayable):
                unknown.setdefault(word, phrase)
        if not has_words:
            raise phrase.error("has no words", "Remove it")
    if unknown:
        first = next(iter(unknown.values()))
        problem = f"lacks {len(unknown)} words of the phrases ({', '.join(sorted(unknown))})"
        fix = "Use others, or add them with kaldi-ec personalize --phrases, or --words"
        if first.path is None:
            raise KaldiEcError(f"The model {problem}. {fix}.")
        raise bad_file(first.path, f"the model {problem}", fix, first.line)
    return found


def _phrase_grammar(phrases: Collection[Sentence]) -> Fst:
    """A tree of their words, in which each phrase is as likely as the next."""
    beginnings = sorted({words[:size] for words in phrases for size in range(len(words) + 1)})
    state = {words: at for at, words in enumerate(beginnings)}
    arcs = ((state[words[:-1]], state[words], words[-1], words[-1], 0.0) for words in beginnings[1:])
    return Fst.from_arcs(arcs, {state[words]: 0.0 for words in phrases})


def phrase_pass(
    base: Base, sentences: Collection[Sentence], variation: Variation | None, lattice_beam: float = 0.0
) -> FirstPass:
    """The search for some sentences, in place of the grammar. Its lattice beam is at least that given."""
    model = base.hmms.transitions
    graph = base.graphs.with_grammar(_phrase_grammar(sentences), variation)
    lattice_beam = min(max(base.config.beams.lattice_beam, lattice_beam), _BEAM)
    beams = base.config.beams._replace(beam=_BEAM, lattice_beam=lattice_beam)
    return FirstPass(GraphDecoder(graph, model.pdf), beams, model)


class Match(NamedTuple):
    """The phrases that an utterance may be, and the evidence to reject them by."""

    lattice: Lattice  # with the distances in its graph costs
    scores: np.ndarray
    filler_path: FillerPath
    distances: dict[Sentence, float | None]  # to the speaker's recordings of each


class PhraseList:
    """The search for some phrases. What misses its limit by more than 1 / ``strictness`` is rejected."""

    def __init__(
        self,
        base: Base,
        sentences: Mapping[Sentence, Written],
        variation: Variation | None,
        strictness: float,
        enrolment: Enrolment | None = None,
    ) -> None:
        self._base = base
        self.sentences = sentences
        self._strictness = strictness
        self._enrolment = enrolment
        self._filler = Filler(base)
        lattice_beam = enrolment.cost(_DISTANCE_LEAD) if enrolment else 0.0
        self.first_pass = phrase_pass(base, sentences, variation, lattice_beam)

    def match(self, lattice: Lattice, scores: np.ndarray) -> Match:
        """``lattice`` is that of the first pass, to be read at ``LM_WEIGHT``."""
        filler_path = self._filler.path(scores)
        if self._enrolment is None:
            return Match(lattice, scores, filler_path, {})
        templates = self._enrolment.templates
        paths = nbest(lattice, lattice.costs(LM_WEIGHT), _CANDIDATES)
        template = templates.template(scores[self._filler.spoken(lattice.alignment(paths[0]), filler_path)])
        candidates = [tuple(lattice.words(path)) for path in paths]
        distances = [templates.distance(template, words) for words in candidates]
        costs = [self._enrolment.cost(each) for each in distances]
        return Match(
            separate_paths(lattice, paths, costs), scores, filler_path, dict(zip(candidates, distances))
        )

    def rejects(self, match: Match, path: np.ndarray, word_phones: Sequence[np.ndarray]) -> bool:
        """Whether a path of the match's lattice is not what was said.

        ``word_phones`` has for each of its words the rows of (phone, first frame, frames).
        """
        if not self._strictness:
            return False
        words = tuple(match.lattice.words(path))
        distance = match.distances.get(words)
        may_be_made_up = len(words) > 1 or distance is None  # else its recordings show how short it can be
        if words not in self.sentences or (
            may_be_made_up and any(self._is_made_up(match, each) for each in word_phones)
        ):
            return True
        share = self._filler.misfit(match.scores, match.lattice.alignment(path), match.filler_path)
        if self._enrolment and distance is not None:
            share = self._enrolment.mismatch(words, distance, share) / max(
                self._enrolment.settings.limit, 1e-6
            )
        return share * self._strictness > 1

    def _is_made_up(self, match: Match, phones: np.ndarray) -> bool:
        """Whether a word was squeezed into a silence, as it is when a speaker hesitates within a phrase."""
        base = self._base
        phones = phones[~np.isin(phones[:, 0], list(base.lang.silence))]
        if not len(phones) or phones[:, 2].mean() * base.frame_seconds * base.subsampling > _SQUEEZED:
            return False
        is_speech = match.filler_path.is_speech[phones[0, 1] : phones[-1, 1:].sum()]
        return 2 * is_speech.sum() < len(is_speech)
