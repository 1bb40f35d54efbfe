"""Labels the phone segments of tuning utterances as of right or wrong words, and learns from them."""

import math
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
from kaldi_ec.verify.subspace import Subspaces
from kaldi_ec.verify.verifier import Tuned

_MIN_COMMAND_SHARE = 0.1  # of the close competitors, for a grammar to count as one of commands
EXAMPLE_PATHS = 10  # the best paths whose words, with those of the least wrong path, are learned from


@dataclass(frozen=True)
class LabeledUtterance:
    """A decoded utterance with its transcript, and which of its N-best paths and segments are right."""

    decoded: DecodedUtterance
    utt: str
    speaker: str
    words: tuple[int, ...]  # the transcript as word ids
    reference: list[str]  # and as text
    errors: np.ndarray  # the word errors of each N-best path
    right: np.ndarray  # a mask of the segments that are in a right word of some path
    wrong: np.ndarray  # a mask of those that are only in wrong words


def label_utterance(
    estimator: ConfidenceEstimator, utt: DecodedUtterance, transcript: Transcript, reference: list[str]
) -> LabeledUtterance:
    nbest = utt.nbest
    paths = [[estimator.lang.words[word] for word in words] for words in nbest.words]
    errors = np.array([count_errors(reference, words).total for words in paths])
    right = np.zeros(len(utt.phones), bool)
    wrong = np.zeros(len(utt.phones), bool)
    for index in {*range(min(EXAMPLE_PATHS, len(paths))), int(errors.argmin())}:
        path = nbest.path(index)
        spans = estimator.spans(utt, index)
        for (begin, end), is_right in zip(spans, right_words(reference, paths[index])):
            mask = right if is_right else wrong
            mask[path[begin:end]] = True
    has_subspace = utt.phones >= 0
    right &= has_subspace
    wrong &= has_subspace
    return LabeledUtterance(utt, *transcript, reference, errors, right, wrong & ~right)


def adapted(base: Tuned, examples: Sequence[LabeledUtterance]) -> Tuned:
    """``base`` adapted to the examples' segments of right words, and to those of wrong words."""
    if not examples:
        return base

    def adapt(subspaces: Subspaces, masks: list[np.ndarray]) -> Subspaces:
        patterns = np.concatenate([each.decoded.patterns[mask] for each, mask in zip(examples, masks)])
        phones = np.concatenate([each.decoded.phones[mask] for each, mask in zip(examples, masks)])
        return subspaces.adapted(patterns, phones)

    return Tuned(
        adapt(base.right, [each.right for each in examples]),
        adapt(base.wrong, [each.wrong for each in examples]),
    )


def commands_among(examples: Sequence[LabeledUtterance], splitter: Splitter) -> set[tuple[int, ...]]:
    """The grammar's prompts that were said more than once, if it is a grammar of commands.

    It is if the recogniser's close competitors are often such prompts too. In open speech they seldom are.
    """
    prompts = Counter(each.words for each in examples if not splitter.is_outside(each))
    commands = {words for words, count in prompts.items() if count > 1}
    competitors = [
        words
        for each in examples
        for words in map(tuple, each.decoded.nbest.words[:3])
        if words and words != each.words
    ]
    num_commands = sum(words in commands for words in competitors)
    return commands if num_commands >= _MIN_COMMAND_SHARE * len(competitors) else set()


def recorded_commands(
    examples: Iterable[LabeledUtterance], commands: Container[tuple[int, ...]]
) -> dict[Command, list[np.ndarray]]:
    """The templates of each of ``commands`` among one speaker's examples, thinned evenly if they are many."""
    templates: dict[Command, list[np.ndarray]] = {}
    for each in examples:
        if each.words in commands:
            templates.setdefault(tuple(each.reference), []).append(each.decoded.template)
    return {command: kept[:: math.ceil(len(kept) / MAX_RECORDINGS)] for command, kept in templates.items()}
