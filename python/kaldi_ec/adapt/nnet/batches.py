"""The minibatches of fine-tuning: recordings in random order, and spliced sentences among them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, cycle

import numpy as np

from kaldi_ec.adapt.nnet.splicing import Voice
from kaldi_ec.data.utterance import Utterance

ENOUGH_FRAMES = 100_000  # once it has seen so many, training stops after ``_ENOUGH_PASSES``
_ENOUGH_PASSES = 5
_STEPS_A_PASS = 20
_LARGEST_BATCH = 1200  # frames; beyond this, a pass has more steps
_BEFORE_SPLICING = 0.25  # of the steps. They teach the network enough to align the speech


def num_frames(utterances: Sequence[Utterance]) -> int:
    """Of the network's input, so after any change of tempo."""
    return sum(len(each.features) for each in utterances)


def plain_batches(
    utterances: Sequence[Utterance], passes: int, rng: np.random.Generator
) -> list[list[Utterance]]:
    frames = num_frames(utterances)
    wanted = min(frames / _STEPS_A_PASS, _LARGEST_BATCH)
    passes = min(passes, max(ENOUGH_FRAMES // frames, _ENOUGH_PASSES))
    batches: list[list[Utterance]] = [[]]
    for at in np.concatenate([rng.permutation(len(utterances)) for _ in range(passes)]):
        if num_frames(batches[-1]) >= wanted:
            batches.append([])
        batches[-1].append(utterances[at])
    return batches


def with_spliced(
    batches: Sequence[list[Utterance]],
    share: float,
    voices: Callable[[], Mapping[str, Voice]],
    rng: np.random.Generator,
) -> Iterator[list[Utterance]]:
    """As many batches, the later ones with a ``share`` of their frames from spliced sentences.

    ``voices`` is called once the earlier batches have been learned.
    """
    num_plain = round(_BEFORE_SPLICING * len(batches))
    yield from batches[:num_plain]
    later = batches[num_plain:]
    if not (share and (found := voices())):
        yield from later
        return
    recordings = cycle(chain.from_iterable(later))
    wanted = min(map(num_frames, batches[:-1] or batches))
    voice = next(iter(found.values()))
    owed = 0.0  # is above 0 while the spliced frames are short of their share
    for _ in later:
        mixed: list[Utterance] = []
        while num_frames(mixed) < wanted:
            if owed > 0:
                mixed.append(voice.sentence(rng))
                owed -= (1 - share) * len(mixed[-1].features)
            else:
                mixed.append(next(recordings))
                owed += share * len(mixed[-1].features)
                voice = found.get(mixed[-1].speaker, voice)
        yield mixed
