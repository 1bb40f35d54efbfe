"""A bigram over phones, for recognising phones without a lexicon."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang

# At full weight, a chain model's phones follow the bigram, and repeat the errors of its words.
CHAIN_BIGRAM_SCALE = 0.3


def phone_bigram(
    strings: Iterable[Sequence[int]], lang: Lang, among: Collection[int] = (), scale: float = 1.0
) -> Fst | None:
    """An acceptor of phone ids, or None if the strings hold no speech.

    Witten-Bell smoothing lets any phone of the lexicon follow any other, as far as their position
    tags allow: a speaker's errors are just the sequences that the training text lacks.
    With ``among``, those phones take the lexicon's place, and their tags mean nothing.
    """
    size = max(lang.phones) + 1
    counts = np.zeros((size, size))  # phone 0 is the start and the end
    for phones in strings:
        if phones:
            np.add.at(counts, ([0, *phones], [*phones, 0]), 1)
    seen = counts.sum(axis=0)
    if not set(np.flatnonzero(seen).tolist()) - lang.silence - {0}:
        return None
    usable = seen > 0
    candidates = among or {phone for entry in lang.pronunciations for phone in entry.phones}
    usable[list(set(candidates) - lang.silence)] = True
    usable[lang.optional_silence or 0] = True
    tags = [
        lang.phones.get(phone, "")[-2:] if lang.marks.positions and not among else "" for phone in range(size)
    ]
    allowed = np.isin(tags, ["_B", "_I"])[:, None] == np.isin(tags, ["_I", "_E"])
    unigram = (allowed | (counts > 0)) * usable * (seen + 1)
    unigram /= np.maximum(unigram.sum(axis=1, keepdims=True), 1)
    num_followers = np.maximum((counts > 0).sum(axis=1, keepdims=True), 1)
    bigram = (
        usable[:, None]
        * (counts + num_followers * unigram)
        / (counts.sum(axis=1, keepdims=True) + num_followers)
    )
    costs = {(a, b): -scale * float(np.log(bigram[a, b])) for a, b in np.argwhere(bigram).tolist()}
    finals = {a: cost for (a, b), cost in costs.items() if a and not b}
    return Fst.from_arcs([(a, b, b, b, cost) for (a, b), cost in costs.items() if b], finals)
