"""The ``tune-am`` stage: genetic or tabu search over an acoustic model's own parameters."""

import logging
from dataclasses import replace

import numpy as np

from kaldi_ec.adapt.dev_set_reader import read_dev_set
from kaldi_ec.adapt.hmm_search import HmmSearch
from kaldi_ec.adapt.weights.reweight import weighted_like
from kaldi_ec.am.gmm import GmmFamily
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.aligner import Aligner, Transcriber
from kaldi_ec.errors import KaldiEcError, PathLike
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import write_rows, write_yaml
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.optimize.searches import SEARCHES
from kaldi_ec.stages.align import report_failures

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
FOLDS = 3


def tune_am(
    data: PathLike,
    lang: PathLike,
    am: PathLike,
    out_am: PathLike,
    *,
    search: str = "tabu",
    transform_dir: PathLike | None = None,
    generations: int = 100,
    seed: int = 0,
    mfcc_config: PathLike | None = None,
) -> None:
    """Search a Gaussian model's parameters for those that make some speech likelier.

    The model stays as it is unless cross-validation shows more likelihood and clearly fewer word errors.

    Args:
        data: A data dir with transcripts.
        lang: A lang dir with the ``G.fst`` to decode with.
        am: A model dir of Gaussian mixtures. Feature weights, if it has any, are kept.
        out_am: The model dir to write.
        search: ``ga`` for the genetic algorithm, or ``tabu``.
        transform_dir: The fMLLR transforms of ``data``. For a speaker-adapted model they are estimated if not
            given.
        generations: Generations or steps for each HMM state.
        seed: The same seed gives the same result.
        mfcc_config: MFCC options, for data without ``feats.scp``. By default the model's ``mfcc.conf``.
    """
    if search not in SEARCHES or not 1 <= generations <= 100_000 or seed < 0:
        raise KaldiEcError("Give --search ga or tabu, 1 to 100,000 --generations, and a --seed from 0 up.")
    data_dir = read_data_dir(data)
    language = Lang(lang)
    source = ModelDir(am, None, mfcc_config)
    with output_dir(out_am, "tune_am", [data, lang, am, transform_dir], [*source.files, "tune_am*"]) as out:
        dev_set = read_dev_set(data_dir, language, source, Features(data_dir, source, transform_dir))
        transcriber = Transcriber(language)
        aligner = Aligner(language, dev_set.hmms, dev_set.model)
        text = data_dir.transcripts()
        alignments = [aligner(r.utt, r.features, transcriber(text[r.utt])).tids for r in dev_set.utterances]
        failed = [each.utt for each, tids in zip(dev_set.utterances, alignments) if not len(tids)]
        report_failures(data_dir.path, len(dev_set), failed, set())
        tuner = HmmSearch(dev_set, source.family, alignments, search, generations, seed)
        splitter = Splitter(language)
        split = splitter.split(dev_set.utterances, FOLDS)
        coverage = splitter.report(split.coverage)
        errors, gain = tuner.check(split)
        guard = Guard(split)
        baseline = dev_set.baseline[split.rows]
        before = guard.wer(baseline)
        after = guard.wer(errors)
        log.info("held out: WER %.2f, from %.2f; log-likelihood %+.3f a frame", after, before, gain)
        accepted = gain > 0 and guard.accepts(baseline, errors)
        if accepted:
            unweighted, history = tuner.tune(np.arange(len(dev_set)))
            model = weighted_like(source.family, unweighted)
            rows = [(index, f"{best:.4f}", f"{mean:.4f}") for index, (best, mean) in enumerate(history)]
            write_rows(out / "tune_am_convergence.tsv", [("generation", "best", "mean"), *rows], "\t")
            log.info("tuned; make the graph again for the new transition probabilities to count")
        else:
            model = source.model
            unweighted = source.family.target
            log.warning("the search does not clearly help on held-out speech: the model is unchanged")
        unadapted = replace(source.unadapted_model, transitions=model.transitions)
        source.write_changed(out, GmmFamily(model, unadapted, unweighted))
        summary = {
            "format_version": FORMAT_VERSION,
            "search": search,
            "generations": generations,
            "seed": seed,
            "accepted": accepted,
            "wer_before": before,
            "wer_after": after,
            "log_likelihood_gain": round(gain, 4),
        }
        write_yaml(out / "tune_am.yaml", summary | coverage)
