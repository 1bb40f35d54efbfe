"""``Corrector``: decodes words from phone strings in memory, with an error model that is loaded once."""

from collections.abc import Iterable

import numpy as np

from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.confusion.symbols import recognised_names, spaced
from kaldi_ec.correct.confusion_dir import lang_for_model, load_model
from kaldi_ec.correct.speaker import SpeakerCorrector
from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.live.results import Alternative, Result, Word
from kaldi_ec.profile.pipeline import ALTERNATIVES
from kaldi_ec.search.paths import distances, nbest
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.verify.calibration import DECIMALS, FLOOR
from kaldi_ec.verify.sausage import sausage


class Corrector:
    """Decodes words from the phones that any recogniser gave for one speaker. Threads may share it.

    Args:
        model: From ``train``, ``train_prior`` or ``tune``.
        lang: A lang dir with the ``G.fst`` to decode with.
        speaker: A speaker of the model. By default its only one, or else an unseen speaker.
    """

    def __init__(self, model: PathLike, lang: PathLike, *, speaker: str | None = None) -> None:
        self._lang, self._alphabet = lang_for_model(model, Lang(lang))
        vocabulary = Vocabulary(self._lang)
        loaded = load_model(model, vocabulary)
        only = min(loaded.speakers) if len(loaded.speakers) == 1 else None
        name = only if speaker is None else nfc(str(speaker))
        if name is not None and name not in loaded.speakers:
            known = f"Name one of {examples(loaded.speakers)}, or none" if loaded.speakers else "Name none"
            raise bad_file(model, f"has no speaker {speaker}", known)
        self._inventory = loaded.inventory
        finder = WordFinder(self._lang, vocabulary, loaded.inventory)
        self._corrector = SpeakerCorrector(finder, loaded, name)
        self._corrector(PhoneLattice.string([0]), None)  # reads the grammar now, not in the first call

    def correct(self, phones: Iterable[str] | str) -> Result:
        """Decode one utterance. Words have no times, and their confidences are uncalibrated posteriors.

        Args:
            phones: The recognised phones, in the model's alphabet: a list, or one string.
        """
        listed = phones.split() if isinstance(phones, str) else phones
        tokens = list(listed) if isinstance(listed, Iterable) else [None]
        if not all(isinstance(token, str | int | np.integer) for token in tokens):
            raise KaldiEcError('These are not phones. Give a list of symbols, such as ["k", "æ", "t"].')
        lang = self._lang
        given = [symbol for token in tokens for symbol in str(token).split()]
        string = spaced({"": given}, lang, self._alphabet)[""]
        names = recognised_names(set(string), lang, self._alphabet)
        symbols = [self._inventory.nearest_recognised_id(names[token]) for token in string if token in names]
        if not symbols or (found := self._corrector(PhoneLattice.string(symbols), None)) is None:
            return Result()
        lattice = found.lattice
        cost = lattice.costs(found.lm_weight)
        posteriors = np.clip(sausage(lattice, [cost], found.words)[0].words, FLOOR, 1 - FLOOR).round(DECIMALS)
        total = distances(lattice, cost, total=True)[1, 0]
        words = [Word(lang.words[word], None, None, p) for word, p in zip(found.words, posteriors.tolist())]
        alternatives = []
        for path in nbest(lattice, cost, ALTERNATIVES):
            text = " ".join(lang.words[word] for word in lattice.words(path))
            alternatives.append(Alternative(text, float(np.exp(total - cost[path].sum()))))
        return Result(words, alternatives)
