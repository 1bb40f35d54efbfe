"""Finds recordings that would teach a Gaussian model the wrong thing: another prompt, silence or clipping."""

from collections.abc import Sequence

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm, GmmAdapter
from kaldi_ec.adapt.screening import FEWEST, UNALIGNABLE, UNLIKE
from kaldi_ec.data.utterance import Utterance

# A misfit may be this many times its speaker's median, and more in a short recording, where it varies more.
_RATIO = 1.15
_RATIO_ONE_FRAME = 7.3


def misfits(adapter: GmmAdapter, utterances: Sequence[Utterance]) -> dict[str, str]:
    """Those of one speaker's utterances that do not fit their transcripts, each with the reason.

    The misfit is how much likelier each frame is under its best pdf than under the aligned one, on average.
    """
    unadapted = AdaptedGmm(adapter.family.unadapted)
    scorer = unadapted.model.scorer()
    is_silence = adapter.kernel.is_silence
    faults = {}
    gaps = {}
    for utterance, (features, pdfs) in zip(utterances, adapter.align(utterances, unadapted)):
        scores = scorer(features)
        counted = ~is_silence[pdfs] | ~is_silence[scores.argmax(axis=1)]
        if is_silence[pdfs].all():
            faults[utterance.utt] = UNALIGNABLE
        else:
            gaps[utterance.utt] = (scores.max(axis=1) - scores[np.arange(len(pdfs)), pdfs])[counted]
    if len(gaps) >= FEWEST:
        usual = np.median([each.mean() for each in gaps.values()])
        for utt, each in gaps.items():
            if each.mean() > usual * (_RATIO + _RATIO_ONE_FRAME / np.sqrt(len(each))):
                faults[utt] = UNLIKE
    return faults
