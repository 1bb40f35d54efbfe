"""Tuning utterances, with the phones of their right and wrong words marked, and what they teach."""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.scoring.confidence import right_words
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.verify.commands import MAX_RECORDINGS, Command
from kaldi_ec.verify.estimator import ConfidenceEstimator
from kaldi_ec.verify.evidence import DecodedUtterance
from kaldi_ec.verify.verifier import Tuned

_COMMAND_RIVALS = 0.1
EXAMPLE_PATHS = 10  # the best paths whose words, with those of the least wrong path, are learned from


@dataclass(frozen=True)
class LabeledUtterance:
    """A ``Transcribed``."""

    heard: DecodedUtterance
    utt: str
    speaker: str
    words: tuple[int, ...]
    reference: list[str]
    errors: np.ndarray  # of each path
    right: np.ndarray  # the segments of right words
    wrong: np.ndarray  # the segments of wrong words only


def label_utterance(
    listener: ConfidenceEstimator, utt: DecodedUtterance, said: Transcript, reference: list[str]
) -> LabeledUtterance:
    nbest = utt.nbest
    paths = [[listener.lang.words[word] for word in words] for words in nbest.words]
    errors = np.array([count_errors(reference, words).total for words in paths])
    wrong, right = marks = np.zeros((2, len(utt.phones)), bool)
    for index in {*range(min(EXAMPLE_PATHS, len(paths))), int(errors.argmin())}:
        path = nbest.path(index)
        spans = listener.spans(utt, index)
        for (begin, end), is_right in zip(spans, right_words(reference, paths[index])):
            marks[int(is_right), path[begin:end]] = True
    marks &= utt.phones >= 0
    return LabeledUtterance(utt, *said, reference, errors, right, wrong & ~right)


def adapted(base: Tuned, examples: Sequence[LabeledUtterance]) -> Tuned:
    if not examples:
        return base
    found = []
    for subspaces, marks in zip(base, zip(*((each.right, each.wrong) for each in examples))):
        patterns = np.concatenate([each.heard.patterns[mask] for each, mask in zip(examples, marks)])
        phones = np.concatenate([each.heard.phones[mask] for each, mask in zip(examples, marks)])
        found.append(subspaces.adapted(patterns, phones))
    return Tuned(*found)


def commands_among(examples: Sequence[LabeledUtterance], splitter: Splitter) -> set[tuple[int, ...]]:
    """The grammar's prompts that were said more than once, if it is a grammar of commands.

    It is if the recogniser's close rivals are often such prompts too. In open speech they seldom are.
    """
    prompts = Counter(each.words for each in examples if not splitter.is_outside(each))
    commands = {words for words, count in prompts.items() if count > 1}
    rivals = [
        words
        for each in examples
        for words in map(tuple, each.heard.nbest.words[:3])
        if words and words != each.words
    ]
    return commands if sum(words in commands for words in rivals) >= _COMMAND_RIVALS * len(rivals) else set()


def recorded_commands(
    examples: Iterable[LabeledUtterance], commands: Container[tuple[int, ...]]
) -> dict[Command, list[np.ndarray]]:
    """The outlines of each of ``commands`` among one speaker's examples, thinned evenly if they are many."""
    found: dict[Command, list[np.ndarray]] = {}
    for each in examples:
        if each.words in commands:
            found.setdefault(tuple(each.reference), []).append(each.heard.outline)
    return {command: own[:: -(-len(own) // MAX_RECORDINGS)] for command, own in found.items()}
