"""Reads a data dir into a ``DevSet``."""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from kaldi_ec.adapt.dev_set import BEAMS, DevSet, DevUtterance
from kaldi_ec.am.fmllr import FmllrPasses
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hclg import word_graph
from kaldi_ec.models.model_dir import ModelDir

log = logging.getLogger(__name__)


MAX_FRAMES = 500_000  # about 80 minutes; of more speech, a random part is used


def _sample_utterances(data: DataDir, transcribed: Collection[str], features: Features) -> list[str]:
    """Up to ``MAX_FRAMES`` of the utterances that have a transcript and features, grouped by speaker."""
    chosen: list[str] = []
    unusable = data.utt2spk.keys() - set(transcribed)
    frames = 0
    for utt in np.random.default_rng(0).permutation(list(transcribed)).tolist():
        if frames >= MAX_FRAMES:
            log.info("using %d of the %d utterances", len(chosen), len(transcribed))
            break
        if size := len(features.unadapted(utt)):
            frames += size
            chosen.append(utt)
        else:
            unusable.add(utt)

    warn_count(log, unusable, "utterances have no transcript or no features, and are left out")
    if not chosen:
        raise bad_file(
            data.path, "no utterance has both a transcript and features", "Check text and the audio"
        )
    return sorted(chosen, key=data.utt2spk.__getitem__)


def _word_ids(data: DataDir, transcripts: Sequence[Sequence[str]], lang: Lang) -> list[tuple[int, ...]]:
    spelled = [lang.speller.spell_all(tokens) for tokens in transcripts]
    ids = [tuple(lang.word_ids.get(word, -1) for word in words) for words in spelled]
    if all(-1 in words for words in ids):
        raise bad_file(
            data.path / "text", f"every line has words that {lang.path} lacks", "Give its lang dir"
        )
    unknown = {word for words in spelled for word in words} - lang.word_ids.keys()
    warn_count(log, unknown, "transcript words are not in the lexicon, and count as errors")
    return ids


def read_dev_set(data: DataDir, lang: Lang, am: ModelDir, features: Features) -> DevSet:
    """Read the features and build the HCLG. For a SAT model, missing fMLLR transforms are estimated."""
    lang.check_model(am.model.transitions, am.file)
    transcripts = data.transcripts()
    utterances = _sample_utterances(data, transcripts, features)
    words = _word_ids(data, [transcripts[utt] for utt in utterances], lang)
    graph = word_graph(lang, am.hmms)
    if am.is_speaker_adapted and not features.transforms:
        log.info("%s is speaker-adapted: estimating transforms as recognize --fmllr does", am.file)
        passes = FmllrPasses(
            *(Decoder(graph, model).lattices(BEAMS) for model in (am.unadapted_model, am.model))
        )
        features.adapt(utterances, passes, 1 / BEAMS.acwt, lang.silence)
    recordings = [
        DevUtterance(utt, data.utt2spk[utt], reference, features[utt])
        for utt, reference in zip(utterances, words)
    ]
    return DevSet(recordings, lang, am.model, am.hmms, graph)
