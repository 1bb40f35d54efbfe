"""The ``tune-am`` stage: genetic or tabu search over an acoustic model's own parameters."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.acoustic.align import Aligner, report_failures
from kaldi_ec.acoustic.likelihoods import GaussianScorer, gaussian_shares
from kaldi_ec.acoustic.model_dir import ModelDir
from kaldi_ec.acoustic.trial import Bench, is_better
from kaldi_ec.errors import KaldiEcError, PathLike
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.gmm import GmmModel
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.output import output_dir
from kaldi_ec.formats.text import write_rows, write_yaml
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.make_graph import word_graph
from kaldi_ec.progress import progress
from kaldi_ec.tuning.genetic import genetic_search
from kaldi_ec.tuning.hmm_chromosome import StateGenes, state_genes, with_genes
from kaldi_ec.tuning.tabu import tabu_search

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
FOLDS = 3
SEARCHES = {"ga": genetic_search, "tabu": tabu_search}


class _Tuner(NamedTuple):
    bench: Bench
    alignments: list[np.ndarray]  # empty where there is none
    search: str
    generations: int
    seed: int

    def _aligned(self, mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (f, tids)
            for f, tids, used in zip(self.bench.features, self.alignments, mask)
            if used and len(tids)
        ]

    def tune(self, mask: np.ndarray) -> tuple[GmmModel, np.ndarray]:
        """The model for some utterances, and for each generation the best and mean fitness gained a frame."""
        model, history = self.bench.model, np.zeros((self.generations + 1, 2))
        if not (aligned := self._aligned(mask)):
            return model, history
        features, tids = map(np.concatenate, zip(*aligned))
        found: list[tuple[StateGenes, np.ndarray]] = []
        for state in progress(state_genes(model, self.bench.lang.phones), "searching HMM states"):
            if fitness := state.fitness(features, tids):
                start, seed = np.zeros(state.size), self.seed + len(found)
                result = SEARCHES[self.search](
                    start, state.blocks, fitness, generations=self.generations, seed=seed
                )
                found.append((state, result.genes))
                history += np.pad(
                    result.history, ((0, len(history) - len(result.history)), (0, 0)), "edge"
                ) - fitness(start)
        return with_genes(model, found), history / len(tids)

    def log_likelihood(self, model: GmmModel, mask: np.ndarray) -> float:
        total = 0.0
        for features, tids in self._aligned(mask):
            total += gaussian_shares(
                model.mixtures, features, model.transitions.pdf[tids]
            ).log_likelihood.sum()
            total += model.transitions.log_probs[tids].sum(dtype=np.float64)
        return float(total)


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
    """Write a model dir tuned to the transcribed speech of ``data``.

    The model stays as it is unless cross-validation shows more likelihood and clearly fewer word errors.
    """
    if search not in SEARCHES or not 1 <= generations <= 100_000 or seed < 0:
        raise KaldiEcError("Give --search ga or tabu, 1 to 100,000 --generations, and a --seed from 0 up.")
    speech, language, source = read_data_dir(data), Lang(lang), ModelDir(am, None, mfcc_config)
    with output_dir(out_am, "tune_am", [data, lang, am, transform_dir]) as out:
        bench, aligner = Bench(speech, language, source, transform_dir), Aligner(speech, language, source)
        scorer = GaussianScorer(source.model.mixtures)
        alignments = [aligner(utt, each, scorer).tids for utt, each in zip(bench.utterances, bench.features)]
        report_failures(
            speech.path,
            len(bench),
            [u for u, tids in zip(bench.utterances, alignments) if not len(tids)],
            set(),
        )
        tuner = _Tuner(bench, alignments, search, generations, seed)
        errors, gain = np.zeros(len(bench), np.int64), 0.0
        for held in bench.folds(FOLDS):
            model = tuner.tune(~held)[0]
            errors[held] = bench.errors(
                model, held, word_graph(language, Hmms(source.path, model.transitions))
            )
            gain += tuner.log_likelihood(model, held) - tuner.log_likelihood(source.model, held)
        gain /= sum(map(len, alignments))
        before, after = bench.wer(bench.baseline), bench.wer(errors)
        log.info("held out: WER %.2f, from %.2f; log-likelihood %+.3f a frame", after, before, gain)
        if accepted := gain > 0 and is_better(bench.baseline, errors):
            model, history = tuner.tune(np.ones(len(bench), bool))
            rows = [(index, f"{best:.4f}", f"{mean:.4f}") for index, (best, mean) in enumerate(history)]
            write_rows(out / "tune_am_convergence.tsv", [("generation", "best", "mean"), *rows], "\t")
            log.info("tuned; make the graph again for the new transition probabilities to count")
        else:
            model = source.model
            log.warning("the search does not clearly help on held-out speech: the model is unchanged")
        source.write_changed(out, model, replace(source.unadapted_model, transitions=model.transitions))
        summary = {
            "format_version": FORMAT_VERSION,
            "search": search,
            "generations": generations,
            "seed": seed,
        }
        summary |= {"accepted": accepted, "wer_before": before, "wer_after": after}
        write_yaml(out / "tune_am.yaml", summary | {"log_likelihood_gain": round(gain, 4)})
