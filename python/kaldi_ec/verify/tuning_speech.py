"""Transcribed, decoded speech, read into memory to tune a verifier on."""

import logging
from dataclasses import replace

import numpy as np

from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.progress import progress
from kaldi_ec.verify.decoded import DecodedCorpus
from kaldi_ec.verify.labeling import label_utterance
from kaldi_ec.verify.tune import FOLDS, Tuner, best_lm_weight
from kaldi_ec.verify.verifier import Verifier

log = logging.getLogger(__name__)


MIN_UTTERANCES = 10
MAX_UTTERANCES = 5000  # their patterns are held in memory


def tuning_set(data: DataDir) -> DataDir:
    """The transcribed utterances, evenly thinned if they are too many."""
    utts = list(data.transcripts())
    warn_count(log, data.utt2spk.keys() - set(utts), "tuning utterances have no transcript")
    if len(utts) > MAX_UTTERANCES:
        log.info("Tuning on %d of %d utterances", MAX_UTTERANCES, len(utts))
        utts = [utts[at * len(utts) // MAX_UTTERANCES] for at in range(MAX_UTTERANCES)]
    return DataDir(data.path, {utt: data.utt2spk[utt] for utt in utts})


def tuned_on(verifier: Verifier, decoded: DecodedCorpus, choose_lm_weight: bool) -> Verifier:
    """The verifier tuned on a decode. Utterances with no lattice, or with silent audio, are left out."""
    data = decoded.data
    lang = decoded.lang
    references = {utt: lang.speller.spell_all(text) for utt, text in data.transcripts().items()}
    transcripts = {
        utt: Transcript(utt, data.utt2spk[utt], lang.ids(words)) for utt, words in references.items()
    }
    # LANG need not be the grammar of the decode, so its lattices say which words that has.
    lattices = filter(None, map(decoded.lattice, transcripts))
    splitter = Splitter(lang, among={word for each in lattices for word in np.unique(each.label).tolist()})
    if choose_lm_weight:
        split = splitter.split(list(transcripts.values()), FOLDS)
        verifier = replace(verifier, lm_weight=best_lm_weight(split, decoded.lattice, verifier.lm_weight))
        log.info("LM weight of the first pass: %g", verifier.lm_weight)
    estimator = decoded.estimator(verifier)
    examples = []
    moments = {}
    for speaker, utts in progress(data.spk2utt.items(), "Reading the tuning speakers"):
        moments[speaker] = verifier.front_end.no_moments()
        for utt, _ in decoded.utterances(estimator, utts, moments[speaker]):
            if not utt.silent:
                examples.append(label_utterance(estimator, utt, transcripts[utt.name], references[utt.name]))
    used = {each.utt for each in examples}
    warn_count(log, references.keys() - used, "tuning utterances have no lattice, or silent audio")
    if len(examples) < MIN_UTTERANCES:
        problem = f"has lattices for {len(examples)} transcribed utterances of {data.path}"
        raise bad_file(decoded.lattices.path, problem, f"Give a decode of at least {MIN_UTTERANCES} of them")
    return Tuner(estimator, examples, decoded.lattices, moments, splitter).tuned().verifier
