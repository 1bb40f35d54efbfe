"""The ``weight-features`` stage: a model dir whose Gaussians weigh their features."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.dev_set import DevSet
from kaldi_ec.adapt.dev_set_reader import read_dev_set
from kaldi_ec.adapt.nnet.trainer import SCALES
from kaldi_ec.adapt.units import Units, make_units
from kaldi_ec.adapt.weights import paper
from kaldi_ec.adapt.weights.choice import UNIT, WeightChoice, choose_weights
from kaldi_ec.adapt.weights.overlap import uncertainty
from kaldi_ec.adapt.weights.phone_pairs import phone_pairs
from kaldi_ec.adapt.weights.reweight import reweight
from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.data.corpus import open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import write_rows, write_yaml
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.model_dir import UNWEIGHTED, ModelDir
from kaldi_ec.profile.adapted_model import write_adapted_model

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
FOLDS = 5
_UNIT_RECORD = "unit_weights.yaml"


def weight_features(
    lang: PathLike,
    am: PathLike,
    out_am: PathLike,
    *,
    algorithm: str | int = "auto",
    remove: int = 0,
    data: PathLike | None = None,
    phones: PathLike | None = None,
    speaker: str | None = None,
    transform_dir: PathLike | None = None,
    rivals: int = 3,
    weighting: str = "inverse",
    per_state: bool = False,
    background: bool = True,
    mfcc_config: PathLike | None = None,
) -> None:
    """Weight or remove each phone's features, into a model dir that decodes with the same graphs.

    Args:
        lang: A lang dir; with ``data``, one with the ``G.fst`` to decode with.
        am: A Kaldi model dir. A network gets a scale for each hidden unit, learned from ``data``.
        out_am: The model dir to write.
        algorithm: 1, 2 or 3 of Buzo et al., or ``auto``: with ``data``, that learns weights and keeps them
            only if held-out speech agrees.
        remove: How many features of each phone to drop.
        data: A data dir with transcripts, for ``auto`` and Algorithm 3.
        phones: The recognised phones of ``data``, for Algorithm 3. By default they are decoded here.
        speaker: Learn from this speaker of ``data`` alone.
        transform_dir: The fMLLR transforms of ``data``. For a speaker-adapted model they are estimated if not
            given.
        rivals: The paper's m: how many competing phones to set each phone apart from. 0 chooses it per phone.
        weighting: How the paper's weights fall with overlap: ``inverse``, ``exponential`` or ``complement``.
        per_state: Give weights to each HMM state, not to each phone.
        background: Score removed features with a density that all phones share, and not with 0.
        mfcc_config: MFCC options, for data without ``feats.scp``. By default the model's ``mfcc.conf``.
    """
    algorithm = _resolve_algorithm(str(algorithm), remove, data, phones, speaker or transform_dir)
    if remove < 0 or rivals < 0 or weighting not in paper.WEIGHTINGS:
        raise KaldiEcError(
            f"Give --remove and --rivals from 0 up, and one of {examples(paper.WEIGHTINGS)} as --weighting."
        )
    language = Lang(lang)
    source = ModelDir(am, None, mfcc_config)
    if source.is_neural:
        if data is None or algorithm != "auto" or remove or per_state:
            problem = "is a network, whose weights can only be learned: the paper's algorithms need Gaussians"
            raise bad_file(source.file, problem, "Give --data, and no --algorithm, --remove or --per-state")
        source.check_takes_transforms(transform_dir is not None)
        _weight_units(language, source, out_am, data, speaker)
        return
    mixtures = source.model.mixtures
    transitions = source.model.transitions
    language.check_model(transitions, source.file)
    if remove >= mixtures.dim:
        problem = f"has {mixtures.dim} features, so --remove {remove} would leave none"
        raise bad_file(source.file, problem, f"Give a number below {mixtures.dim}")
    data_dir = None if data is None else read_data_dir(data).of_speaker(speaker)
    with output_dir(
        out_am,
        "weight_features",
        [lang, am, data, phones, transform_dir],
        [*source.files, UNWEIGHTED, "feature_weights*"],
    ) as out:
        units = make_units(transitions, mixtures.num_pdfs, language.bases, per_state)
        overlap = uncertainty(mixtures, units)

        def paper_weights(errors: np.ndarray | None = None) -> np.ndarray:
            weights = paper.weights_from(paper.mean_uncertainty(overlap, units, rivals, errors), weighting)
            return paper.without_weakest(weights, remove) if remove else weights

        def weighted(weights: np.ndarray, model: GmmModel = source.model) -> GmmModel:
            return replace(model, mixtures=reweight(model.mixtures, units.of_pdfs(weights), background)[0])

        findings: dict[str, Any] = {}
        if algorithm == "2":
            weights = paper.greedy_removal(overlap, units, remove)
        elif algorithm == "1" or data_dir is None:
            weights = paper_weights()
        elif algorithm == "3":
            pairs = phone_pairs(data_dir, language, source, phones, transform_dir)
            weights = paper_weights(paper.error_rates(pairs, units))
        else:
            # Algorithm 2 with nothing to remove leaves unit weights.
            starts = {"algorithm 2" if remove else UNIT: paper.greedy_removal(overlap, units, remove)}
            dev_set = read_dev_set(data_dir, language, source, Features(data_dir, source, transform_dir))
            splitter = Splitter(language)
            split = splitter.split(dev_set.utterances, FOLDS)
            findings = splitter.report(split.coverage)
            choice = choose_weights(
                dev_set, split, units, starts | {"algorithm 1": paper_weights()}, weighted
            )
            weights = choice.weights
            findings = _report(out, choice, dev_set, Guard(split)) | findings
        family = GmmFamily(weighted(weights), weighted(weights, source.unadapted_model), source.family.target)
        source.write_changed(out, family)
        if source.is_speaker_adapted and (weights != 1).any():
            log.warning(
                "Kaldi must estimate fMLLR without the weights: give steps/decode_fmllr.sh --adapt-model %s, "
                "or steps/decode.sh the --transform-dir of the source model",
                Path(out_am, UNWEIGHTED),
            )
        _write_weights(out / "feature_weights.tsv", units, weights)
        settings = {
            "format_version": FORMAT_VERSION,
            "algorithm": algorithm,
            "remove": remove,
            "rivals": rivals,
            "weighting": weighting,
            "per_state": per_state,
            "background": background,
            "log_likelihood_offset": reweight(mixtures, units.of_pdfs(weights), background)[1],
        }
        write_yaml(out / "feature_weights.yaml", settings | findings)


def _weight_units(lang: Lang, am: ModelDir, out_am: PathLike, data: PathLike, speaker: str | None) -> None:
    """The network's counterpart of feature weights: learn a scale for each input and hidden unit (LHUC)."""
    lang.check_model(am.network.transitions, am.file)
    with (
        output_dir(out_am, "weight_features", [lang.path, am.path, data], [*am.files, _UNIT_RECORD]) as out,
        open_corpus(data, am, speaker) as corpus,
    ):
        found = write_adapted_model(corpus, lang, am, out, schedules=[SCALES])
        write_yaml(
            out / _UNIT_RECORD, {"format_version": FORMAT_VERSION} | found | {"left_out": corpus.left_out}
        )


