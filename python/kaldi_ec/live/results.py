"""Recognition results: words with times and confidences, and alternative sentences."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod

from kaldi_ec.profile.pipeline import ALTERNATIVES, Transcription


@dataclass(frozen=True)
class Word:
    """A recognised word. Its times are seconds from the beginning of the audio, or None without audio."""

    word: str
    start: float | None
    end: float | None
    confidence: float  # the chance that it is right


@dataclass(frozen=True)
class Alternative:
    """An entry of the N-best list."""

    text: str
    confidence: float  # its posterior among the N-best sentences


@dataclass(frozen=True)
class Result:
    """The recognised words of an utterance or a recording.

    ``alternatives`` begin with the result itself. A ``rejected`` result has alternatives, but no words.
    """

    words: list[Word] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    rejected: bool = False  # there was speech, but it was none of the phrases

    @property
    def text(self) -> str:
        return " ".join(each.word for each in self.words)

    def __str__(self) -> str:
        return self.text


def timed_result(found: Transcription, frame_shift: float, times: Sequence[int] = range(2**31)) -> Result:
    """Convert a transcription's frame numbers to seconds.

    ``times`` gives the index in the whole audio of each of the utterance's frames.
    """
    last = len(times) - 1
    words = []
    for word, start, end, confidence in found.words:
        first = times[min(start, last)]
        after = times[min(end - 1, last)] + 1 if end > start else first
        words.append(Word(word, round(first * frame_shift, 4), round(after * frame_shift, 4), confidence))
    return Result(words, [Alternative(*each) for each in found.alternatives], found.is_rejected)


def joined_results(parts: Sequence[Result]) -> Result:
    """Concatenate the results of consecutive utterances. Each alternative changes one utterance."""
    kept = [each for each in parts if each.words]
    if not kept:
        return parts[-1] if parts else Result()
    if len(kept) == 1:
        return kept[0]
    texts = [each.text for each in kept]
    best = prod(each.alternatives[0].confidence for each in kept)
    changes = [
        (other.confidence / each.alternatives[0].confidence, index, other.text)
        for index, each in enumerate(kept)
        for other in each.alternatives[1:]
    ]
    alternatives = [Alternative(" ".join(texts), best)]
    for ratio, index, text in sorted(changes, reverse=True)[: ALTERNATIVES - 1]:
        changed = [*texts[:index], text, *texts[index + 1 :]]
        alternatives.append(Alternative(" ".join(filter(None, changed)), best * ratio))
    return Result([word for each in kept for word in each.words], alternatives)
