"""The input of Algorithm 3: each utterance's reference phones, paired with its recognised phones."""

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
    """The best phone string of each utterance in PHONES, mapped to the lang dir's base phones."""
    source = PhoneSource(path, data.utt2spk, lang, text=data.transcripts())
    names = set(lang.bases.values())
    inventory = Inventory(names, names, ())
    labels = source.labels(inventory)
    found = ((utt, source.lattice(utt, labels, best_only=True)) for utt in data.utterances)
    strings = {
        utt: [inventory.recognised[symbol] for symbol in lattice.best] for utt, lattice in found if lattice
    }
    if not strings:
        raise bad_file(path, f"has no phones for the utterances of {data.path}", "Give their phone decode")
    return strings


def phone_pairs(
    data: DataDir, lang: Lang, am: ModelDir, phones: PathLike | None, transform_dir: PathLike | None
) -> Iterator[tuple[list[str], list[str]]]:
    """Yield (reference, recognised) phone strings. The reference uses the likeliest pronunciations.

    The recognised phones are read from ``phones``, or else taken from a word decode that is run here.
    """
    names = lang.bases
    if phones is None:
        strings = read_dev_set(data, lang, am, Features(data, am, transform_dir)).phone_strings()
        recognised = {
            utt: [names[p] for p in each if p != lang.optional_silence] for utt, each in strings.items()
        }
    else:
        recognised = _read_phones(phones, data, lang)
    likeliest = {entry.word: entry.phones for entry in reversed(lang.pronunciations) if not entry.cost}
    transcripts = data.transcripts()
    unusable = []
    for utt in data.utterances:
        words = [lang.word_ids.get(word, 0) for word in lang.speller.spell_all(transcripts.get(utt, ()))]
        if words and recognised.get(utt) and all(word in likeliest for word in words):
            yield [names[phone] for word in words for phone in likeliest[word]], recognised[utt]
        else:
            unusable.append(utt)
    if len(unusable) == len(data.utt2spk):
        problem = f"has no line with recognised phones and only words of {lang.path}"
        raise bad_file(data.path / "text", problem, "Give the lang dir of this data")
    warn_count(log, unusable, "utterances lack phones or a transcript within the lexicon, and are left out")