def _resolve_algorithm(
    algorithm: str, remove: int, data: object, phones: object, data_options: object
) -> str:
    """Check that the options go together. Without data, ``auto`` becomes Algorithm 1 or 2."""
    if algorithm not in ("auto", "1", "2", "3"):
        raise KaldiEcError(f"--algorithm is '{algorithm}'. Give auto, 1, 2 or 3.")
    if algorithm == "2" and not remove:
        raise KaldiEcError("Algorithm 2 only removes features. Say how many with --remove.")
    if data is None and (algorithm == "3" or phones or data_options):
        raise KaldiEcError(
            "Algorithm 3, --phones, --speaker and --transform-dir need transcribed speech. Give --data."
        )
    if algorithm == "auto" and data is None:
        algorithm = "2" if remove else "1"
        log.warning(
            "Algorithm %s is used unchecked, and can do harm. With --data, held-out speech decides.",
            algorithm,
        )
    elif algorithm in ("1", "2") and data is not None:
        log.warning("Algorithm %s needs only the model: --data is not used", algorithm)
    elif algorithm == "auto" and phones:
        log.warning("only Algorithm 3 reads --phones; auto recognises the data itself")
    return algorithm


def _report(out: Path, choice: WeightChoice, dev_set: DevSet, guard: Guard) -> dict[str, Any]:
    """Write the table of candidates, log the choice, and return its summary for the YAML record."""
    rows = [(*point, int(point == choice.chosen)) for point in choice.curve]
    write_rows(out / "feature_weights_curve.tsv", [("start", "strength", "wer", "chosen"), *rows], "\t")
    before = guard.wer(dev_set.baseline[guard.split.rows])
    after = choice.chosen.wer
    verdict = f"held-out WER {after:.2f}, from {before:.2f}"
    if choice.chosen[:2] == (UNIT, np.inf):
        verdict = f"nothing clearly beats their WER of {before:.2f}, so the model is unchanged"
    log.info("chose %s on %d utterances: %s", choice.chosen, len(dev_set), verdict)
    return {
        "chosen": str(choice.chosen),
        "lm_weight": dev_set.lm_weight,
        "wer_before": before,
        "wer_after": after,
    }


def _write_weights(path: Path, units: Units, weights: np.ndarray) -> None:
    rows = [[name, *(f"{weight:.6g}" for weight in row)] for name, row in zip(units.names, weights)]
    write_rows(path, [["unit", *range(weights.shape[1])], *rows], "\t")
