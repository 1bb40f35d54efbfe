"""The ``make-lang`` stage: a lang dir with a speaker's likely mispronunciations added to the lexicon.

The new lexicon is the phone confusion transducer composed with L, pruned to a budget for the graph's size.
"""

import logging
import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import check_range
from kaldi_ec.correct.confusion_dir import lang_for_model, load_model
from kaldi_ec.correct.graph_confusions import GraphConfusions, graph_confusions
from kaldi_ec.correct.variants import COST_SCALE, GROWTH, Variant, Variants
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lang_dir import Lang, likeliest
from kaldi_ec.formats.lexicon import read_lexicon
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.graph.lexicon_fst import WordPath, paths_by_word, split_lexicon_fst
from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.heldout.folds import Split, Splitter
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.lang_files import LANG_FILES, write_lang
from kaldi_ec.scoring.wer import Errors
from kaldi_ec.stages.make_graph import make_graph
from kaldi_ec.stages.recognize import recognize
from kaldi_ec.stages.score import score

log = logging.getLogger(__name__)

_TRIED_SCALES = (0.8, 1.2, 1.8)


def make_lang(
    model: PathLike,
    lang: PathLike,
    out_lang: PathLike,
    *,
    speaker: str | None = None,
    growth: float = GROWTH,
    cost_scale: float = COST_SCALE,
    tune_data: PathLike | None = None,
    am: PathLike | None = None,
    transform_dir: PathLike | None = None,
    lexicon: PathLike | None = None,
    unchecked: bool = False,
    nj: int = 1,
) -> None:
    """Write a lang dir with a speaker's confusions in its lexicon, and the same word and phone ids.

    Args:
        model: From ``train`` or ``train_prior``.
        lang: A lang dir with the ``G.fst`` to decode with.
        out_lang: The lang dir to write.
        speaker: Whose confusions to use. By default those of the model's prior.
        growth: About how many times the graph may grow.
        cost_scale: A variant costs this times its log-odds against the word's own pronunciation.
        tune_data: Held-out transcribed speech, decoded to choose the cost scale or no variants at all.
        am: The model dir to decode ``tune_data`` with.
        transform_dir: The fMLLR transforms of ``tune_data``.
        lexicon: An edited ``lexiconp.txt`` of an earlier output, to use in place of the variants.
        unchecked: Use confusions even if they were learned from only a few of the grammar's words.
        nj: The number of jobs that decode ``tune_data``.
    """
    check_range("growth", growth, 1, 100)
    check_range("cost_scale", cost_scale, 0, 100)
    if (tune_data is None) != (am is None) or (tune_data is not None and lexicon is not None):
        raise KaldiEcError("--tune-data and --am go together, and without --lexicon. Give both, or neither.")
    source = lang_for_model(model, Lang(lang))[0]
    vocabulary = Vocabulary(source)
    confusions = load_model(model, vocabulary)
    skeleton, paths = split_lexicon_fst(source)
    with output_dir(
        out_lang,
        "make_lang",
        [model, lang, tune_data, am, transform_dir, lexicon],
        [*LANG_FILES, "lexiconp.txt"],
    ) as out:
        if lexicon is not None:
            write_lang(out, source, skeleton, _read_edited_lexicon(lexicon, source, paths))
            return
        splitter = Splitter(source)
        tune_split = None if tune_data is None else _tuning_split(read_data_dir(tune_data), source, splitter)
        # Confusions that were learned from few words are safe only if the tuning data covers the grammar.
        is_tuned_widely = tune_split is not None and not tune_split.coverage.has_few_words
        name = _known_speaker(speaker, confusions, model)
        found = _confusions(confusions, name, vocabulary, None if unchecked or is_tuned_widely else splitter)
        variants = (
            Variants(source, paths_by_word(paths), confusions.inventory).for_growth(found.edits, growth)
            if found
            else []
        )
        if found and variants and tune_split is None and found.warnings:
            fix = "Give --tune-data and --am, to keep them only if they help"
            log.warning("These confusions may do harm: %s. %s", "; and ".join(found.warnings), fix)
        if variants and tune_split is not None and tune_data is not None and am is not None:

            def errors(scale: float) -> dict[str, Errors]:
                with tempfile.TemporaryDirectory(dir=out) as scratch:
                    trial, graph, decoded = (Path(scratch, part) for part in ("lang", "graph", "decode"))
                    write_lang(trial, source, skeleton, _with_variants(paths, variants, scale))
                    make_graph(trial, am, graph)
                    recognize(graph, am, tune_data, decoded, transform_dir=transform_dir, nj=nj)
                    (decoded / "text").unlink()  # so that the best LM weight is looked for
                    return score(tune_data, decoded, lang=lang)[0].utterances

            cost_scale = _best_scale(tune_split, errors)
        chosen = _with_variants(paths, variants, cost_scale)
        write_lang(out, source, skeleton, chosen)
        log.info(
            "Added %d variants to %d pronunciations, at cost scale %g",
            len(chosen) - len(paths),
            len(paths),
            cost_scale,
        )


