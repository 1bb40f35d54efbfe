"""The ``train`` stage: an error model for each speaker."""

import logging
from dataclasses import replace

from kaldi_ec.confusion.settings import METHODS, Settings, check_choice
from kaldi_ec.correct.confusion_dir import MODEL_FILES, load_model, save_model
from kaldi_ec.correct.inputs import CorrectionInputs
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.correct.training.models import learn_speakers
from kaldi_ec.errors import KaldiEcError, PathLike, warn_count
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_option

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
    """Learn the confusions of every speaker, choosing settings by cross-validation.

    Args:
        data: A data dir with transcripts.
        lang: A lang dir with the ``G.fst`` to decode with.
        phones: The recognised phones of ``data``: a phone decode dir, a file of phone strings, or a CTM.
        model: The directory to write.
        prior: From ``train_prior``; or from ``train``, whose speakers then serve as the pool.
        first_pass: The ordinary word decode dir of ``data``, to combine with.
        method: ``context``, or the papers' ``wfst``, ``metamodel`` or ``extended``. ``auto`` tries them all.
        smoothing: For the papers' methods: ``prior``, ``base``, ``si`` or ``nmf``.
        si_weight: The pool's share in ``si`` smoothing.
        direction: For ``wfst``: ``heard`` is P(heard | intended), and ``intended`` the reverse.
        am: The ``final.mdl`` behind ``phones``, if it is not in their parent dir.
        counts: ``best-path`` or ``posteriors``: which paths of a phone lattice to count confusions in.
        iterations: Rounds of EM.
        lm_weight: The LM weight at which you score the first pass. By default it is learned.
        realign: Whether to count confusions in forced alignment too, for ``make_lang``. By default, if
            possible.
        transform_dir: fMLLR transforms for that alignment. By default those of the first pass.
        nj: The number of threads.
    """
    check_choice("method", method, ("auto", *METHODS))
    settings = Settings(smoothing=smoothing, si_weight=si_weight, direction=direction)
    if smoothing == "nmf" and prior is None:
        raise KaldiEcError("--smoothing nmf completes a matrix from the pool's speakers. Give --prior.")
    if method in ("auto", "context") and (smoothing != "prior" or direction != "heard"):
        raise KaldiEcError("--smoothing and --direction are for the papers' methods. Add --method wfst.")
    with output_dir(
        model, "train", [data, lang, phones, first_pass, am, prior, transform_dir], MODEL_FILES
    ) as out:
        inputs = CorrectionInputs(data, lang, phones, first_pass, model_option(am), model=prior)
        start = (
            inputs.empty_model()
            if prior is None
            else load_model(prior, inputs.vocabulary, inputs.phones.symbols)
        )
        if not start.pool and start.speakers:  # a model trained with no prior: its speakers are the pool
            start = replace(start, pool={name: speaker.counts for name, speaker in start.speakers.items()})
        counter = ConfusionCounter(start.inventory, counts, iterations)
        training = inputs.training_set(start.inventory)
        unusable = inputs.data.spk2utt.keys() - training.speakers.keys()
        warn_count(log, unusable, "speakers have no usable utterance")
        methods = METHODS if method == "auto" else [method]
        realigner = inputs.realigner(start.inventory, realign, transform_dir)
        save_model(learn_speakers(start, training, counter, settings, methods, lm_weight, realigner, nj), out)
