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
    """A function from an utterance id and word ids to their ``WordFit.scores``."""
    # These are slow to import, and seldom needed.
    from kaldi_ec.confusion.inventory import Vocabulary
    from kaldi_ec.correct.confusion_dir import lang_for_model, load_model
    from kaldi_ec.correct.word_fit import WordFit
    from kaldi_ec.data.phone_source import PhoneSource

    lang, model_symbols = lang_for_model(confusions, lang)
    vocabulary = Vocabulary(lang)
    model = load_model(confusions, vocabulary)
    fit = WordFit(model, vocabulary)
    source = PhoneSource(phones, data.utt2spk, lang, am, model_symbols)
    labels = source.labels(model.inventory)
    return lambda utt, words: fit.scores(
        data.utt2spk[utt], source.lattice(utt, labels, best_only=True), words
    )


class DecodedCorpus:
    """The lattices of a word decode, with the audio of their data dir.

    Args:
        model: The ``final.mdl`` behind the decode, if it is not in its parent dir.
        phones: A phone decode of the same data, whose likelihoods normalise those of the words.
        confusions: An error model. With it, ``phones`` instead shows how well each word fits them.
    """

    def __init__(
        self,
        data: DataDir,
        lang: Lang,
        decode: PathLike,
        model: PathLike | None,
        phones: PathLike | None,
        confusions: PathLike | None,
    ) -> None:
        self.data = data
        self.lang = lang
        self.audio = Audio(data.path)
        self.lattices = Lattices(decode, data.utt2spk)
        if self.lattices and not any(len(lattice.tids) for lattice in self.lattices.values()):
            fix = "Give a recogniser's decode, or ours with --first-pass and --keep-alignments true"
            raise bad_file(decode, "has no alignments, so the phones cannot be found in the audio", fix)
        path = model_file(decode, model)
        self._model = read_transition_model(path)
        self._stride = frame_stride(path.parent, data.path)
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
        lattice = self.lattices.get(utt)
        if lattice is None or not len(lattice):
            return None
        if lattice.label.max() >= len(self._is_word) or not self._is_word[lattice.label].all():
            problem = f"has words that are not in {self.lang.path / 'words.txt'}"
            raise self.lattices.error(utt, problem, "Give the lang dir of the decoding graph")
        self._model.check_ids(lattice.tids, self.lattices.path)
        fewest_frames = distances(lattice, np.diff(lattice.tid_first).astype(float))[1, 0]
        return lattice if fewest_frames else None

    def estimator(self, verifier: Verifier) -> ConfidenceEstimator:
        return ConfidenceEstimator(verifier, self.lang, self._model, self._stride)

    def utterances(
        self, estimator: ConfidenceEstimator, utts: Sequence[str], speaker_moments: np.ndarray
    ) -> Iterator[tuple[DecodedUtterance, Lattice]]:
        """Those of one speaker's utterances that have a path. ``speaker_moments`` gains all their frames."""
        all_frames = speaker_frames(estimator.verifier.front_end, self.audio, utts, speaker_moments)
        for utt, frames in zip(utts, all_frames):
            lattice = self.lattice(utt)
            if lattice is None:
                continue
            decoded = estimator.utterance(utt, frames, speaker_moments, lattice)
            nbest = decoded.nbest
            if not decoded.silent:
                aligned_frames = nbest.segments[nbest.path(0), 2].sum()
                check_length(self.audio, utt, len(frames), aligned_frames, self._stride)
            num_arcs = max(len(lattice), sum(map(len, nbest.words)))
            num_words = len(nbest.words[0])
            if num_arcs * num_words > MAX_WORD_CELLS:
                problem = f"is too large to verify, with {len(lattice)} arcs and {num_words} words"
                raise self.lattices.error(utt, problem, "Decode shorter segments, or prune the lattices")
            phone_loop = self._phone_loop_cost(utt) if any(nbest.words) else None
            word_fit = partial(self._word_fit, utt) if self._word_fit else None
            yield replace(decoded, phone_loop=phone_loop, word_fit=word_fit), lattice

    def _phone_loop_cost(self, utt: str) -> float | None:
        if self._phone_loop is None:
            return None
        lattice = self._phone_loop.get(utt)
        if lattice is None or not len(lattice):
            raise bad_file(self._phone_loop.path, f"has no path for {utt}", "Decode its phones too")
        return float(distances(lattice, lattice.acoustic)[1, 0])


def check_subspaces(lang: Lang, known: Container[str]) -> None:
    """Refuse a lang dir most of whose phones the verifier has no subspace for."""
    ids = lang.bases.keys() - lang.silence
    phones = {lang.bases[index] for index in ids}
    unknown = {phone for phone in phones if phone not in known}
    if len(unknown) > 0.8 * len(phones):
        problem = f"the verifier has no subspace for {len(unknown)} of its {len(phones)} phones"
        fix = "Train it on more speech, aligned with this phone set"
        raise bad_file(lang.path / "phones.txt", f"{problem} ({examples(unknown)})", fix)


def check_optional(phones: PathLike | None, confusions: PathLike | None, flag: str) -> None:
    if confusions is not None and phones is None:
        raise KaldiEcError(f"--confusions needs the heard phones of the same utterances. Add {flag}.")
