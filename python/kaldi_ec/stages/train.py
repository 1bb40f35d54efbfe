"""The ``train`` stage: an error model for each speaker."""

import logging
from dataclasses import replace

from kaldi_ec.confusion.settings import METHODS, Settings, check_choice
from kaldi_ec.correct.training.learning import Learner
from kaldi_ec.correct.training.models import learn_speakers
from kaldi_ec.errors import KaldiEcError, PathLike, warn_count
from kaldi_ec.stages.common.confusion_dir import MODEL_FILES, load_model, save_model
from kaldi_ec.stages.common.inputs import Inputs
from kaldi_ec.stages.common.output import output_dir

log = logging.getLogger(__name__)


def train(
    data: PathLike,
    lang: PathLike,
    phones: PathLike,
    model: PathLike,
    *,
    prior: PathLike | None = None,
    first_pass: PathLike | None = None,
    method: str = "auto",
    smoothing: str = "prior",
    si_weight: float = 0.25,
    direction: str = "heard",
    am: PathLike | None = None,
    counts: str = "best-path",
    iterations: int = 2,
    lm_weight: float | None = None,
    realign: bool | None = None,
    transform_dir: PathLike | None = None,
    nj: int = 1,
) -> None:
    """Learn the confusions of every speaker in ``data``, choosing settings by cross-validation."""
    check_choice("method", method, ("auto", *METHODS))
    settings = Settings(smoothing=smoothing, si_weight=si_weight, direction=direction)
    if smoothing == "nmf" and prior is None:
        raise KaldiEcError("--smoothing nmf completes a matrix from the pool's speakers. Give --prior.")
    if method in ("auto", "context") and (smoothing != "prior" or direction != "heard"):
        raise KaldiEcError("--smoothing and --direction are for the papers' methods. Add --method wfst.")
    with output_dir(
        model, "train", [data, lang, phones, first_pass, am, prior, transform_dir], MODEL_FILES
    ) as out:
        inputs = Inputs(data, lang, phones, first_pass, am)
        start = (
            inputs.empty_model()
            if prior is None
            else load_model(prior, inputs.vocabulary, inputs.phones.symbols)
        )
        if not start.pool and start.speakers:  # a model trained with no prior: its speakers are the pool
            start = replace(start, pool={name: speaker.counts for name, speaker in start.speakers.items()})
        learner, training = Learner(start.inventory, counts, iterations), inputs.training_set(start.inventory)
        unusable = inputs.data.spk2utt.keys() - training.speakers.keys()
        warn_count(log, unusable, "speakers have no usable utterance")
        methods = METHODS if method == "auto" else [method]
        realigner = inputs.realigner(start.inventory, realign, transform_dir)
        save_model(learn_speakers(start, training, learner, settings, methods, lm_weight, realigner, nj), out)
