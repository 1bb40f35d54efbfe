"""A word decode joined with its audio: what tuning and verifying both start from."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.lattice_archive import Lattices, is_archive
from kaldi_ec.formats.transitions import model_file, read_transition_model
from kaldi_ec.search.paths import distances
from kaldi_ec.verify.estimator import MAX_WORD_CELLS, ConfidenceEstimator
from kaldi_ec.verify.evidence import DecodedUtterance
from kaldi_ec.verify.pattern_frames import check_length, frame_stride, speaker_frames
from kaldi_ec.verify.verifier import Verifier


def _word_fit(
    confusions: PathLike, data: DataDir, lang: Lang, phones: PathLike, am: PathLike | None
) -> Callable[[str, Sequence[int]], np.ndarray]:
    # These are slow to import, and seldom needed.
    from kaldi_ec.confusion.inventory import Vocabulary
    from kaldi_ec.correct.confusion_dir import lang_for_model, load_model
    from kaldi_ec.correct.word_fit import WordFit
    from kaldi_ec.data.phone_source import PhoneSource

    lang, trained = lang_for_model(confusions, lang)
    model = load_model(confusions, vocabulary := Vocabulary(lang))
    fit, source = WordFit(model, vocabulary), PhoneSource(phones, data.utt2spk, lang, am, trained)
    labels = source.labels(model.inventory)
    return lambda utt, words: fit.scores(data.utt2spk[utt], source.heard(utt, labels, best_only=True), words)


class DecodedCorpus:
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
        self.data, self.lang, self.audio = data, lang, Audio(data.path)
        self.lattices = Lattices(decode, data.utt2spk)
        if self.lattices and not any(len(lattice.tids) for lattice in self.lattices.values()):
            fix = "Give a recogniser's decode, or ours with --first-pass and --keep-alignments true"
            raise bad_file(decode, "has no alignments, so the phones cannot be found in the audio", fix)
        path = model_file(decode, model)
        self._model, self._stride = read_transition_model(path), frame_stride(path.parent, data.path)
        lang.check_model(self._model, path)
        self._is_word = np.zeros(max(lang.words) + 1, bool)
        self._is_word[[0, *lang.words]] = True
        self._phone_loop = self._word_fit = None
        if phones is not None and confusions is not None:
            self._word_fit = _word_fit(confusions, data, lang, phones, model)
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

    def listener(self, verifier: Verifier) -> ConfidenceEstimator:
        return ConfidenceEstimator(verifier, self.lang, self._model, self._stride)

    def utterances(
        self, listener: ConfidenceEstimator, utts: Sequence[str], seen: np.ndarray
    ) -> Iterator[tuple[DecodedUtterance, Lattice]]:
        """Those of one speaker's utterances that have a path. For ``seen``, see ``speaker_frames``."""
        for utt, frames in zip(utts, speaker_frames(listener.verifier.front_end, self.audio, utts, seen)):
            if (lattice := self.lattice(utt)) is None:
                continue
            found = listener.utterance(utt, frames, seen, lattice)
            nbest = found.nbest
            if not found.silent:
                check_length(
                    self.audio, utt, len(frames), nbest.segments[nbest.path(0), 2].sum(), self._stride
                )
            if (
                max(len(lattice), sum(map(len, nbest.words))) * (words := len(nbest.words[0]))
                > MAX_WORD_CELLS
            ):
                problem = f"is too large to verify, with {len(lattice)} arcs and {words} words"
                raise self.lattices.error(utt, problem, "Decode shorter segments, or prune the lattices")
            fit = self._word_fit and partial(self._word_fit, utt)
            yield (
                replace(
                    found, phone_loop=self._phone_loop_cost(utt) if any(nbest.words) else None, word_fit=fit
                ),
                lattice,
            )

    def _phone_loop_cost(self, utt: str) -> float | None:
        if self._phone_loop is None:
            return None
        if utt not in self._phone_loop or not len(found := self._phone_loop[utt]):
            raise bad_file(self._phone_loop.path, f"has no path for {utt}", "Decode its phones too")
        return float(distances(found, found.acoustic)[1, 0])


def check_subspaces(lang: Lang, known: Container[str]) -> None:
    """Refuse a lang dir most of whose phones the verifier has no subspace for."""
    ids = lang.bases.keys() - lang.silence
    phones = {lang.bases[index] for index in ids}
    if len(unknown := {phone for phone in phones if phone not in known}) > 0.8 * len(phones):
        problem = f"the verifier has no subspace for {len(unknown)} of its {len(phones)} phones"
        fix = "Train it on more speech, aligned with this phone set"
        raise bad_file(lang.path / "phones.txt", f"{problem} ({examples(unknown)})", fix)


def check_optional(phones: PathLike | None, confusions: PathLike | None, flag: str) -> None:
    if confusions is not None and phones is None:
        raise KaldiEcError(f"--confusions needs the heard phones of the same utterances. Add {flag}.")
