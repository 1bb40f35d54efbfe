"""Estimates a phone bigram from an alignment dir, or from a data dir's transcripts and the lexicon."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.alignments import read_alignments
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import require_dir
from kaldi_ec.formats.transitions import TransitionModel, read_transition_model
from kaldi_ec.graph.phone_bigram import CHAIN_BIGRAM_SCALE, phone_bigram

log = logging.getLogger(__name__)


PAUSE_EVERY = 5  # transcripts do not show pauses: one is put in after every so many words


def _aligned_phones(path: Path, lang: Lang, model: TransitionModel) -> Iterator[Sequence[int]]:
    if (path / "final.mdl").exists():
        model = read_transition_model(path / "final.mdl")
        lang.check_model(model, path / "final.mdl")
    for _, tids in read_alignments(path, model=model):
        yield model.segments(tids)[:, 0].tolist()


def _transcript_phones(path: Path, lang: Lang) -> Iterator[Sequence[int]]:
    """The phones of each transcript, with optional silence at its ends and between some words.

    A word's pronunciations are used in rotation, so that the bigram sees them all.
    """
    variants: dict[int, list[tuple[int, ...]]] = {}
    for word, phones, _ in lang.pronunciations:
        variants.setdefault(word, []).append(phones)
    pause = [lang.optional_silence] if lang.optional_silence else []
    unknown = set()
    num_words = 0
    for tokens in read_data_dir(path).transcripts().values():
        sequence = list(pause)
        for spelling in lang.speller.spell_all(tokens):
            if not (choices := variants.get(lang.word_ids.get(spelling, 0))):
                unknown.add(spelling)
                continue
            num_words += 1
            sequence += choices[num_words % len(choices)]
            if num_words % PAUSE_EVERY == 0:
                sequence += pause
        yield sequence if sequence[-1:] == pause else sequence + pause
    warn_count(log, unknown, "words outside the lexicon are left out of the phone bigram")


def read_phone_bigram(
    source: PathLike, lang: Lang, model: TransitionModel, scale: float | None = None
) -> Fst:
    """A phone bigram FST, estimated from ``source``: an alignment dir, or a data dir with transcripts.

    ``scale`` multiplies its costs. The default is 1, or ``CHAIN_BIGRAM_SCALE`` for a chain model.
    """
    if scale is None:
        scale = CHAIN_BIGRAM_SCALE if model.is_chain else 1.0
    check_range("--bigram-scale", scale, 0, 100)
    path = require_dir(source, "an alignment dir, or a data dir with transcripts")
    has_alignments = any(path.glob("ali.*"))
    strings = _aligned_phones(path, lang, model) if has_alignments else _transcript_phones(path, lang)
    if (bigram := phone_bigram(strings, lang, scale=scale)) is None:
        raise bad_file(path, f"has no speech in the phones of {lang.path}", "Give data that fits the lexicon")
    return bigram
