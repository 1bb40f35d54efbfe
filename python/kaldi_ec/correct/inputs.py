"""The inputs that training, tuning and decoding share, opened and checked against each other."""

import logging
from collections.abc import Collection

import numpy as np

from kaldi_ec.confusion.inventory import Inventory, Vocabulary, full_alphabet
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.correct.confusion_dir import lang_for_model
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.realignment import Realigner, if_alignable
from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.data.features import Features
from kaldi_ec.data.first_pass import FirstPass
from kaldi_ec.data.phone_source import PhoneSource
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.search.edit_alignment import Reference, fits
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.word_tree import UnitLexicon

log = logging.getLogger(__name__)

SAME_IDS = "Give the decode of this data dir, with the same utterance ids"


class CorrectionInputs:
    """A data dir with its lang dir, its recognised phones and, optionally, its first-pass word lattices."""

    def __init__(
        self,
        data: PathLike,
        lang: PathLike,
        phones: PathLike,
        first_pass: PathLike | None = None,
        am: PathLike | None = None,
        speakers_of: Collection[str] | None = None,
        model: PathLike | None = None,
    ) -> None:
        """Open the inputs.

        Args:
            am: The ``final.mdl`` behind ``phones``, if it is not in their parent dir.
            speakers_of: One job's utterances. The data dir is narrowed to their speakers.
            model: The stored error model that the inputs will be used with. Without one, they are training
                data, and need transcripts.
        """
        self.data = read_data_dir(data)
        self.lang, model_symbols = (Lang(lang), []) if model is None else lang_for_model(model, Lang(lang))
        if speakers_of is not None:
            self.data = self.data.of_speakers({self.data.utt2spk[utt] for utt in speakers_of})
        utts = self.data.utt2spk
        text = self.data.transcripts() if model is None else None
        self.phones = PhoneSource(phones, utts, self.lang, am, model_symbols, text)
        self.vocabulary = Vocabulary(self.lang)
        self.first_pass = (
            None if first_pass is None else FirstPass(first_pass, utts, self.lang, self.vocabulary)
        )
        if speakers_of is None:
            for source in (self.phones, self.first_pass):
                if source is not None and not any(utt in source for utt in utts):
                    raise bad_file(source.path, f"has none of the utterances of {self.data.path}", SAME_IDS)

    def lattice(self, utt: str) -> Lattice | None:
        """The utterance's first-pass lattice, if there is one."""
        return None if self.first_pass is None else self.first_pass.get(utt)

    def empty_model(self) -> ConfusionModel:
        phones = self.vocabulary.phones
        return ConfusionModel(
            Inventory(phones, full_alphabet(phones, self.phones.symbols), self.vocabulary.units)
        )

    def training_set(self, inventory: Inventory) -> TrainingSet:
        finder = WordFinder(self.lang, self.vocabulary, inventory)
        first_pass = None if self.first_pass is None else self.first_pass.get
        return TrainingSet(self.examples(inventory, finder.spellings), finder, first_pass)

    def realigner(
        self, inventory: Inventory, wanted: bool | None, transform_dir: PathLike | None
    ) -> Realigner | None:
        """What counts confusions by forced alignment, or None.

        If the inputs do not allow that, it is an error when ``wanted`` is True or there is a
        ``transform_dir``.
        """
        path = self.phones.model_path
        if wanted is False or (wanted is None and path is None):
            return None
        if path is None:
            raise KaldiEcError("Forced alignment needs PHONES to be a decode dir with its model.")
        required = bool(wanted) or transform_dir is not None
        with if_alignable(required):
            am = ModelDir(path.parent, path)
            self.lang.check_model(am.acoustic.transitions, path)
            am.check_takes_transforms(transform_dir is not None)
            if transform_dir is None and not am.is_neural:
                decodes = (source.path for source in (self.first_pass, self.phones) if source is not None)
                transform_dir = next((each for each in decodes if (each / "trans.1").exists()), None)
            am.require_transforms(transform_dir)
            features = Features(self.data, am, transform_dir).__getitem__
            return Realigner(self.lang, inventory, am.hmms, am.acoustic, features, required)
        return None

    def examples(self, inventory: Inventory, spellings: UnitLexicon) -> list[Example]:
        """The utterances that have both a transcript and recognised phones. The rest are warned about."""
        text = self.data.transcripts()
        labels = self.phones.labels(inventory)
        usable = []
        unknown: set[str] = set()
        skipped: dict[str, list[str]] = {}
        for utt, speaker in self.data.utt2spk.items():
            phones = self.phones.lattice(utt, labels) if utt in text else None
            if phones is None:
                why = self.phones.why_missing(utt) if utt in text else "have no transcript"
                skipped.setdefault(why, []).append(utt)
                continue
            tokens = self.lang.speller.spell_all(text[utt])
            ids = [self.lang.word_ids.get(token, -1) for token in tokens]
            words = tuple(word if word in self.vocabulary.words else -1 for word in ids)
            unknown.update(token for token, word in zip(tokens, words) if word < 0)
            reference = None if -1 in words else Reference(words, spellings)
            if reference is None or not fits(phones, reference):
                why = "have words outside the lexicon" if reference is None else "are too long to align"
                skipped.setdefault(why, []).append(utt)
                reference = None
            usable.append(Example(utt, speaker, words, reference, phones, PhoneLattice.string(phones.best)))
        warn_count(log, unknown, "transcript words are not in the lexicon")
        for token in sorted(token for token in unknown if len(self.lang.speller.candidates(token)) > 1)[:5]:
            log.warning(
                "%s could be %s: type it as words.txt does",
                token,
                " or ".join(self.lang.speller.candidates(token)),
            )
        for why, utts in skipped.items():
            warn_count(log, utts, f"utterances {why}, and no confusions are counted from them")
        if not np.any([example.reference is not None for example in usable]):
            reasons = "; ".join(f"{len(utts)} {why} ({examples(utts, 2)})" for why, utts in skipped.items())
            fix = "Check that the transcripts, the lexicon and the phones belong together"
            raise bad_file(self.data.path / "text", f"no utterance can be learned from: {reasons}", fix)
        return usable
