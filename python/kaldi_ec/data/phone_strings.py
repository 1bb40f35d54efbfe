"""Phone strings in a file: a table, sclite's trn, or a CTM."""

import itertools
import logging
from collections.abc import Collection, Container, Mapping, Sequence
from pathlib import Path

from kaldi_ec.confusion.symbols import Strings, spaced, without_timing
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.ctm import is_ctm, read_ctm
from kaldi_ec.formats.lang_dir import Lang, likeliest
from kaldi_ec.formats.transcripts import read_transcripts
from kaldi_ec.scoring.wer import count_errors, sum_errors

log = logging.getLogger(__name__)

WORDS_GIVEN = "Give a phone decode (see steps_ec/decode_phones.sh); a word decode goes to --first-pass"
_PROBES = 200  # utterances
_CHANCE = 78  # % of phone errors; unrelated strings have more


def _spell_transcripts(strings: Strings, lang: Lang, text: Mapping[str, Sequence[str]]) -> bool:
    """Whether numbers, read as ids of ``phones.txt``, come near to what was said."""
    best, errors = likeliest(lang.pronunciations), []
    for utt in itertools.islice(filter(text.__contains__, strings), _PROBES):
        said = [phone for word in lang.ids(text[utt]) if word in best for phone in best[word].phones]
        both = said, map(int, strings[utt])
        errors.append(count_errors(*([lang.bases[p] for p in own if p not in lang.silence] for own in both)))
    return not (total := sum_errors(errors)).words or total.wer < _CHANCE


def _named(
    strings: Strings, lang: Lang, trained: Collection[str], text: Mapping[str, Sequence[str]]
) -> Strings:
    """Numbers are ids of ``phones.txt``, as ali-to-phones writes them, or else a recogniser's own classes."""
    tokens = {token for string in strings.values() for token in string}
    if not tokens or not all(map(str.isdecimal, tokens)):
        return strings
    is_own = any(
        2 * len(tokens.intersection(names)) > len(tokens) for names in (trained, lang.bases.values())
    )
    if not is_own and lang.bases.keys() >= set(map(int, tokens)) and _spell_transcripts(strings, lang, text):
        return {utt: [lang.phones[int(token)] for token in string] for utt, string in strings.items()}
    if not is_own:
        log.info("The heard numbers are not the ids of phones.txt, so they are learned as they are")
    return strings


def read_phone_strings(
    path: Path,
    wanted: Container[str],
    lang: Lang,
    trained: Collection[str],
    text: Mapping[str, Sequence[str]],
) -> Strings:
    """``trained`` is a model's alphabet, and ``text`` has transcripts. Both may be empty."""
    if is_ctm(path):
        table = {utt: [entry.token for entry in found] for utt, found in read_ctm(path).items()}
    else:
        table = read_transcripts(path, wanted)
    strings = without_timing({utt: string for utt, string in table.items() if utt in wanted})
    spoken = [token for string in itertools.islice(strings.values(), 1000) for token in string]
    phones = {*lang.phone_ids, *lang.bases.values()}
    if 4 * sum(len(each) > 3 and each in lang.word_ids and each not in phones for each in spoken) > len(
        spoken
    ):
        raise bad_file(path, "holds words, not phones", WORDS_GIVEN)
    return spaced(_named(strings, lang, trained, text), lang, trained)
