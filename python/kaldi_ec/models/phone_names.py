"""Names for the phones of a model that came without ``phones.txt``.

A phone gets its ARPAbet name if the lexicon shows it, and otherwise an *example name*: ``cat[2]`` is the
second sound of "cat". Before there is a lexicon it has a *placeholder*, such as ``pAC``. Earlier releases
stored placeholders in profiles and took them in ``--words``, so the rule that makes them must not change.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import count, product
from string import ascii_uppercase

import numpy as np

from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.marks import position_tag, without_position
from kaldi_ec.graph.word_use import word_use
from kaldi_ec.models.arpabet import Phones, infer_arpabet

_SILENCE_NAMES = ("SIL", "SPN", "NSN", "LAU")
_EXAMPLE_LENGTHS = range(2, 6)  # in phones


def placeholder_names(tags: Mapping[int, str]) -> dict[int, str]:
    """A phone table, given each phone's position tag, which is empty for silence and noise outside words.

    ``prepare_lang.sh`` numbers the forms of a phone in a row, so a tag that repeats begins the next phone.
    The names have no digits, which would be taken for stress.
    """
    letters = ("".join(each) for size in count(2) for each in product(ascii_uppercase, repeat=size))
    silence_names = list(_SILENCE_NAMES)
    names = {0: "<eps>"}
    name = ""
    seen_tags: set[str] = set()
    for phone, tag in sorted(tags.items()):
        if not name or not tag or tag in seen_tags:
            name = silence_names.pop(0) if silence_names and not tag else f"p{next(letters)}"
            seen_tags.clear()
        seen_tags.add(tag)
        names[phone] = name + tag
    return names


def placeholders_of(lang: Lang) -> dict[int, str]:
    """The placeholders that stand for the phones of ``lang``, whatever it calls them."""
    return placeholder_names({phone: position_tag(lang.phones[phone]) for phone in lang.bases})


def _example_names(
    unnamed: Collection[str], lexicon: Mapping[str, Sequence[Phones]], share: Mapping[str, float]
) -> dict[str, str]:
    """Each phone is named after a word that has it: at best a short, common one with one pronunciation."""

    def rank(word: str) -> tuple[bool, bool, float, int, str]:
        length = len(lexicon[word][0])
        is_awkward = length not in _EXAMPLE_LENGTHS or not word.isalpha()
        return len(lexicon[word]) > 1, is_awkward, -share[word], length, word

    names: dict[str, str] = {}
    # Other first characters, as in <unk> or #0, would make the name that of a noise or a special symbol.
    for word in sorted((word for word in lexicon if word[0].isalpha()), key=rank):
        for phones in lexicon[word]:
            for position, phone in enumerate(phones, 1):
                if phone in unnamed and phone not in names and f"{word}[{position}]" not in names.values():
                    names[phone] = f"{word}[{position}]"
    unused = sorted(set(unnamed) - names.keys())
    return names | {phone: f"no-word[{number}]" for number, phone in enumerate(unused, 1)}


def readable_names(
    placeholders: Mapping[int, str],
    silence: Collection[int],
    pronunciations: Sequence[Pronunciation],
    words: Mapping[int, str],
    word_shares: Callable[[], np.ndarray],
) -> dict[int, str]:
    """The phone table ``placeholders``, with an ARPAbet name or an example name in place of each.

    Args:
        silence: The silence and noise phones.
        word_shares: Gives each word id's share of running text. It is called only if examples are needed.
    """
    plain = {phone: without_position(name) for phone, name in placeholders.items()}
    lexicon = defaultdict(list)
    quiet = set(silence)
    for word, phones, _ in sorted(pronunciations, key=lambda each: each.cost):
        if quiet.isdisjoint(phones):
            lexicon[words[word]].append([plain[phone] for phone in phones])
    names = infer_arpabet(lexicon)
    if unnamed := {name for phone, name in plain.items() if phone and phone not in quiet} - names.keys():
        shares = word_shares()
        share = {words[each.word]: shares[each.word] for each in pronunciations}
        names |= _example_names(unnamed, lexicon, share)
    for name in {plain[phone] for phone in quiet}.difference(_SILENCE_NAMES):
        names[name] = f"NOISE-{name[1:]}"
    return {phone: names.get(name, name) + position_tag(placeholders[phone]) for phone, name in plain.items()}


def with_readable_names(lang: Lang) -> Lang:
    """``lang`` itself, unless its phones have placeholders: then a copy in memory, with names for people."""
    placeholders = placeholders_of(lang)
    if any(lang.phones.get(phone) != name for phone, name in placeholders.items()) or not lang.has_lexicon:
        return lang

    def word_shares() -> np.ndarray:
        num_words = max(lang.words) + 1
        return word_use(lang.grammar, num_words).share if lang.has_grammar else np.zeros(num_words)

    return lang.renamed(
        readable_names(placeholders, lang.silence, lang.pronunciations, lang.words, word_shares)
    )
