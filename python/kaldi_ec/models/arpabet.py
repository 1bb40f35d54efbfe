"""Works out the ARPAbet names of an English lexicon's phones, from how it pronounces everyday words.

Each word of ``everyday_words.txt`` that the lexicon has is a vote on the names of its phones. A wrong
name misleads both the reader and the error model's prior, so a phone in doubt gets none.

A small vocabulary gets fewer names, and a phone that merges two common sounds gets none. Other accents get
the symbol that American English has in the same words. English loans in another language are too small a part
of its lexicon to name any.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from importlib import resources

Phones = Sequence[str]
Votes = dict[str, Counter[str]]  # for each phone of the lexicon, the words that back each ARPAbet symbol

_MIN_WORDS = 10
_MIN_FITTING_WORDS = 0.75  # the share of the everyday words found that must sound as in English
_MIN_COVERAGE = 0.95  # the share of a lexicon's phone tokens whose phones must occur in those words,
_SMALL_LEXICON = 5  # unless it has at most this many times as many words
_MIN_AGREEMENT = 0.8
_MIN_CONSONANT_VOTES = 2
_MIN_VOWEL_VOTES = 3  # dictionaries and accents differ most in their vowels
_CLEAR_LEAD = 4  # of two phones that claim one name, one takes it with this many times the votes
_MIN_STRESSED_VOWELS = 3  # with this many split by stress, the phone set is taken to mark stress


def everyday_words() -> dict[str, list[str]]:
    """General American pronunciations, with stress digits."""
    text = resources.files("kaldi_ec.models").joinpath("everyday_words.txt").read_text(encoding="utf-8")
    entries = (entry.split() for line in text.splitlines() if line[:1] != "#" for entry in line.split(","))
    return {entry[0]: entry[1:] for entry in entries if entry}


def _unstressed(symbol: str) -> str:
    return symbol.rstrip("012")


def _without_stress(votes: Counter[str]) -> Counter[str]:
    return Counter(map(_unstressed, votes.elements()))


def _count_votes(pairs: Sequence[tuple[Phones, Phones]]) -> Votes:
    votes: Votes = defaultdict(Counter)
    for phones, symbols in pairs:
        for phone, symbol in dict.fromkeys(zip(phones, symbols)):
            votes[phone][symbol] += 1
    return votes


def _winner(votes: Counter[str]) -> str | None:
    """The symbol that enough words agree on, if there is one."""
    symbol, count = votes.most_common(1)[0]
    needed = _MIN_VOWEL_VOTES if symbol[0] in "AEIOU" else _MIN_CONSONANT_VOTES
    return symbol if count >= max(needed, _MIN_AGREEMENT * votes.total()) else None


def _distinct_names(votes: Votes) -> dict[str, str]:
    """Names the phones that have a winner. Stress digits tell apart those that are the same vowel."""
    bases = {phone: base for phone, own in votes.items() if (base := _winner(_without_stress(own)))}
    stressed = {phone: _winner(votes[phone]) or base for phone, base in bases.items()}
    forms = Counter(_unstressed(name) for name in set(stressed.values()))
    marks_stress = sum(count > 1 for count in forms.values()) >= _MIN_STRESSED_VOWELS
    claims = defaultdict(list)
    for phone, base in bases.items():
        name = stressed[phone] if marks_stress or forms[base] > 1 else base
        claims[name].append((votes[phone].total(), phone))
    names = {}
    for name, claimants in claims.items():
        (most, phone), *others = sorted(claimants, reverse=True)
        if all(most >= _CLEAR_LEAD * count for count, _ in others):
            names[phone] = name
    return names


def infer_arpabet(lexicon: Mapping[str, Sequence[Phones]]) -> dict[str, str]:
    """The ARPAbet name of each phone that the evidence settles; none at all unless the lexicon is English.

    Args:
        lexicon: Each word's pronunciations, in phones of any names but without position tags.
    """
    reference = everyday_words()
    found: dict[str, list[Phones]] = defaultdict(list)
    for word, pronunciations in lexicon.items():
        if word.lower() in reference:
            found[word.lower()] += pronunciations
    if len(found) < _MIN_WORDS:
        return {}

    # A first guess from all pronunciations of the right length picks each word's closest one.
    candidates = {
        word: [phones for phones in pronunciations if len(phones) == len(reference[word])]
        for word, pronunciations in found.items()
    }
    rough = _count_votes([(phones, reference[word]) for word, own in candidates.items() for phones in own])
    guess = {phone: _without_stress(own).most_common(1)[0][0] for phone, own in rough.items()}
    pairs = []
    num_fitting = 0
    for word, own in candidates.items():
        symbols = reference[word]
        errors = [sum(guess[p] != _unstressed(s) for p, s in zip(phones, symbols)) for phones in own]
        if errors:
            pairs.append((own[errors.index(min(errors))], symbols))
            num_fitting += min(errors) == 0
    if num_fitting < max(_MIN_WORDS, _MIN_FITTING_WORDS * len(found)):
        return {}

    # Another language's lexicon may hold English loans, but its own words then have other sounds.
    uses = Counter(phone for own in lexicon.values() for phones in own for phone in phones)
    coverage = sum(uses[phone] for phone in guess) / uses.total()
    if coverage < _MIN_COVERAGE and len(lexicon) > _SMALL_LEXICON * len(found):
        return {}
    return _distinct_names(_count_votes(pairs))
