"""The acoustic step alone, from a Kaldi model dir to an adapted one."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.cross_validation import CvResult
from kaldi_ec.adapt.decision import UNCHANGED
from kaldi_ec.adapt.gmm.adapter import AdaptedGmm
from kaldi_ec.adapt.nnet.trainer import Schedule
from kaldi_ec.am.gmm import GmmFamily
from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.data.cohort import read_cohort
from kaldi_ec.data.corpus import Corpus, open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Cohort, Utterance, speaker_cmvn
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.matrices import write_matrix
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.nnet_dir import GLOBAL_STATS
from kaldi_ec.profile.adaptation import adapt
from kaldi_ec.profile.base import Base, ModelDelta
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.held_out import errors_by_weight
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.profile.pool_folds import warn_if_small
from kaldi_ec.profile.screening import misfits
from kaldi_ec.profile.transcript_check import SHUFFLED, are_shuffled
from kaldi_ec.progress import progress, quietly

log = logging.getLogger(__name__)

# Of more speech, each speaker gives an equal part.
_MOST_FRAMES = 500_000
_MOST_NETWORK_FRAMES = 100_000
_LM_WEIGHTS = sorted(range(7, 21), key=lambda weight: abs(weight - 12))


def _read(base: Base, speech: Corpus, features: Features, most_frames: int) -> tuple[Cohort, bool]:
    """With the features that Kaldi makes. Recordings that misfit are taken out of ``speech``.

    Also returns whether every speaker's transcripts are wrong. Nothing is then taken out.
    """
    cohort = read_cohort(speech, base.lang, features, most_frames // len(speech.data.spk2utt))
    faults: dict[str, str] = {}
    mistranscribed = []
    for name, own in progress(cohort.items(), "checking the recordings"):
        cohort[name] = own = [each._replace(features=features.unadapted(each.utt)) for each in own]
        if are_shuffled(base, own):
            mistranscribed.append(name)
            faults |= {
                each.utt: "of a speaker whose transcripts fit no better than shuffled ones" for each in own
            }
        else:
            faults |= misfits(base, own)
    if len(mistranscribed) == len(cohort):
        return cohort, True
    cohort = {name: [each for each in own if each.utt not in faults] for name, own in cohort.items()}
    speech.leave_out(faults)
    if not any(cohort.values()):
        raise bad_file(speech.source, "has no usable recording", "Mend those that the warnings name")
    return {name: own for name, own in cohort.items() if own}, False


def _learned_pool(base: Base, path: PathLike, target: Corpus, am: ModelDir) -> ModelDelta:
    with open_corpus(path, am) as speech:
        speech.leave_out_speakers_of(target)
        cohort, is_mistranscribed = _read(base, speech, Features(speech.data, am), _MOST_FRAMES)
    if is_mistranscribed:
        raise bad_file(path, "has no usable speaker", "Mend its transcripts, or leave --pool out")
    target.left_out |= speech.left_out
    warn_if_small(base, len(cohort))
    return base.learn_pool(
        [base.pool_statistics(own) for own in progress(cohort.values(), "learning the pool")]
    )


def _as_decoded_now(base: Base, cohort: Cohort, features: Features) -> list[Utterance]:
    """With the fMLLR transforms that were given, or else with estimated ones if the model needs them."""
    if isinstance(base, GmmBase) and not features.transforms:
        for name, own in progress(cohort.items(), "estimating fMLLR"):
            if (matrix := base.baseline(own).transform) is not None:
                features.transforms[name] = matrix
    if not features.transforms:
        return [each for own in cohort.values() for each in own]
    return [each._replace(features=features[each.utt]) for own in cohort.values() for each in own]


def write_gaussians(
    out: Path, am: ModelDir, base: GmmBase, model: AdaptedGmm, weights: np.ndarray | None = None
) -> None:
    """A model dir with the adapted model and any feature weights. The transform goes into ``final.mat``."""
    family = GmmFamily(base.weighted(model.model, weights), base.family.unadapted, model.model)
    if model.transform is None:
        am.write_changed(out, family)
    else:
        am.write_transformed(out, family, model.transform)


def _record(found: CvResult, pool_weight: float | None) -> dict[str, Any]:
    """Logs what was chosen, and returns it for the stage's record."""
    if found.wers:
        log.info("Held-out WER: %s", ", ".join(f"{name} {wer:.1f}" for name, wer in found.wers.items()))
    record: dict[str, Any] = {"chosen": found.recipe, "reason": found.reason, "held_out": found.wers}
    if found.model is None:
        log.warning("The model is unchanged: %s", found.reason)
    else:
        log.info("Adapted by the recipe '%s': %s", found.recipe, found.reason)
    if pool_weight is not None:
        record["pool_weight"] = pool_weight
        log.info("The speaker takes %.0f%% of what the pool taught", 100 * pool_weight)
    return record


def _best_lm_weight(utterances: Sequence[Utterance], lattices: Sequence[Lattice]) -> float:
    errors = [errors_by_weight(each, own, _LM_WEIGHTS) for each, own in zip(utterances, lattices)]
    return float(_LM_WEIGHTS[int(np.sum(errors, axis=0).argmin())])


@quietly("kaldi_ec.graph")
def write_adapted_model(
    speech: Corpus,
    lang: Lang,
    am: ModelDir,
    out: Path,
    pool: PathLike | None = None,
    transform_dir: PathLike | None = None,
    schedules: Sequence[Schedule] = (),
) -> dict[str, Any]:
    """Adapts to all of ``speech`` together, and returns what was chosen and measured.

    ``schedules`` are a network's to choose among, in place of the usual ones.
    """
    dirs = BaseDirs(am, lang)
    features = Features(speech.data, am, transform_dir)
    base = dirs.base(dirs.graphs())
    if isinstance(base, NnetBase):  # the record has a figure for each schedule
        base = replace(base, schedules=schedules or base.schedules, tries_all=True)
    most_frames = _MOST_NETWORK_FRAMES if am.is_neural else _MOST_FRAMES
    cohort, is_mistranscribed = _read(base, speech, features, most_frames)
    now = _as_decoded_now(base, cohort, features)
    baseline = base.first_pass().lattices(SpeakerModel(am.acoustic), now)
    # One speaker's transform is learned anew. Several share a model for the features that they have now.
    utterances = now if len(cohort) > 1 else next(iter(cohort.values()))
    cmvn = speaker_cmvn(utterances) if base.front_end.is_online else None
    if cmvn is not None:
        features.set_front_end(am.neural_front_end.primed(cmvn))
        utterances = [each._replace(features=features[each.utt]) for each in utterances]
    learned_pool: Any = pool and _learned_pool(base, pool, speech, am)
    adapter = base.adapter(learned_pool, utterances)
    split = base.splitter.split(utterances, base.config.folds)
    coverage = base.splitter.report(split.coverage)
    found = CvResult[Any](None, UNCHANGED, SHUFFLED, {}, [], baseline)
    if not is_mistranscribed:
        found = adapt(base, adapter, utterances, split, baseline, base.first_pass())
    record = {"utterances": len(utterances)} | _record(
        found, found.model and adapter.pool_weight(found.model)
    )
    if isinstance(base, GmmBase):
        record["lm_weight"] = _best_lm_weight(now, baseline)
        if found.model is None:
            am.write_changed(out, am.family)
        else:
            write_gaussians(out, am, base, found.model)
    else:
        am.copy_settings(out)
        (out / "final.mdl").write_bytes((found.model or am.network).stored(am.network))
        if found.model and cmvn is not None:
            write_matrix(out / GLOBAL_STATS, cmvn)
    return record | coverage
