"""A speaker's recordings of their commands, as DTW templates of the acoustic model's scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_ec.verify.commands import dtw_distance

_COMPONENTS = 64
_MOST_FRAMES = 3000  # that the principal components are found from
_NEAREST = 2  # the distance to a command is the mean over this many of its recordings

Sentence = tuple[int, ...]
Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Templates:
    """A template has a row of unit length for each frame: the principal components of its scores."""

    mean: np.ndarray  # of the scores of each pdf
    basis: np.ndarray  # [pdf, component]
    of_command: Mapping[Sentence, Sequence[np.ndarray]]

    @staticmethod
    def of(recordings: Sequence[tuple[Sentence, np.ndarray]]) -> "Templates":
        """From each recording's words, and its [frame, pdf] scores without the silence at the two ends."""
        frames = np.concatenate([scores for _, scores in recordings])
        frames = frames[:: 1 + len(frames) // _MOST_FRAMES]
        frames = frames - frames.mean(axis=1, keepdims=True)
        mean = frames.mean(axis=0)
        components = np.linalg.svd(frames - mean, full_matrices=False)[2]
        blank = Templates(mean, components[: min(_COMPONENTS, len(components) - 1)].T, {})
        of_command: dict[Sentence, list[np.ndarray]] = {}
        for words, scores in recordings:
            of_command.setdefault(words, []).append(blank.template(scores))
        return replace(blank, of_command=of_command)

    def template(self, scores: np.ndarray) -> np.ndarray:
        rows = (scores - scores.mean(axis=1, keepdims=True) - self.mean) @ self.basis
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-6)

    def distance(self, template: np.ndarray, words: Sentence) -> float | None:
        """To the command's nearest recordings, itself excepted, from 0 to 2. None if there are none."""
        others = (each for each in self.of_command.get(words, ()) if each is not template)
        distances = sorted(dtw_distance(1 - template @ each.T) for each in others)
        return float(np.mean(distances[:_NEAREST])) if distances else None

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays to store."""
        recordings = [(words, each) for words, own in self.of_command.items() for each in own]
        return {
            "template_mean": self.mean,
            "template_basis": self.basis,
            "template_sizes": np.array([(len(words), len(each)) for words, each in recordings]),
            "template_words": np.concatenate([words for words, _ in recordings]),
            "template_frames": np.concatenate([each for _, each in recordings]),
        }

    @staticmethod
    def among(arrays: Arrays) -> "Templates":
        """The reverse of ``arrays``."""
        word_ends, frame_ends = np.cumsum(arrays["template_sizes"], axis=0)[:-1].T
        of_command: dict[Sentence, list[np.ndarray]] = {}
        for words, each in zip(
            np.split(arrays["template_words"], word_ends), np.split(arrays["template_frames"], frame_ends)
        ):
            of_command.setdefault(tuple(words.tolist()), []).append(each)
        return Templates(arrays["template_mean"], arrays["template_basis"], of_command)


def are_templates(arrays: Arrays, num_pdfs: int) -> bool:
    """Whether stored arrays are what ``Templates.arrays`` gives for a model of that many pdfs."""
    sizes = arrays["template_sizes"]
    basis = arrays["template_basis"]
    if sizes.dtype.kind != "i" or sizes.shape[1:] != (2,) or not sizes.size or sizes.min() < 1:
        return False
    num_words, num_frames = sizes.sum(axis=0)
    return (
        basis.ndim == 2
        and arrays["template_mean"].shape == basis.shape[:1] == (num_pdfs,)
        and arrays["template_words"].shape == (num_words,)
        and arrays["template_frames"].shape == (num_frames, basis.shape[1])
    )
