"""Finds recordings that would teach the wrong thing: another prompt, silence or clipping."""

from collections.abc import Sequence

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm, GmmAdapter, Take

UNLIKE = "unlike its transcript"
# A misfit may be this many times its speaker's median, and more in a short recording, where it varies more.
_RATIO, _RATIO_ONE_FRAME = 1.15, 7.3
_FEWEST = 3  # recordings, for a median to mean something


def mismatches(adapter: GmmAdapter, takes: Sequence[Take]) -> dict[str, str]:
    """Those of one speaker's takes that do not fit their transcripts, each with why, to follow "is".

    A misfit is how much likelier each frame is under its best pdf than under the aligned one, on average.
    """
    judge, is_silence = AdaptedGmm(adapter.family.unadapted), adapter.kinship.is_silence
    scorer, faults, misfits = judge.model.scorer(), {}, {}
    for take, (features, pdfs) in zip(takes, adapter.align(takes, judge)):
        scores = scorer(features)
        counted = ~is_silence[pdfs] | ~is_silence[scores.argmax(axis=1)]
        if is_silence[pdfs].all():
            faults[take.utt] = "too short for its transcript, or that has no word of the lexicon"
        else:
            misfits[take.utt] = (scores.max(axis=1) - scores[np.arange(len(pdfs)), pdfs])[counted]
    if len(misfits) >= _FEWEST:
        usual = np.median([each.mean() for each in misfits.values()])
        for utt, each in misfits.items():
            if each.mean() > usual * (_RATIO + _RATIO_ONE_FRAME / np.sqrt(len(each))):
                faults[utt] = UNLIKE
    return faults
