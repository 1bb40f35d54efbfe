"""Endpointing by rules like Kaldi's: the less complete a sentence looks, the longer the pause must be."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.text import read_text


class _Default(float):
    """A default value that can be told from the same number given on purpose."""


PAUSE = _Default(0.8)  # the seconds of trailing silence that end a complete sentence
_IDLE_SECONDS = 3.0  # an utterance of nothing but silence ends after this long
_SHORT_PAUSE = 0.1  # is enough for an utterance that is about to be cut anywhere
_MAX_LONG_SECONDS = 60.0
_MAX_OVERLAP = 0.3
_WORD_SECONDS = 0.4  # speech with longer words and gaps than this is slow
# The trailing silences of rules 2, 3 and 4 that models are published with, and that no user has chosen.
_STOCK_SILENCES = ((0.5, 1.0, 2.0), (0.5, 0.75, 1.0))
_RULE_OPTION = re.compile(r"--endpoint\.(rule[1-5]\.[a-z_-]+)=(\S*)")


class Progress(NamedTuple):
    """What the endpointing rules need to know of the best path so far."""

    seconds: float  # its length
    silence: float  # the seconds of trailing silence
    final_relative_cost: float  # the extra cost of ending here; infinite if no path can

    @property
    def is_silent(self) -> bool:
        return self.silence >= self.seconds

    @property
    def overlap(self) -> float:
        """The seconds at its end to decode again with the next utterance, in case a word has just begun."""
        return min(self.silence / 2, _MAX_OVERLAP)


class Endpointing(NamedTuple):
    """The seconds of trailing silence that end an utterance. They are Kaldi's rules 2 to 5."""

    complete: float = PAUSE  # if its final relative cost is at most ``complete_cost``
    likely: float = 2 * PAUSE  # if that is below ``likely_cost``
    unfinished: float = 4 * PAUSE
    complete_cost: float = 2.0
    likely_cost: float = np.inf
    long: float = 20.0  # from this length on ever less silence is needed, and at twice it none
    is_chosen: bool = False  # whether the user set the silences. If not, a slow speaker gets longer

    def with_pause(self, pause: float | None) -> "Endpointing":
        """With the user's ``pause`` for a complete sentence, if one is given."""
        if pause is None or pause is PAUSE:
            return self
        check_range("pause", pause, 0.05, 1000)
        long = min(max(self.long, self.long * pause / PAUSE), _MAX_LONG_SECONDS)
        return self._replace(
            complete=pause, likely=2 * pause, unfinished=4 * pause, long=long, is_chosen=True
        )

    def for_speech(self, word_seconds: float) -> "Endpointing":
        """For someone who takes so long over a word. Nobody waits longer than for an unfinished sentence."""
        if self.is_chosen or word_seconds <= _WORD_SECONDS:
            return self
        slowness = word_seconds / _WORD_SECONDS
        return self._replace(
            complete=min(self.complete * slowness, self.unfinished),
            likely=min(self.likely * slowness, self.unfinished),
        )

    def for_pauses(self, pause: float) -> "Endpointing":
        """For someone who is known to ``pause`` for so many seconds within a sentence."""
        if self.is_chosen:
            return self
        complete = min(max(self.complete, pause), self.unfinished)
        return self._replace(complete=complete, likely=min(max(self.likely, 2 * pause), self.unfinished))

    def needed(self, progress: Progress) -> float:
        """The silence that would end the utterance now."""
        if progress.final_relative_cost <= self.complete_cost:
            needed = self.complete
        elif progress.final_relative_cost < self.likely_cost:
            needed = self.likely
        else:
            needed = self.unfinished
        shortest = min(needed, _SHORT_PAUSE)
        return float(np.interp(progress.seconds, [self.long, 1.75 * self.long], [needed, shortest]))

    def has_ended(self, progress: Progress) -> bool:
        if progress.is_silent:
            return progress.seconds >= _IDLE_SECONDS
        return progress.seconds >= 2 * self.long or progress.silence >= self.needed(progress)


def _rule_options(path: Path) -> dict[str, float]:
    options = {}
    for line, text in enumerate(read_text(path).split("\n"), 1):
        for name, value in _RULE_OPTION.findall(text.partition("#")[0]):
            if name.endswith("nonsilence"):
                continue
            if not re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?", value.lower()):
                raise bad_file(path, f"--endpoint.{name} is '{value}'", "Give a number, such as 1.5", line)
            options[name.replace("_", "-")] = min(float(value), 1e6)
    return options


def read_endpointing(model_conf: Path | None) -> Endpointing:
    """The rules of a Vosk model's ``model.conf``, where they are not as models are published.

    The published silences suit brisk dictation, and would cut a slow speaker's sentences.
    """
    options = _rule_options(model_conf) if model_conf else {}
    rules = Endpointing()
    rules = rules._replace(
        complete_cost=options.get("rule2.max-relative-cost", rules.complete_cost),
        likely_cost=options.get("rule3.max-relative-cost", rules.likely_cost),
    )
    silences = tuple(
        options.get(f"rule{number}.min-trailing-silence", default)
        for number, default in zip((2, 3, 4), _STOCK_SILENCES[0])
    )
    if silences not in _STOCK_SILENCES:
        # A sentence that looks less complete never gets less time.
        complete, likely, unfinished = np.maximum.accumulate(np.maximum(silences, 0.05)).tolist()
        rules = rules.with_pause(min(complete, 1000.0))._replace(likely=likely, unfinished=unfinished)
    long = options.get("rule5.min-utterance-length", rules.long)
    return rules._replace(long=min(max(long, 1.0), _MAX_LONG_SECONDS))
