"""The ``adapt-am`` stage: a model adapted to transcribed speech."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.dev_set_reader import read_dev_set
from kaldi_ec.adapt.gmm.adapter import AdaptedGmm, GmmAdapter, Take
from kaldi_ec.adapt.gmm.choice import Adaptation, choose_adaptation
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.screening import mismatches
from kaldi_ec.adapt.nnet.trainer import SCALES, WHOLE
from kaldi_ec.adapt.nnet.tuning import tune_network
from kaldi_ec.adapt.weights.reweight import weighted_like
from kaldi_ec.am.gmm import GmmFamily
from kaldi_ec.data.corpus import Corpus, open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.aligner import Transcriber
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import write_yaml
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)


_FORMAT_VERSION = 1
_FOLDS = 5
_RECORD = "adapt_am.yaml"


def adapt_am(
    data: PathLike,
    lang: PathLike,
    am: PathLike,
    out_am: PathLike,
    *,
    speaker: str | None = None,
    pool: PathLike | None = None,
    transform_dir: PathLike | None = None,
    mfcc_config: PathLike | None = None,
) -> None:
    """Write a model dir adapted to one speaker, or to several at once. It decodes with the graphs of ``am``.

    Held-out speech decides how far the model moves, and may leave it as it is.

    Args:
        data: A data dir with transcripts, or a folder of recordings with a ``.txt`` or ``.lab`` beside each
            and a subfolder for each speaker.
        lang: A lang dir with the ``G.fst`` of use.
        am: A Kaldi model dir, Gaussian or nnet3.
        out_am: The model dir to write.
        speaker: Adapt to this speaker of ``data`` alone. One speaker's model needs no fMLLR transforms.
        pool: Other speakers, in the same forms as ``data``, for one speaker to lean on as far as that fits.
        transform_dir: The fMLLR transforms that ``data`` is decoded with today. For a speaker-adapted
            model they are estimated if not given.
        mfcc_config: MFCC options, for data without ``feats.scp``. By default the model's ``mfcc.conf``.
    """
    language, source = Lang(lang), ModelDir(am, None, mfcc_config)
    language.check_model(source.acoustic.transitions, source.file)
    source.check_takes_transforms(transform_dir is not None)
    writes = [*source.files, *["final.mat", "splice_opts"] * (not source.is_neural), _RECORD]
    with (
        output_dir(out_am, "adapt_am", [data, lang, am, pool, transform_dir], writes) as out,
        open_corpus(data, source, speaker) as speech,
    ):
        if pool is not None and len(speech.data.spk2utt) > 1:
            raise bad_file(data, "has several speakers, and --pool is for one to lean on", "Give --speaker")
        if source.is_neural:
            found = tune_network(speech, language, source, out, (SCALES, WHOLE), pool)
        else:
            found = _adapt_gaussians(speech, language, source, out, pool, transform_dir)
        record = {"format_version": _FORMAT_VERSION, "speakers": list(speech.data.spk2utt)}
        write_yaml(out / _RECORD, record | found | {"left_out": speech.left_out})


def _adapt_gaussians(
    speech: Corpus,
    lang: Lang,
    source: ModelDir,
    out: Path,
    pool: PathLike | None,
    transform_dir: PathLike | None,
) -> dict[str, Any]:
    """Writes the model dir, and returns what was chosen and measured."""
    is_one_speaker = len(speech.data.spk2utt) == 1
    adapter, features = (
        GmmAdapter(source.family, lang, source.hmms),
        Features(speech.data, source, transform_dir),
    )
    takes = {take.utt: take for own in _screened(speech, lang, features, adapter) for take in own}
    bench = read_dev_set(speech.data, lang, source, features)
    if pool is not None:
        adapter = adapter.leaning_on(_learned_pool(pool, speech, lang, source, adapter))
    # Several speakers share a model for the features that they will be decoded with.
    used = [
        takes[each.utt] if is_one_speaker else takes[each.utt]._replace(features=each.features)
        for each in bench.recordings
    ]
    split = (splitter := Splitter(lang)).split(bench.recordings, _FOLDS)
    coverage = splitter.tell(split.coverage)

    def judge(model: AdaptedGmm, held: np.ndarray) -> np.ndarray:
        heard = [model.features(used[at].features) for at in held]
        return bench.errors(weighted_like(source.family, model.model), held, features=heard)

    found = choose_adaptation(adapter, used, split, judge, bench.baseline, is_one_speaker)
    _write_models(out, source, found.adapted)
    return {"utterances": len(used)} | _tell(found, bench.lm_weight, pool is not None) | coverage


def _screened(speech: Corpus, lang: Lang, features: Features, adapter: GmmAdapter) -> list[list[Take]]:
    """Each speaker's takes. Those that do not fit their transcripts are taken out of ``speech``."""
    text, transcriber, speakers = speech.data.transcripts(), Transcriber(lang), []
    faults: dict[str, str] = {}
    for utts in progress(speech.data.spk2utt.values(), "checking the recordings"):
        takes = [Take(utt, transcriber(text[utt]) or [], features.unadapted(utt)) for utt in utts]
        faults |= mismatches(adapter, takes)
        speakers.append([take for take in takes if take.utt not in faults])
    speech.leave_out(faults)
    return [takes for takes in speakers if takes]


def _learned_pool(path: PathLike, target: Corpus, lang: Lang, am: ModelDir, adapter: GmmAdapter) -> Pool:
    with open_corpus(path, am) as speech:
        speech.leave_out_speakers_of(target)
        speakers = _screened(speech, lang, Features(speech.data, am), adapter)
    target.left_out |= speech.left_out
    return adapter.learn_pool(speakers)


def _write_models(out: Path, source: ModelDir, adapted: AdaptedGmm | None) -> None:
    if adapted is None:
        source.write_changed(out, source.family)
        return
    family = GmmFamily(weighted_like(source.family, adapted.model), source.unadapted_model, adapted.model)
    if adapted.transform is None:
        source.write_changed(out, family)
    else:
        source.write_transformed(out, family, adapted.transform)


def _tell(found: Adaptation, lm_weight: float, has_pool: bool) -> dict[str, Any]:
    """Log what was chosen, and return it for the record."""
    log.info("Held-out WER: %s", ", ".join(f"{name} {wer:.1f}" for name, wer in found.wers.items()))
    record: dict[str, Any] = {
        "chosen": found.recipe,
        "reason": found.reason,
        "held_out": found.wers,
        "lm_weight": lm_weight,
    }
    if found.adapted is None:
        log.warning("The model is unchanged: %s", found.reason)
        return record
    log.info("Adapted by the recipe '%s': %s", found.recipe, found.reason)
    if has_pool:
        record["pool_weight"] = round(found.adapted.pool_weight, 2)
        log.info("The speaker takes %.0f%% of the pool's common shift", 100 * found.adapted.pool_weight)
    return record
