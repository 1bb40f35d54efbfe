"""Transcribed speech on which to try out changed models, and the test that a change must pass."""

import logging
from collections.abc import Sequence
from functools import cached_property

import kaldifst
import numpy as np

from kaldi_ec.acoustic.adaptation import adapt
from kaldi_ec.acoustic.decoder import Decoder
from kaldi_ec.acoustic.features import Features
from kaldi_ec.acoustic.model_dir import ModelDir
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.fst import Fst, from_kaldifst, to_kaldifst
from kaldi_ec.formats.gmm import GmmModel
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.make_graph import word_graph
from kaldi_ec.progress import progress
from kaldi_ec.scoring.significance import matched_pairs
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams

log = logging.getLogger(__name__)

MAX_FRAMES = 500_000  # about 80 minutes; of more speech, a random part is used
MAX_P = 0.2  # two-sided: a change that does nothing passes one time in ten
BEAMS = Beams(beam=12.0, lattice_beam=4.0, max_active=3000)
_LM_WEIGHTS = sorted(range(7, 21), key=lambda weight: abs(weight - 12))


def is_better(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the errors in each utterance fell by more than chance would explain."""
    return bool(after.sum() < before.sum() and matched_pairs(before.tolist(), after.tolist()) < MAX_P)


class Bench:
    """Utterances are known by their index. A speaker-adapted model without transforms gets its own."""

    def __init__(
        self, data: DataDir, lang: Lang, am: ModelDir, transform_dir: PathLike | None = None
    ) -> None:
        self.model, self.lang = am.model, lang
        lang.check_model(self.model.transitions, am.file)
        transcripts, source = data.transcripts(), Features(data, am, transform_dir)
        self.graph = word_graph(lang, Hmms(am.path, self.model.transitions))
        chosen: list[str] = []
        empty, frames = data.utt2spk.keys() - transcripts.keys(), 0
        for utt in np.random.default_rng(0).permutation(list(transcripts)).tolist():
            if frames >= MAX_FRAMES:
                log.info("using %d of the %d utterances", len(chosen), len(transcripts))
                break
            frames += (size := len(source.unadapted(utt)))
            (chosen.append if size else empty.add)(utt)
        warn_count(log, empty, "utterances have no transcript or no features, and are left out")
        if not chosen:
            raise bad_file(
                data.path, "no utterance has both a transcript and features", "Check text and the audio"
            )
        self.utterances = sorted(chosen, key=data.utt2spk.__getitem__)
        if am.is_speaker_adapted and transform_dir is None:
            log.info("%s is speaker-adapted: estimating transforms as recognize --fmllr does", am.file)
            decoders = [Decoder(self.graph, model) for model in (am.model, am.unadapted_model)]

            def search(utt: str, features: np.ndarray, is_first: bool) -> Lattice:
                return decoders[is_first].decode(utt, features, BEAMS)[0]

            adapt(source, am, self.utterances, search, 1 / BEAMS.acwt, lang.silence)
        self.features = [source[utt] for utt in self.utterances]
        spelled = [lang.speller.spell_all(transcripts[utt]) for utt in self.utterances]
        self.references = [[lang.word_ids.get(word, -1) for word in words] for words in spelled]
        if unknown := {word for words in spelled for word in words} - lang.word_ids.keys():
            if all(-1 in words for words in self.references):
                raise bad_file(
                    data.path / "text", f"every line has words that {lang.path} lacks", "Give its lang dir"
                )
            warn_count(
                log, unknown, "transcript words are not in the lexicon; their utterances teach nothing"
            )

    def __len__(self) -> int:
        return len(self.utterances)

    def folds(self, count: int) -> list[np.ndarray]:
        """Masks of held-out utterances. They are in order of speaker, so each fold has every speaker."""
        return [np.arange(len(self)) % count == fold for fold in range(min(count, len(self)))]

    @property
    def lm_weight(self) -> float:
        """The best one for the unchanged model: a change earns nothing by shifting the acoustic scale."""
        return self._unchanged[0]

    @property
    def baseline(self) -> np.ndarray:
        """The unchanged model's errors in each utterance."""
        return self._unchanged[1]

    @cached_property
    def _unchanged(self) -> tuple[float, np.ndarray]:
        errors = self._errors(self.model, self.graph, range(len(self)), _LM_WEIGHTS)
        best = int(errors.sum(axis=0).argmin())
        return float(_LM_WEIGHTS[best]), errors[:, best]

    def errors(self, model: GmmModel, mask: np.ndarray | None = None, graph: Fst | None = None) -> np.ndarray:
        """Word errors in each utterance, or each one of ``mask``, recognised afresh."""
        which = range(len(self)) if mask is None else np.flatnonzero(mask).tolist()
        return self._errors(model, graph or self.graph, which, [self.lm_weight])[:, 0]

    def _errors(
        self, model: GmmModel, graph: Fst, which: Sequence[int], lm_weights: Sequence[float]
    ) -> np.ndarray:
        decoder, errors = Decoder(graph, model), np.zeros((len(which), len(lm_weights)), np.int64)
        for row, index in zip(errors, progress(which, "recognising")):
            lattice = decoder.search(self.utterances[index], self.features[index], BEAMS)[0]
            best = (lattice.words(best_path(lattice, lattice.costs(weight))) for weight in lm_weights)
            row[:] = [count_errors(self.references[index], words).total for words in best]
        return errors

    def wer(self, errors: np.ndarray) -> float:
        return round(float(100 * errors.sum() / max(sum(map(len, self.references)), 1)), 2)

    def phone_strings(self) -> dict[str, list[int]]:
        """The phones of the words that the unchanged model recognises."""
        decoder, strings = Decoder(self.graph, self.model), {}
        for utt, features in zip(progress(self.utterances, "recognising"), self.features):
            lattice = decoder.search(utt, features, BEAMS)[0]
            tids = lattice.alignment(best_path(lattice, lattice.costs(1 / BEAMS.acwt)))
            strings[utt] = self.model.transitions.segments(tids)[:, 0].tolist()
        return strings

    @cached_property
    def _by_word(self) -> object:
        return to_kaldifst(self.graph.sorted_by("olabel"))

    def reference_graph(self, index: int) -> Fst | None:
        """The part of the graph that says the transcript, at the same costs. None if it cannot."""
        if -1 in self.references[index]:
            return None
        graph = kaldifst.compose(self._by_word, kaldifst.make_linear_acceptor(self.references[index]))
        return from_kaldifst(graph) if graph.num_states else None
