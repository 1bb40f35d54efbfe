"""Algorithm 3's evidence: which phones were spoken, and which were recognised."""

import logging
from collections.abc import Iterator

from kaldi_ec.adapt.dev_set_reader import read_dev_set
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.data.features import Features
from kaldi_ec.data.phone_source import PhoneSource
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.models.model_dir import ModelDir

log = logging.getLogger(__name__)


def _read_phones(path: PathLike, data: DataDir, lang: Lang) -> dict[str, list[str]]:
    """In the model's phones, whatever alphabet they were written in."""
    source, names = PhoneSource(path, data.utt2spk, lang, text=data.transcripts()), set(lang.bases.values())
    inventory = Inventory(names, names, ())
    labels = source.labels(inventory)
    found = ((utt, source.heard(utt, labels, best_only=True)) for utt in data.utterances)
    strings = {utt: [inventory.heard[symbol] for symbol in heard.best] for utt, heard in found if heard}
    if not strings:
        raise bad_file(path, f"has no phones for the utterances of {data.path}", "Give their phone decode")
    return strings


def phone_pairs(
    data: DataDir, lang: Lang, am: ModelDir, phones: PathLike | None, transform_dir: PathLike | None
) -> Iterator[tuple[list[str], list[str]]]:
    """Each transcript in its likeliest pronunciations, with ``phones`` or those of the recognised words."""
    names = lang.bases
    if phones is None:
        strings = read_dev_set(data, lang, am, Features(data, am, transform_dir)).phone_strings()
        heard = {utt: [names[p] for p in each if p != lang.optional_silence] for utt, each in strings.items()}
    else:
        heard = _read_phones(phones, data, lang)
    likeliest = {entry.word: entry.phones for entry in reversed(lang.pronunciations) if not entry.cost}
    transcripts, unusable = data.transcripts(), []
    for utt in data.utterances:
        words = [lang.word_ids.get(word, 0) for word in lang.speller.spell_all(transcripts.get(utt, ()))]
        if words and heard.get(utt) and all(word in likeliest for word in words):
            yield [names[phone] for word in words for phone in likeliest[word]], heard[utt]
        else:
            unusable.append(utt)
    if len(unusable) == len(data.utt2spk):
        problem = f"has no line with recognised phones and only words of {lang.path}"
        raise bad_file(data.path / "text", problem, "Give the lang dir of this data")
    warn_count(log, unusable, "utterances lack phones or a transcript within the lexicon, and are left out")