def _tuning_split(data: DataDir, lang: Lang, splitter: Splitter) -> Split:
    """Folds of the tuning data, used only to group correlated utterances in the significance test."""
    transcripts = [
        Transcript(utt, data.utt2spk[utt], lang.ids(tokens)) for utt, tokens in data.transcripts().items()
    ]
    return splitter.split(transcripts, 5)


def _known_speaker(speaker: str | None, model: ConfusionModel, path: PathLike) -> str | None:
    """The speaker's id in the model, or None for the prior."""
    if speaker is None or nfc(speaker) in model.speakers:
        return speaker and nfc(speaker)
    log.warning(
        "%s has no speaker %s (it has: %s), so its prior stands in", path, speaker, examples(model.speakers)
    )
    return None


def _confusions(
    model: ConfusionModel, name: str | None, vocabulary: Vocabulary, splitter: Splitter | None
) -> GraphConfusions | None:
    """The speaker's confusions, or else the prior's.

    With a ``splitter``, confusions that were learned from too few of the grammar's words are skipped.
    """
    for speaker_id in dict.fromkeys([name, None]):
        found = graph_confusions(model, speaker_id, vocabulary)
        if splitter is None:
            return found
        coverage = splitter.coverage([found.words])
        if not coverage.has_few_words:
            return found
        splitter.report(coverage)
        log.warning(
            "The confusions of %s are left out, since variants of so few words would draw in the others. "
            "Give --tune-data that has those too, or --unchecked true",
            speaker_id or "the speakers together",
        )
    return None


def _best_scale(split: Split, errors: Callable[[float], Mapping[str, Errors]]) -> float:
    """The cost scale with the fewest errors, if it is significantly better than no variants; else inf."""
    guard = Guard(split)
    row_errors = {}
    for scale in (math.inf, *_TRIED_SCALES):
        found = errors(scale)
        row_errors[scale] = np.array([found[split.items[index].utt].total for index in split.rows])
        log.info(
            "%s: WER %.2f",
            "No variants" if scale == math.inf else f"Cost scale {scale}",
            guard.wer(row_errors[scale]),
        )
    best = min(row_errors, key=lambda scale: guard.total(row_errors[scale]))
    return best if guard.accepts(row_errors[math.inf], row_errors[best]) else math.inf


def _with_variants(paths: Sequence[WordPath], variants: Sequence[Variant], scale: float) -> list[WordPath]:
    return sorted([*paths, *(variant.path(scale) for variant in variants if scale < math.inf)])


def _read_edited_lexicon(lexicon: PathLike, lang: Lang, paths: Sequence[WordPath]) -> list[WordPath]:
    """The pronunciations of a ``lexiconp.txt``. Words that it leaves out keep their own."""
    best = likeliest(paths)
    edited = []
    for entry in read_lexicon(lexicon):
        word = lang.word_ids.get("".join(lang.speller.spell(entry.word)), 0)
        phones = lang.word_phones(entry.phones)
        if word not in best or not all(phones):
            what = entry.word if word not in best else entry.phones[phones.index(0)]
            raise bad_file(
                lexicon, f"{what} is not in {lang.path}", "Use only its words and phones", entry.line
            )
        edited.append(best[word]._replace(phones=phones, cost=best[word].cost - math.log(entry.probability)))
    listed = {path.word for path in edited}
    return sorted([*edited, *(path for path in paths if path.word not in listed)])
