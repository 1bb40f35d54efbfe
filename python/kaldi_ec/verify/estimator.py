"""Applies a verifier to an utterance: reranks the N-best paths of its lattice, and gives confidences."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.verify.calibration import FLOOR, Evidence, weigh
from kaldi_ec.verify.commands import Recordings, template
from kaldi_ec.verify.evidence import LOUD, DecodedUtterance, path_evidence, segment_evidence, word_evidence
from kaldi_ec.verify.segments import WordSplitter, find_nbest, phone_table, stretched
from kaldi_ec.verify.verifier import SpeakerReferences, Verifier

MAX_WORD_CELLS = 50_000_000  # arcs times words, which is what word posteriors take in memory and time


class Hypothesis(NamedTuple):
    """The path that reranking chose, with the features of its words."""

    words: list[str]
    frames: np.ndarray  # each word's first frame and last frame + 1
    evidence: Evidence
    path_scores: np.ndarray  # the reranking score of every N-best path; the highest is this one's
    distance: float | None = None  # from the speaker's recordings of these words as a command


class ConfidenceEstimator:
    """Reranks and scores lattices that have the words of ``lang`` and the transition-ids of ``model``.

    ``stride`` is the number of the verifier's 10 ms frames in one frame of a lattice.
    """

    def __init__(self, verifier: Verifier, lang: Lang, model: TransitionModel, stride: float = 1) -> None:
        self.verifier = verifier
        self.lang = lang
        self.splitter = WordSplitter(lang)
        self._model = model
        self._stride = stride
        self._is_speech = np.ones(max(lang.phones) + 1, bool)
        self._is_speech[list(lang.silence)] = False
        self._subspace_of = np.where(self._is_speech, phone_table(lang, verifier.phones), -1)

    def with_verifier(self, verifier: Verifier) -> "ConfidenceEstimator":
        """The same estimator with another verifier."""
        return ConfidenceEstimator(verifier, self.lang, self._model, self._stride)

    def utterance(
        self, name: str, raw: np.ndarray, speaker_moments: np.ndarray, lattice: Lattice
    ) -> DecodedUtterance:
        """Find a lattice's N-best paths, and cut the audio into the patterns of their phones.

        ``raw`` holds the ``frame_features``, and no rows for silent audio. A lattice that is empty or has no
        alignment is taken as a decode that found no words.
        """
        verifier = self.verifier
        silent = not len(raw)
        nbest = find_nbest(
            lattice, lattice.costs(verifier.lm_weight), 1 if silent else verifier.nbest, self._model
        )
        segments = stretched(nbest.segments, self._stride)
        if silent:
            frames = np.zeros((1, raw.shape[1]), np.float32)
        else:
            frames = verifier.front_end.normalised(raw, speaker_moments)
        loud_so_far = np.concatenate([[0], np.cumsum(frames[:, -1] >= frames[:, -1].max() - LOUD)])
        loud_before, loud_after = loud_so_far[
            np.minimum([segments[:, 1], segments[:, 1] + segments[:, 2]], len(frames))
        ]
        return DecodedUtterance(
            name,
            nbest,
            segments[:, 1:],
            verifier.front_end.patterns(frames, segments),
            self._subspace_of[segments[:, 0]],
            self._is_speech[segments[:, 0]],
            (loud_after - loud_before) / loud_so_far[-1],
            template(frames if silent else raw),
            silent,
        )

    def spans(self, utt: DecodedUtterance, index: int) -> np.ndarray:
        """For each word of one N-best path, its first phone and its last phone + 1."""
        return self.splitter.split(
            utt.nbest.words[index], utt.nbest.segments[utt.nbest.path(index), 0].tolist()
        )

    def paths(self, utt: DecodedUtterance, segments: Evidence, recordings: Recordings | None) -> Evidence:
        """The features for reranking: ``path_evidence``, and ``nearness`` to the speaker's ``recordings``.

        That is the log of how many times nearer a path is than the first; 0 if either was never recorded.
        """
        distances: list[float | None] = [None] * len(utt.nbest.words)
        if recordings is not None and not utt.silent:
            commands = (tuple(self.lang.words[word] for word in words) for words in utt.nbest.words)
            distances = [recordings.distance(utt.template, command) for command in commands]
        nearness = [np.log(distances[0] / each) if distances[0] and each else 0.0 for each in distances]
        return {**path_evidence(utt, segments), "nearness": np.array(nearness)}

    def hypothesis(
        self,
        utt: DecodedUtterance,
        lattice: Lattice,
        segments: Evidence,
        path_scores: np.ndarray,
        recordings: Recordings | None,
    ) -> Hypothesis:
        """The path with the highest of ``path_scores``. ``segments`` is the ``segment_evidence``."""
        chosen = int(path_scores.argmax())
        words = utt.nbest.words[chosen]
        if not words:
            return Hypothesis([], np.zeros((0, 2), int), {}, path_scores)
        path = utt.nbest.path(chosen)
        spans = self.spans(utt, chosen)
        evidence = word_evidence(self.verifier, utt, lattice, segments, path_scores, spans)
        if utt.word_fit is not None:
            evidence["word_fit"] = utt.word_fit(words)
        bounds = np.append(utt.times[path, 0], utt.times[path[-1]].sum())
        names = [self.lang.words[word] for word in words]
        distance = None
        if recordings is not None and not utt.silent:
            distance = recordings.distance(utt.template, tuple(names))
        if self.verifier.gate is not None:
            evidence["likeness"] = np.full(len(words), self.verifier.gate.likeness(distance))
        return Hypothesis(names, bounds[spans], evidence, path_scores, distance)

    def rerank_and_score(
        self, utt: DecodedUtterance, lattice: Lattice, references: SpeakerReferences
    ) -> tuple[Hypothesis, np.ndarray]:
        """The best path after reranking, and the chance that each of its words is right."""
        tuned, calibration, _, recordings = references
        segments = segment_evidence(self.verifier, tuned, utt)
        for_reranking = recordings if "nearness" in calibration.reranking else None
        path_scores = weigh(calibration.reranking, self.paths(utt, segments, for_reranking))
        hypothesis = self.hypothesis(utt, lattice, segments, path_scores, recordings)
        if utt.silent or not hypothesis.words:
            return hypothesis, np.full(len(hypothesis.words), FLOOR)
        return hypothesis, calibration.probabilities(hypothesis.words, hypothesis.evidence)
