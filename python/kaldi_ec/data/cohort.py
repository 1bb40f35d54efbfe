"""Reads transcribed speech into memory."""

import logging

import numpy as np

from kaldi_ec.data.corpus import Corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Cohort, Utterance
from kaldi_ec.decoder.aligner import Transcriber
from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)


def read_cohort(speech: Corpus, lang: Lang, features: Features, most_frames: int) -> Cohort:
    """Each speaker's utterances, with their raw features.

    Of a speaker with more than ``most_frames``, a random part is taken. Empty recordings are left out.
    """
    text = speech.data.transcripts()
    transcriber = Transcriber(lang)
    cohort: Cohort = {}
    empty = {}
    shortened = set()
    for name, utts in progress(speech.data.spk2utt.items(), "computing features"):
        own = []
        frames = 0
        for utt in np.random.default_rng(0).permutation(utts).tolist():
            if frames >= most_frames:
                shortened.add(name)
            elif len(raw := features.raw(utt)):
                reference = lang.speller.spell_all(text[utt])
                alignable = transcriber(text[utt]) or []
                own.append(Utterance(utt, name, lang.ids(text[utt]), reference, alignable, raw))
                frames += len(raw)
            else:
                empty[utt] = "empty, or without features"
        if own:
            cohort[name] = sorted(own, key=lambda each: each.utt)
    speech.leave_out(empty)
    if not any(word > 0 for own in cohort.values() for each in own for word in each.words):
        raise bad_file(speech.source, f"its transcripts have no word of {lang.path}", "Give their lang dir")
    warn_count(log, transcriber.unknown, "transcript words are not in the lexicon; the others still teach")
    too_much = f"speakers of {speech.source} have over {most_frames:,} frames, and a part is used"
    warn_count(log, shortened, too_much)
    return cohort
