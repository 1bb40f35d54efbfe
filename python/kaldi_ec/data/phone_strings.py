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
_CHANCE_PER = 78  # phone error rate, in %; unrelated strings score worse than this


def _ids_match_transcripts(strings: Strings, lang: Lang, text: Mapping[str, Sequence[str]]) -> bool:
    """Whether the numbers, read as ids of ``phones.txt``, match the transcripts better than chance."""
    best = likeliest(lang.pronunciations)
    errors = []
    for utt in itertools.islice(filter(text.__contains__, strings), _PROBES):
        phones = [phone for word in lang.ids(text[utt]) if word in best for phone in best[word].phones]
        ref = [lang.bases[phone] for phone in phones if phone not in lang.silence]
        hyp = [lang.bases[phone] for phone in map(int, strings[utt]) if phone not in lang.silence]
        errors.append(count_errors(ref, hyp))
    total = sum_errors(errors)
    return not total.words or total.wer < _CHANCE_PER


def _name_phone_ids(
    strings: Strings, lang: Lang, trained: Collection[str], text: Mapping[str, Sequence[str]]
) -> Strings:
    """Replace ids of ``phones.txt``, as ali-to-phones writes them, by the phones' names.

    Other numbers are taken as a recogniser's own class labels, and are left as they are.
    """
    tokens = {token for string in strings.values() for token in string}
    if not tokens or not all(map(str.isdecimal, tokens)):
        return strings
    for names in (trained, lang.bases.values()):
        if 2 * len(tokens.intersection(names)) > len(tokens):  # the phones' names are themselves numbers
            return strings
    if lang.bases.keys() >= set(map(int, tokens)) and _ids_match_transcripts(strings, lang, text):
        return {utt: [lang.phones[int(token)] for token in string] for utt, string in strings.items()}
    log.info("The heard numbers are not the ids of phones.txt, so they are learned as they are")
    return strings


def read_phone_strings(
    path: Path,
    wanted: Container[str],
    lang: Lang,
    trained: Collection[str],
    text: Mapping[str, Sequence[str]],
) -> Strings:
    """The phone strings of the ``wanted`` utterances. ``trained`` and ``text`` are as in ``PhoneSource``."""
    if is_ctm(path):
        table = {utt: [entry.token for entry in found] for utt, found in read_ctm(path).items()}
    else:
        table = read_transcripts(path, wanted)
    strings = without_timing({utt: string for utt, string in table.items() if utt in wanted})
    sample = [token for string in itertools.islice(strings.values(), 1000) for token in string]
    phones = {*lang.phone_ids, *lang.bases.values()}
    num_words = sum(len(token) > 3 and token in lang.word_ids and token not in phones for token in sample)
    if num_words > len(sample) / 4:
        raise bad_file(path, "holds words, not phones", WORDS_GIVEN)
    return spaced(_name_phone_ids(strings, lang, trained, text), lang, trained)
