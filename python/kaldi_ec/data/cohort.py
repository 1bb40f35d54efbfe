"""Transcribed speech, read into memory for a profile."""

import logging

import numpy as np

from kaldi_ec.data.corpus import Corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Cohort, Utterance, with_cmvn
from kaldi_ec.decoder.aligner import Transcriber
from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)


def read_cohort(speech: Corpus, lang: Lang, am: ModelDir, most_frames: int) -> Cohort:
    """Of a speaker with more than ``most_frames``, a random part is taken. Empty recordings are left out."""
    text, features = speech.data.transcripts(), Features(speech.data, am, any_rate=True)
    transcriber, cohort, faults, cut = Transcriber(lang), {}, {}, set()
    for name, utts in progress(speech.data.spk2utt.items(), "computing features"):
        own, frames = [], 0
        for utt in np.random.default_rng(0).permutation(utts).tolist():
            if frames >= most_frames:
                cut.add(name)
            elif len(raw := features.raw(utt)):
                words = lang.ids(text[utt]), lang.speller.spell_all(text[utt]), transcriber(text[utt]) or []
                own.append(Utterance(utt, name, *words, raw))
                frames += len(raw)
            else:
                faults[utt] = "empty, or without features"
        if own:
            cohort[name] = with_cmvn(sorted(own, key=lambda said: said.utt))
    speech.leave_out(faults)
    if not any(word > 0 for own in cohort.values() for said in own for word in said.words):
        raise bad_file(speech.source, f"its transcripts have no word of {lang.path}", "Give their lang dir")
    warn_count(log, transcriber.unknown, "transcript words are not in the lexicon; the others still teach")
    warn_count(log, cut, f"speakers of {speech.source} have over {most_frames:,} frames, and a part is used")
    return cohort
