"""The ``tune`` stage: genetic or tabu search on an error model, for word accuracy."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.confusion.settings import check_choice, check_range
from kaldi_ec.correct.confusion_dir import MODEL_FILES, load_model, save_model
from kaldi_ec.correct.inputs import CorrectionInputs
from kaldi_ec.correct.training.metamodel_genes import tune_metamodels
from kaldi_ec.correct.training.weight_genes import tune_weights
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.text import write_rows
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_option
from kaldi_ec.optimize.genetic import GENERATIONS
from kaldi_ec.optimize.searches import SEARCHES
from kaldi_ec.optimize.space import Block, Fitness, SearchResult

_MIN_UTTERANCES = 4
GENES = ("auto", "metamodels", "weights")


def tune(
    model: PathLike,
    data: PathLike,
    lang: PathLike,
    phones: PathLike,
    out_model: PathLike,
    *,
    search: str = "ga",
    first_pass: PathLike | None = None,
    genes: str = "auto",
    generations: int = GENERATIONS,
    seed: int = 0,
    am: PathLike | None = None,
    nj: int | None = None,
    unchecked: bool = False,
) -> None:
    """Search for a better error model, and keep it if held-out data agrees. Also writes ``tuning.tsv``.

    Args:
        model: From ``train`` or ``train_prior``.
        data: A data dir with transcripts. It may be the one that the model learned from.
        lang: A lang dir with the ``G.fst`` to decode with.
        phones: The recognised phones of ``data``: a phone decode dir, a file of phone strings, or a CTM.
        out_model: The directory to write.
        search: ``ga`` for the genetic algorithm, or ``tabu``.
        first_pass: The ordinary word decode dir of ``data``, to combine with.
        genes: What to search: ``metamodels`` (each speaker's, in a model trained with ``extended``) or the
            decoding ``weights``. ``auto`` takes the first where it applies.
        generations: The most generations, or steps of tabu search.
        seed: The same seed gives the same result.
        am: The ``final.mdl`` behind ``phones``, if it is not in their parent dir.
        nj: The number of threads. By default one for each core, up to 8.
        unchecked: Keep what the search finds whatever held-out data says, as the published method does.
    """
    check_choice("search", search, tuple(SEARCHES))
    check_choice("genes", genes, GENES)
    check_range("generations", generations, 1, 100_000)
    threads = nj or min(os.cpu_count() or 1, 8)

    def run(start: np.ndarray, blocks: Sequence[Block], fitness: Fitness) -> SearchResult:
        return SEARCHES[search](start, blocks, fitness, generations=generations, seed=seed, threads=threads)

    with output_dir(
        out_model, "tune", [model, data, lang, phones, first_pass, am], [*MODEL_FILES, "tuning.tsv"]
    ) as out:
        inputs = CorrectionInputs(data, lang, phones, first_pass, model_option(am), model=model)
        start = load_model(model, inputs.vocabulary)
        if start.adapted.prefer_alone:  # decode will not use the first pass either
            inputs.first_pass = None
        is_extended = bool(start.speakers) and start.adapted.settings.method == "extended"
        if genes == "metamodels" and not is_extended:
            raise bad_file(model, "holds no extended metamodels", "Train it with --method extended")
        training = inputs.training_set(start.inventory)
        examples = [e for e in training.examples if training.is_complete(e.utt)]
        if len(examples) < _MIN_UTTERANCES:
            problem = f"has {len(examples)} usable utterances, too few to search and to check the result"
            raise bad_file(data, problem, f"Give at least {_MIN_UTTERANCES}, or use the model as it is")
        stage = tune_metamodels if is_extended and genes != "weights" else tune_weights
        tuned, verdicts = stage(start, replace(training, examples=examples), run, unchecked)
        report = start.held_out | {"tuning": {verdict.name: verdict.report() for verdict in verdicts}}
        save_model(replace(tuned, held_out=report), out)
        rows = [
            (verdict.name, generation, f"{best:.2f}", f"{mean:.2f}")
            for verdict in verdicts
            for generation, (best, mean) in enumerate(verdict.result.history)
        ]
        write_rows(out / "tuning.tsv", [("speaker", "generation", "best", "mean"), *rows], "\t")
