"""A word decode joined with its audio: what tuning and verifying both start from."""

from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.lattice_archive import Lattices, is_archive
from kaldi_ec.formats.spelling import base_phone
from kaldi_ec.formats.transitions import frame_subsampling, model_file, read_transition_model
from kaldi_ec.search.paths import distances
from kaldi_ec.verify.calibration import Evidence
from kaldi_ec.verify.evidence import LOUD, Utterance, word_evidence
from kaldi_ec.verify.features import check_length
from kaldi_ec.verify.segments import WordSplitter, find_nbest, phone_table
from kaldi_ec.verify.verifier import Verifier

MAX_CELLS = 50_000_000  # arcs times words, which is what word posteriors take in memory and time


class Hypothesis(NamedTuple):
    words: list[str]
    frames: np.ndarray  # each word's first frame and last frame + 1
    evidence: Evidence


class Decoded:
    """``phones`` gives whole-word normalisation, or with ``confusions`` how well each word fits them."""

    def __init__(
        self,
        data: DataDir,
        lang: Lang,
        decode: PathLike,
        model: PathLike | None,
        phones: PathLike | None,
        confusions: PathLike | None,
    ) -> None:
        self.lang, self.audio, self.splitter = lang, Audio(data.path), WordSplitter(lang)
        self.lattices = Lattices(decode, data.utt2spk)
        if self.lattices and not any(len(lattice.tids) for lattice in self.lattices.values()):
            fix = "Give a recogniser's decode, or ours with --first-pass and --keep-alignments true"
            raise bad_file(decode, "has no alignments, so the phones cannot be found in the audio", fix)
        path = model_file(decode, model)
        self._model, self._subsampling = read_transition_model(path), frame_subsampling(path.parent)
        lang.check_model(self._model, path)
        self._speech, self._is_word = np.ones(max(lang.phones) + 1, bool), np.zeros(max(lang.words) + 1, bool)
        self._speech[list(lang.silence)], self._is_word[[0, *lang.words]] = False, True
        self._phone_loop = self._word_fit = None
        if phones is not None and confusions is not None:
            from kaldi_ec.correct.word_fit import WordFit

            self._word_fit = WordFit(confusions, data, lang, phones, model)
        elif phones is not None:
            if Path(phones).is_file() and not is_archive(Path(phones)):
                fix = "Give a phone decode dir, or add --confusions"
                raise bad_file(phones, "holds no likelihoods to normalise by", fix)
            self._phone_loop = Lattices(phones, data.utt2spk)

    def lattice(self, utt: str) -> Lattice | None:
        """None if the decoder found no path, or paths that have no alignment."""
        if utt not in self.lattices or not len(lattice := self.lattices[utt]):
            return None
        if lattice.label.max() >= len(self._is_word) or not self._is_word[lattice.label].all():
            problem = f"has words that are not in {self.lang.path / 'words.txt'}"
            raise self.lattices.error(utt, problem, "Give the lang dir of the decoding graph")
        self._model.check_ids(lattice.tids, self.lattices.path)
        fewest_frames = distances(lattice, np.diff(lattice.tid_first).astype(float))[1, 0]
        return lattice if fewest_frames else None

    def utterances(
        self, verifier: Verifier, utts: Sequence[str], seen: np.ndarray
    ) -> Iterator[tuple[Utterance, Lattice]]:
        """Those of one speaker's utterances that have a path. For ``seen``, see ``PatternFrontEnd.speaker``."""
        table = np.where(self._speech, phone_table(self.lang, verifier.phones), -1)
        for utt, frames in zip(utts, verifier.front_end.speaker(self.audio, utts, seen)):
            if (lattice := self.lattice(utt)) is None:
                continue
            most = verifier.nbest if len(frames) else 1
            nbest = find_nbest(lattice, lattice.costs(verifier.lm_weight), most, self._model)
            segments = nbest.segments * [1, self._subsampling, self._subsampling]
            if silent := not len(frames):
                frames = np.zeros((1, frames.shape[1]), np.float32)
            else:
                check_length(
                    self.audio, utt, len(frames), nbest.segments[nbest.path(0), 2].sum(), self._subsampling
                )
            loud = np.concatenate([[0], np.cumsum(frames[:, -1] >= frames[:, -1].max() - LOUD)])
            begin, end = loud[np.minimum([segments[:, 1], segments[:, 1] + segments[:, 2]], len(frames))]
            found = Utterance(
                utt,
                nbest,
                segments[:, 1:],
                verifier.front_end.patterns(frames, segments),
                table[segments[:, 0]],
                self._speech[segments[:, 0]],
                (end - begin) / loud[-1],
                self._phone_loop_cost(utt),
                silent,
            )
            yield found, lattice

    def _phone_loop_cost(self, utt: str) -> float | None:
        if self._phone_loop is None or utt not in self._phone_loop or not len(found := self._phone_loop[utt]):
            return None
        return float(distances(found, found.acoustic)[1, 0])

    def hypothesis(
        self, verifier: Verifier, utt: Utterance, lattice: Lattice, segments: Evidence, ranks: np.ndarray
    ) -> Hypothesis:
        """The path of the highest rank."""
        chosen = int(ranks.argmax())
        if not (words := utt.nbest.words[chosen]):
            return Hypothesis([], np.zeros((0, 2), int), {})
        if max(len(lattice), sum(map(len, utt.nbest.words))) * len(words) > MAX_CELLS:
            problem = f"is too large to verify, with {len(lattice)} arcs and {len(words)} words"
            raise self.lattices.error(utt.name, problem, "Decode shorter segments, or prune the lattices")
        path = utt.nbest.path(chosen)
        spans = self.splitter.split(words, utt.nbest.segments[path, 0].tolist())
        evidence = word_evidence(verifier, utt, lattice, segments, ranks, spans)
        if self._phone_loop is not None and utt.phone_loop is None:
            raise bad_file(self._phone_loop.path, f"has no path for {utt.name}", "Decode its phones too")
        if self._word_fit is not None:
            evidence["word_fit"] = self._word_fit.scores(utt.name, words)
        bounds = np.append(utt.times[path, 0], utt.times[path[-1]].sum())
        return Hypothesis([self.lang.words[word] for word in words], bounds[spans], evidence)


def check_phones(lang: Lang, known: Container[str]) -> None:
    """Refuse a lang dir most of whose phones the verifier has no subspace for."""
    ids = lang.phones.keys() - lang.disambig - lang.silence - {0}
    phones = {base_phone(lang.phones[index]) for index in ids}
    if len(unknown := {phone for phone in phones if phone not in known}) > 0.8 * len(phones):
        problem = f"the verifier has no subspace for {len(unknown)} of its {len(phones)} phones"
        fix = "Train it on more speech, aligned with this phone set"
        raise bad_file(lang.path / "phones.txt", f"{problem} ({examples(unknown)})", fix)


def check_optional(phones: PathLike | None, confusions: PathLike | None, flag: str) -> None:
    if confusions is not None and phones is None:
        raise KaldiEcError(f"--confusions needs the heard phones of the same utterances. Add {flag}.")
