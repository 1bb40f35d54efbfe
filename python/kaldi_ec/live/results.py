"""What a recogniser gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod

from kaldi_ec.profile.pipeline import ALTERNATIVES, Transcription


@dataclass(frozen=True)
class Word:
    """``start`` and ``end`` are seconds from the beginning of the audio; None if there was none."""

    word: str
    start: float | None
    end: float | None
    confidence: float  # the chance that it is right


@dataclass(frozen=True)
class Alternative:
    text: str
    confidence: float  # its share among the sentences that were weighed


@dataclass(frozen=True)
class Result:
    """``alternatives`` begin with the result itself. What is ``rejected`` has them too, but no words."""

    words: list[Word] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    rejected: bool = False  # something was said, and it was none of the phrases

    @property
    def text(self) -> str:
        return " ".join(each.word for each in self.words)

    def __str__(self) -> str:
        return self.text


def timed_result(found: Transcription, shift: float, times: Sequence[int] = range(2**31)) -> Result:
    """``times`` says where each of the utterance's frames is in the audio, and ``shift`` how long one is."""
    words, last = [], len(times) - 1
    for word, start, end, confidence in found.words:
        first = times[min(start, last)]
        after = times[min(end - 1, last)] + 1 if end > start else first
        words.append(Word(word, round(first * shift, 4), round(after * shift, 4), confidence))
    return Result(words, [Alternative(*each) for each in found.alternatives], found.is_rejected)


def joined_results(parts: Sequence[Result]) -> Result:
    """One after another. Each alternative differs in one of them."""
    if len(kept := [each for each in parts if each.words] or parts[-1:]) < 2:
        return kept[0] if kept else Result()
    texts, best = [each.text for each in kept], prod(each.alternatives[0].confidence for each in kept)
    changes = [
        (other.confidence / each.alternatives[0].confidence, at, other.text)
        for at, each in enumerate(kept)
        for other in each.alternatives[1:]
    ]
    alternatives = [
        Alternative(" ".join(filter(None, [*texts[:at], text, *texts[at + 1 :]])), best * ratio)
        for ratio, at, text in [(1.0, 0, texts[0]), *sorted(changes, reverse=True)[: ALTERNATIVES - 1]]
    ]
    return Result([word for each in kept for word in each.words], alternatives)
