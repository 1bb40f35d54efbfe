"""A bigram over phones, for hearing what was said without a lexicon."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.alignments import read_alignments
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import require_dir
from kaldi_ec.formats.transitions import TransitionModel, read_transition_model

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


def phone_bigram(source: PathLike, lang: Lang, model: TransitionModel) -> Fst:
    """An acceptor of phone ids, from an alignment dir or a data dir's transcripts.

    Witten-Bell smoothing lets any phone of the lexicon follow any other, as far as their position
    tags allow: a speaker's errors are just the sequences that the training text lacks.
    """
    path = require_dir(source, "an alignment dir, or a data dir with transcripts")
    strings = _aligned(path, lang, model) if any(path.glob("ali.*")) else _transcribed(path, lang)
    size = max(lang.phones) + 1
    counts = np.zeros((size, size))  # phone 0 is the start and the end
    for phones in strings:
        if phones:
            np.add.at(counts, ([0, *phones], [*phones, 0]), 1)
    seen = counts.sum(axis=0)
    if not set(np.flatnonzero(seen).tolist()) - lang.silence - {0}:
        raise bad_file(path, f"has no speech in the phones of {lang.path}", "Give data that fits the lexicon")
    usable = seen > 0
    usable[list({phone for entry in lang.pronunciations for phone in entry.phones} - lang.silence)] = True
    usable[lang.optional_silence or 0] = True
    tags = [lang.phones.get(phone, "")[-2:] for phone in range(size)]
    allowed = np.isin(tags, ["_B", "_I"])[:, None] == np.isin(tags, ["_I", "_E"])
    unigram = (allowed | (counts > 0)) * usable * (seen + 1)
    unigram /= np.maximum(unigram.sum(axis=1, keepdims=True), 1)
    kinds = np.maximum((counts > 0).sum(axis=1, keepdims=True), 1)
    bigram = usable[:, None] * (counts + kinds * unigram) / (counts.sum(axis=1, keepdims=True) + kinds)
    costs = {(a, b): -float(np.log(bigram[a, b])) for a, b in np.argwhere(bigram).tolist()}
    finals = {a: cost for (a, b), cost in costs.items() if a and not b}
    return Fst.from_arcs([(a, b, b, b, cost) for (a, b), cost in costs.items() if b], finals)
