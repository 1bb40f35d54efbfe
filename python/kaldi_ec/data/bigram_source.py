"""Phone strings to estimate a bigram from: an alignment dir's, or a data dir's transcripts spelled out."""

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


def _aligned(path: Path, lang: Lang, model: TransitionModel) -> Iterator[Sequence[int]]:
    if (path / "final.mdl").exists():
        model = read_transition_model(path / "final.mdl")
        lang.check_model(model, path / "final.mdl")
    for _, tids in read_alignments(path, model=model):
        yield model.segments(tids)[:, 0].tolist()


def _transcribed(path: Path, lang: Lang) -> Iterator[Sequence[int]]:
    variants: dict[int, list[tuple[int, ...]]] = {}
    for word, phones, _ in lang.pronunciations:
        variants.setdefault(word, []).append(phones)
    pause = [lang.optional_silence] if lang.optional_silence else []
    unknown, turn = set(), 0
    for tokens in read_data_dir(path).transcripts().values():
        spoken = list(pause)
        for spelling in lang.speller.spell_all(tokens):
            if not (choices := variants.get(lang.word_ids.get(spelling, 0))):
                unknown.add(spelling)
                continue
            turn += 1
            spoken += [*choices[turn % len(choices)], *pause * (turn % PAUSE_EVERY == 0)]
        yield spoken if spoken[-1:] == pause else spoken + pause
    warn_count(log, unknown, "words outside the lexicon are left out of the phone bigram")


def read_phone_bigram(
    source: PathLike, lang: Lang, model: TransitionModel, scale: float | None = None
) -> Fst:
    """``scale`` is of its costs; by default what suits the model."""
    if scale is None:
        scale = CHAIN_BIGRAM_SCALE if model.is_chain else 1.0
    check_range("--bigram-scale", scale, 0, 100)
    path = require_dir(source, "an alignment dir, or a data dir with transcripts")
    strings = _aligned(path, lang, model) if any(path.glob("ali.*")) else _transcribed(path, lang)
    if (bigram := phone_bigram(strings, lang, scale=scale)) is None:
        raise bad_file(path, f"has no speech in the phones of {lang.path}", "Give data that fits the lexicon")
    return bigram
