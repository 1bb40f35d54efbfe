"""The ``train-prior`` stage: the confusions that a pool of speakers shares."""

from kaldi_ec.correct.confusion_dir import MODEL_FILES, save_model
from kaldi_ec.correct.inputs import CorrectionInputs
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.correct.training.models import learn_prior
from kaldi_ec.errors import PathLike
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_option


def train_prior(
    data: PathLike,
    lang: PathLike,
    phones: PathLike,
    prior: PathLike,
    *,
    first_pass: PathLike | None = None,
    am: PathLike | None = None,
    counts: str = "best-path",
    iterations: int = 4,
    lm_weight: float | None = None,
    realign: bool | None = None,
    transform_dir: PathLike | None = None,
    nj: int = 1,
) -> None:
    """Learn the confusions that a pool of speakers shares, and tune decoding weights on held-out ones.

    Args:
        data: A data dir of the pool, with transcripts.
        lang: A lang dir with the ``G.fst`` to decode with.
        phones: The recognised phones of ``data``: a phone decode dir, a file of phone strings, or a CTM.
        prior: The directory to write.
        first_pass: The ordinary word decode dir of ``data``, to combine with.
        am: The ``final.mdl`` behind ``phones``, if it is not in their parent dir.
        counts: ``best-path`` or ``posteriors``: which paths of a phone lattice to count confusions in.
        iterations: Rounds of EM.
        lm_weight: The LM weight at which you score the first pass. By default it is learned.
        realign: Whether to count confusions in forced alignment too, for ``make_lang``. By default, if
            possible.
        transform_dir: fMLLR transforms for that alignment. By default those of the first pass.
        nj: The number of threads.
    """
    with output_dir(
        prior, "train_prior", [data, lang, phones, first_pass, am, transform_dir], MODEL_FILES
    ) as out:
        inputs = CorrectionInputs(data, lang, phones, first_pass, model_option(am))
        inventory = inputs.empty_model().inventory
        counter = ConfusionCounter(inventory, counts, iterations)
        training = inputs.training_set(inventory)
        realigner = inputs.realigner(inventory, realign, transform_dir)
        save_model(learn_prior(training, counter, lm_weight, realigner, nj), out)
