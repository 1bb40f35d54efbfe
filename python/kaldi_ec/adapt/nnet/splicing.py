"""Makes new sentences of a speaker's own half-phones, by unit selection (Hunt and Black, 1996) on features.

A few recordings have each phone in only a few contexts. Trained on those alone, a network learns their words,
and learns to score down every pdf that they lack.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.decoder.aligner import Aligner
from kaldi_ec.formats.lang_dir import Lang, likeliest

PAUSE = "<pause>"
_EDGE = ""  # the context beyond an utterance's ends
_MOST_WORDS = 6  # of a sentence
_FLATTENING = 0.75  # the grammar's words are drawn by this power of their probability, to favour rarer ones
_OWN_WORDS = 0.3  # the share that is drawn from the transcripts, since a speaker's words come up again
# A neighbour other than the wanted one costs 1. So does a join of two frames as unlike as any two.
_JOIN_COST = 0.3  # of every join, beyond that
_NOISE = 0.5  # the scale of a random cost, so that a word comes out in different ways
_MOST_CANDIDATES = 50  # segments that are searched for each unit
_CEPSTRA = 13  # the features that are compared at a join


class Segment(NamedTuple):
    """Where a recording has a unit: half of a phone, or a pause."""

    unit: str
    utterance: Utterance
    begin: int  # in frames of ``utterance.features``
    end: int

    def rows_of(self, frames: np.ndarray) -> np.ndarray:
        """Its part of the utterance's frames, which may be at another tempo."""
        size = len(self.utterance.features)
        return frames[self.begin * len(frames) // size : self.end * len(frames) // size]


class SegmentStore:
    """The segments of some recordings. ``dim`` is that of their features without the i-vector."""

    def __init__(self, recordings: Sequence[Sequence[Segment]], dim: int) -> None:
        self._segments = [each for own in recordings for each in own]
        strings = [[each.unit for each in own] for own in recordings]
        units = np.array([each.unit for each in self._segments])
        self._of_unit = {str(unit): np.flatnonzero(units == unit) for unit in np.unique(units)}
        self._left = np.array([unit for own in strings for unit in (_EDGE, *own[:-1])])
        self._right = np.array([unit for own in strings for unit in (*own[1:], _EDGE)])
        size = min(dim, _CEPSTRA)
        self._heads = np.array([each.utterance.features[each.begin, :size] for each in self._segments])
        self._tails = np.array([each.utterance.features[each.end - 1, :size] for each in self._segments])
        self._usual_distance = np.linalg.norm(self._heads - self._tails[::-1], axis=1).mean() or 1.0

    def has(self, units: Sequence[str]) -> bool:
        return all(unit in self._of_unit for unit in units)

    def select(self, units: Sequence[str], rng: np.random.Generator) -> list[Segment]:
        """A segment for each unit, by Viterbi search: in the right context, with few and smooth joins."""
        contexts = zip([_EDGE, *units], units, [*units[1:], _EDGE])
        found = [self._candidates(left, unit, right, rng) for left, unit, right in contexts]
        total = found[0][1]
        came_from = []
        for (before, _), (after, own_costs) in pairwise(found):
            costs = total[:, None] + self._join_costs(before, after)
            came_from.append(costs.argmin(axis=0))
            total = costs.min(axis=0) + own_costs
        path = [total.argmin()]
        for earlier in reversed(came_from):
            path.append(earlier[path[-1]])
        return [self._segments[own[at]] for (own, _), at in zip(found, reversed(path))]

    def _candidates(
        self, left: str, unit: str, right: str, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the segments that best fit a context, and their costs."""
        own = self._of_unit[unit]
        costs = _NOISE * rng.gumbel(size=len(own)) + (self._left[own] != left) + (self._right[own] != right)
        best = np.argsort(costs)[:_MOST_CANDIDATES]
        return own[best], costs[best]

    def _join_costs(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(self._tails[before][:, None] - self._heads[after], axis=2)
        follows = (before[:, None] + 1 == after) & (self._left[after] != _EDGE)
        return np.where(follows, 0.0, _JOIN_COST + distances / self._usual_distance)


class Voice:
    """Says random sentences with one speaker's segments.

    ``lexicon`` has words' units, and ``shares`` the unigram probabilities of the grammar's words.
    """

    def __init__(
        self,
        recordings: Sequence[Sequence[Segment]],
        dim: int,
        lexicon: Mapping[int, Sequence[str]],
        shares: Mapping[int, float],
    ) -> None:
        self._dim = dim
        self._lexicon = lexicon
        self._store = SegmentStore(recordings, dim)
        self._utterances = [own[0].utterance for own in recordings]
        said = Counter(word for each in self._utterances for word in each.alignable)
        num_pauses = sum(each.unit == PAUSE for own in recordings for each in own[1:-1])
        self._pause_chance = num_pauses / max(said.total() - len(recordings), 1)
        self.words = np.array([word for word, units in lexicon.items() if self._store.has(units)], int)
        common = _normalised([shares.get(word, 0.0) ** _FLATTENING for word in self.words])
        own_words = _normalised([said[word] for word in self.words])
        self._chances = _normalised((1 - _OWN_WORDS) * common + _OWN_WORDS * own_words)

    @property
    def can_speak(self) -> bool:
        return bool(self._chances.any())

    def sentence(self, rng: np.random.Generator) -> Utterance:
        """With pauses between its words as often as the speaker makes them."""
        words = rng.choice(self.words, rng.integers(_MOST_WORDS) + 1, p=self._chances).tolist()
        pause = [PAUSE] if self._store.has([PAUSE]) else []
        units = list(pause)
        for count, word in enumerate(words, 1):
            units += self._lexicon[word]
            if count == len(words) or rng.random() < self._pause_chance:
                units += pause
        segments = self._store.select(units, rng)
        features = np.concatenate([each.rows_of(each.utterance.features) for each in segments])
        recorded = np.concatenate([each.rows_of(each.utterance.recorded) for each in segments])
        # An i-vector changes slowly, so it is taken whole from one recording.
        donor = self._utterances[rng.integers(len(self._utterances))].features
        features[:, self._dim :] = donor[np.minimum(np.arange(len(features)), len(donor) - 1), self._dim :]
        return Utterance("", alignable=words, features=features, recorded=recorded)


def _normalised(weights: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.asarray(weights, float) / (np.sum(weights) or 1.0)


class Splicer:
    """Cuts recordings into segments. ``shares`` has the grammar's words that may be made of them."""

    def __init__(self, lang: Lang, aligner: Aligner, shares: Mapping[int, float]) -> None:
        self._lang = lang
        self._aligner = aligner
        self._shares = shares

    def units(self, phone: int) -> list[str]:
        """They keep a phone's stress or tone, and not its position in the word."""
        if phone == self._lang.optional_silence:
            return [PAUSE]
        name = self._lang.marks.plain(self._lang.phones[phone])
        return [f"{name} begins", f"{name} ends"]

    def segments(self, model: NnetModel, utterance: Utterance) -> list[Segment]:
        """By forced alignment. There are none if it fails."""
        tids = self._aligner.with_model(model)(utterance.utt, utterance.features, utterance.alignable).tids
        tids = tids[tids > 0]
        transitions = model.transitions
        # A state's self-loops come after the transition that leaves it.
        onward = np.flatnonzero(transitions.hmm_state[tids] != transitions.target_state[tids])
        starts = onward[np.roll(transitions.is_final[tids[onward]], 1) > 0]
        bounds = [*(starts * model.subsampling).tolist(), len(utterance.features)]
        found = []
        for phone, (begin, end) in zip(transitions.phone[tids[starts]].tolist(), pairwise(bounds)):
            units = self.units(phone)
            cuts = np.linspace(begin, end, len(units) + 1, dtype=int).tolist()
            found += [Segment(unit, utterance, *span) for unit, span in zip(units, pairwise(cuts))]
        return [each for each in found if each.end > each.begin]

    def voices(self, model: NnetModel, utterances: Sequence[Utterance]) -> dict[str, Voice]:
        """By speaker, for those whose segments make some word."""
        recordings: dict[str, list[list[Segment]]] = {}
        for each in utterances:
            if segments := self.segments(model, each):
                recordings.setdefault(each.speaker, []).append(segments)
        words = {*self._shares, *(word for each in utterances for word in each.alignable)}
        lexicon = {
            word: [unit for phone in each.phones for unit in self.units(phone)]
            for word, each in likeliest(self._lang.lexicon_table.rows_of(words)).items()
            if each.phones
        }
        dim = model.network.dim
        voices = {name: Voice(own, dim, lexicon, self._shares) for name, own in recordings.items()}
        return {name: voice for name, voice in voices.items() if voice.can_speak}
