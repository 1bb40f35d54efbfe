"""Joins a word lattice with its audio, and finds the words of a chosen path."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.verify.calibration import FLOOR, Evidence, weigh
from kaldi_ec.verify.commands import Recordings, outline
from kaldi_ec.verify.evidence import LOUD, DecodedUtterance, path_evidence, segment_evidence, word_evidence
from kaldi_ec.verify.segments import WordSplitter, find_nbest, phone_table, stretched
from kaldi_ec.verify.verifier import SpeakerReferences, Verifier

MAX_WORD_CELLS = 50_000_000  # arcs times words, which is what word posteriors take in memory and time


class Hypothesis(NamedTuple):
    words: list[str]
    frames: np.ndarray  # each word's first frame and last frame + 1
    evidence: Evidence
    ranks: np.ndarray  # of all the N-best paths
    distance: float | None = None  # from the speaker's recordings of these words as a command


class ConfidenceEstimator:
    """For lattices in the words of ``lang`` and the transition-ids of ``model``.

    ``stride`` frames of the audio's features make one of a lattice.
    """

    def __init__(self, verifier: Verifier, lang: Lang, model: TransitionModel, stride: float = 1) -> None:
        self.verifier, self.lang, self.splitter = verifier, lang, WordSplitter(lang)
        self._model, self._stride = model, stride
        self._speech = np.ones(max(lang.phones) + 1, bool)
        self._speech[list(lang.silence)] = False
        self._table = np.where(self._speech, phone_table(lang, verifier.phones), -1)

    def of(self, verifier: Verifier) -> "ConfidenceEstimator":
        return ConfidenceEstimator(verifier, self.lang, self._model, self._stride)

    def utterance(self, name: str, raw: np.ndarray, seen: np.ndarray, lattice: Lattice) -> DecodedUtterance:
        """Silence has no ``raw`` frames. ``seen`` holds the speaker's moments. Every path must be aligned."""
        verifier, silent = self.verifier, not len(raw)
        nbest = find_nbest(
            lattice, lattice.costs(verifier.lm_weight), 1 if silent else verifier.nbest, self._model
        )
        segments = stretched(nbest.segments, self._stride)
        frames = (
            np.zeros((1, raw.shape[1]), np.float32) if silent else verifier.front_end.normalised(raw, seen)
        )
        loud = np.concatenate([[0], np.cumsum(frames[:, -1] >= frames[:, -1].max() - LOUD)])
        begin, end = loud[np.minimum([segments[:, 1], segments[:, 1] + segments[:, 2]], len(frames))]
        return DecodedUtterance(
            name,
            nbest,
            segments[:, 1:],
            verifier.front_end.patterns(frames, segments),
            self._table[segments[:, 0]],
            self._speech[segments[:, 0]],
            (end - begin) / loud[-1],
            outline(frames if silent else raw),
            silent,
        )

    def spans(self, utt: DecodedUtterance, index: int) -> np.ndarray:
        """For each word of one N-best path, its first phone and its last phone + 1."""
        return self.splitter.split(
            utt.nbest.words[index], utt.nbest.segments[utt.nbest.path(index), 0].tolist()
        )

    def paths(self, utt: DecodedUtterance, segments: Evidence, recordings: Recordings | None) -> Evidence:
        """``path_evidence``, and ``nearness``. A path that was never recorded is as near as the first."""
        apart: list[float | None] = [None] * len(utt.nbest.words)
        if recordings is not None and not utt.silent:
            commands = (tuple(self.lang.words[word] for word in words) for words in utt.nbest.words)
            apart = [recordings.distance(utt.outline, command) for command in commands]
        nearness = [np.log(apart[0] / each) if apart[0] and each else 0.0 for each in apart]
        return {**path_evidence(utt, segments), "nearness": np.array(nearness)}

    def hypothesis(
        self,
        utt: DecodedUtterance,
        lattice: Lattice,
        segments: Evidence,
        ranks: np.ndarray,
        recordings: Recordings | None,
    ) -> Hypothesis:
        """The path of the highest rank."""
        chosen = int(ranks.argmax())
        if not (words := utt.nbest.words[chosen]):
            return Hypothesis([], np.zeros((0, 2), int), {}, ranks)
        path, spans = utt.nbest.path(chosen), self.spans(utt, chosen)
        evidence = word_evidence(self.verifier, utt, lattice, segments, ranks, spans)
        if utt.word_fit is not None:
            evidence["word_fit"] = utt.word_fit(words)
        bounds = np.append(utt.times[path, 0], utt.times[path[-1]].sum())
        said, distance = [self.lang.words[word] for word in words], None
        if recordings is not None and not utt.silent:
            distance = recordings.distance(utt.outline, tuple(said))
        if (gate := self.verifier.gate) is not None:
            evidence["likeness"] = np.full(len(words), gate.likeness(distance))
        return Hypothesis(said, bounds[spans], evidence, ranks, distance)

    def judge(
        self, utt: DecodedUtterance, lattice: Lattice, voice: SpeakerReferences
    ) -> tuple[Hypothesis, np.ndarray]:
        """The best path after reranking, and the chance that each of its words is right."""
        tuned, calibration, _, recordings = voice
        segments = segment_evidence(self.verifier, tuned, utt)
        rivals = recordings if "nearness" in calibration.reranking else None
        ranks = weigh(calibration.reranking, self.paths(utt, segments, rivals))
        found = self.hypothesis(utt, lattice, segments, ranks, recordings)
        if utt.silent or not found.words:
            return found, np.full(len(found.words), FLOOR)
        return found, calibration.probabilities(found.words, found.evidence)
