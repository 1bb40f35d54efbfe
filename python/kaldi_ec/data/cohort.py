"""Reads transcribed speech into memory."""

import logging
from collections.abc import Sequence

import numpy as np

from kaldi_ec.data.corpus import Corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.passages import LONGEST_UNCUT, TranscriptFitter
from kaldi_ec.data.utterance import Cohort, Utterance
from kaldi_ec.decoder.aligner import Transcriber
from kaldi_ec.errors import bad_file, examples, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)


def _pieces(
    speech: Corpus, features: Features, fitter: TranscriptFitter, utt: str, tokens: Sequence[str]
) -> dict[str, Sequence[str]]:
    """The transcript of the utterance or, if it is long, of each piece that it is cut into."""
    raw = features.raw(utt)
    pieces = fitter.pieces(raw, tokens) if len(raw) > LONGEST_UNCUT else []
    if not pieces:
        return {utt: tokens}
    name = speech.names.get(utt, utt)
    log.info("%s is cut into %d pieces", name, len(pieces))
    if rest := tokens[sum(len(each.tokens) for each in pieces) :]:
        log.warning("%s ends before its transcript does, at '%s ...'", name, " ".join(rest[:6]))
    ids = speech.cut(utt, [each.tokens for each in pieces])
    features.cut(utt, {piece: raw[each.frames] for piece, each in zip(ids, pieces)})
    return {piece: each.tokens for piece, each in zip(ids, pieces)}


def read_cohort(speech: Corpus, lang: Lang, features: Features, most_frames: int) -> Cohort:
    """Each speaker's utterances, with their raw features.

    A long passage is cut into pieces, which take its place in ``speech`` and in ``features``. Of a speaker
    with more than ``most_frames``, a random part is taken. Empty recordings are left out.
    """
    text = speech.data.transcripts()
    transcriber = Transcriber(lang)
    fitter = TranscriptFitter(lang, features.am)
    cohort: Cohort = {}
    empty = {}
    shortened = set()
    for name, utts in progress(speech.data.spk2utt.items(), "computing features"):
        own = []
        frames = 0
        for utt in np.random.default_rng(0).permutation(utts).tolist():
            if frames >= most_frames:
                shortened.add(name)
                continue
            if not len(features.raw(utt)):
                empty[utt] = "empty, only steady noise, or without features"
                continue
            for piece, tokens in _pieces(speech, features, fitter, utt, text[utt]).items():
                if frames >= most_frames:
                    shortened.add(name)
                    break
                raw = features.raw(piece)
                said = fitter.as_said(raw, tokens)
                reference = lang.speller.spell_all(said)
                own.append(Utterance(piece, name, lang.ids(said), reference, transcriber(said) or [], raw))
                frames += len(raw)
        if own:
            cohort[name] = sorted(own, key=lambda each: each.utt)
    speech.leave_out(empty)
    if not any(word > 0 for own in cohort.values() for each in own for word in each.words):
        has_digits = any(char.isdecimal() for word in transcriber.unknown for char in word)
        fix = "Spell the numbers out as they were said" if has_digits else "Give a model of their language"
        problem = f"its transcripts have no word of the lexicon ({examples(transcriber.unknown)})"
        raise bad_file(speech.source, problem, fix)
    warn_count(log, transcriber.unknown, "transcript words are not in the lexicon; the others still teach")
    too_much = f"speakers of {speech.source} have over {most_frames:,} frames, and a part is used"
    warn_count(log, shortened, too_much)
    return cohort
