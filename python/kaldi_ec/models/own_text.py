"""The user's own writing, mixed into the grammar of a lang dir."""

import logging
import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.fst import Fst, write_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import parse_number, read_rows, write_rows
from kaldi_ec.graph.ngram_fst import NotNgramError, fst_of, ngram_of
from kaldi_ec.graph.text_mixing import Sentence, held_out_weight, interpolated, text_model
from kaldi_ec.models.lang_files import copy_lang

log = logging.getLogger(__name__)

RECORD = "own_text.txt"  # its first line is the weight, and each other a sentence
_LEAST_KNOWN = 0.5  # the share of a text's words that a model of its language has


class OwnText(NamedTuple):
    weight: float
    sentences: list[Sentence]


def has_own_text(lang: Lang) -> bool:
    return (lang.path / RECORD).exists()


def own_text(lang: Lang) -> OwnText:
    """What was mixed into the lang dir's grammar."""
    if not has_own_text(lang):
        return OwnText(0.0, [])
    (line, (weight, *_)), *rows = read_rows(lang.path / RECORD)
    sentences = [tuple(lang.word_ids[word] for word in words) for _, words in rows]
    return OwnText(parse_number(weight, lang.path / RECORD, line), sentences)


def check_language(path: PathLike, sentences: Iterable[Sequence[str]], lang: Lang) -> None:
    words = [word for tokens in sentences for word in lang.speller.spell_all(tokens)]
    unknown = [word for word in words if word not in lang.word_ids]
    if len(unknown) >= (1 - _LEAST_KNOWN) * len(words):
        problem = f"most of its words are not in the model ({examples(set(unknown))})"
        raise bad_file(path, problem, "Give writing in the model's language")


def in_word_ids(sentences: Iterable[Sequence[str]], lang: Lang) -> list[Sentence]:
    """A word that the lexicon cannot say cuts its sentence in two."""
    sayable = set(lang.lexicon_table.words.tolist())
    runs = (groupby(lang.ids(tokens), sayable.__contains__) for tokens in sentences)
    return [tuple(words) for each in runs for is_sayable, words in each if is_sayable]


def chosen_weight(path: PathLike, grammar: Fst, sentences: Sequence[Sentence]) -> float:
    """That of the text at ``path``, by held-out parts of it."""
    try:
        weight, before, after = held_out_weight(ngram_of(grammar), sentences)
    except NotNgramError as error:
        problem = f"cannot be mixed into a grammar that is no back-off n-gram ({error})"
        raise bad_file(path, problem, "Leave out --text, or list the sentences with --phrases") from None
    gain = "" if math.isnan(before) else f". Held out, its perplexity goes from {before:.0f} to {after:.0f}"
    log.info("%d sentences are mixed into the grammar at weight %g%s", len(sentences), weight, gain)
    return weight


def mixed(grammar: Fst, text: OwnText, back_off: int) -> Fst:
    """A ``G.fst`` whose back-off arcs read the label ``back_off``."""
    models = (ngram_of(grammar), text_model(text.sentences))
    return fst_of(interpolated(models, (1 - text.weight, text.weight)), back_off)


def record_text(out: Path, lang: Lang, text: OwnText) -> None:
    """Copies the lang dir to ``out``, with a record of the text."""
    copy_lang(lang, out)
    write_rows(
        out / RECORD, [[text.weight], *([lang.words[word] for word in each] for each in text.sentences)]
    )


def unmixed(sentences: Sequence[Sentence], lang: Lang) -> list[Sentence]:
    """Those that are not in the lang dir's grammar already."""
    earlier = set(own_text(lang).sentences)
    return [each for each in sentences if each not in earlier]


def with_text(lang: Lang, sentences: Sequence[Sentence], path: PathLike, out: Path) -> Lang:
    """Write a copy of ``lang`` to ``out``, with the sentences from ``path`` mixed into its ``G.fst``."""
    text = OwnText(chosen_weight(path, lang.grammar, sentences), list(sentences))
    record_text(out, lang, text._replace(sentences=[*own_text(lang).sentences, *sentences]))
    back_off = lang.grammar.arcs["ilabel"][lang.grammar.arcs["olabel"] == 0].max(initial=0)
    write_fst(out / "G.fst", mixed(lang.grammar, text, int(back_off) or lang.word_ids.get("#0", 0)))
    return Lang(out)
