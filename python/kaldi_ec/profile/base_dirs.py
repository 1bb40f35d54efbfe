"""The base recogniser of a profile: from the directories that it is given as, and back into such."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.adapt.nnet.adapter import is_too_large, trial_graph
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hclg import word_graph
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.models.lang_files import copy_lang
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.user_words import UserWord, read_user_words, with_user_words
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.models.vosk.importer import write_imported
from kaldi_ec.profile.base import Base, Origin
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.verify.features import Cepstra

_DECISIVE = ("words.txt", "phones.txt", "L_disambig.fst", "G.fst")
SHARED_WITH_VOSK = {
    "am/final.mdl": "final.mdl",
    "ivector/final.ie": "ivector/final.ie",
}  # stored once, in ``am``
_LARGEST_GRAMMAR = 3_000_000  # arcs, of one that a network is decoded with


class BaseDirs(NamedTuple):
    am: ModelDir
    lang: Lang
    vosk: VoskDir | None = None  # that those two were made from

    @staticmethod
    def given(am: PathLike, lang: PathLike | None, mfcc_config: PathLike | None, scratch: Path) -> "BaseDirs":
        """A Vosk folder is imported into ``scratch``, unless it is there already."""
        if vosk := VoskDir(am) if is_vosk(am) else None:
            if lang is not None:
                raise bad_file(
                    am, "is a Vosk model, which has its own lexicon and grammar", "Leave out --lang"
                )
            if not (scratch / "am").exists():
                write_imported(vosk, scratch)
            am, lang = scratch / "am", scratch / "lang"
        source = ModelDir(am, None, mfcc_config)
        if lang is None:
            raise bad_file(am, "is a Kaldi model dir, so it needs its lexicon and grammar", "Give --lang")
        (language := Lang(lang)).check_model(source.acoustic.transitions, source.file)
        return BaseDirs(source, language, vosk)

    def own_words(self, lexicon: PathLike | None) -> list[UserWord]:
        if lexicon is not None and self.vosk:
            self.vosk.check_takes_words()
        return [] if lexicon is None else read_user_words(lexicon, self.lang)

    def with_words(self, own: Sequence[UserWord], scratch: Path) -> "BaseDirs":
        return self._replace(lang=with_user_words(self.lang, own, scratch / "own_words")) if own else self

    @property
    def origin(self) -> Origin:
        """Of the graph that a profile learns with."""
        if self.vosk and self.vosk.find("graph/HCLG.fst"):
            return Origin.GIVEN
        return Origin.ABRIDGED if self.am.is_neural and is_too_large(self.lang) else Origin.COMPILED

    def to_learn(self, spoken: Iterable[int]) -> Base:
        """An abridged graph has the words ``spoken`` too."""
        if self.origin is not Origin.ABRIDGED:
            return self.to_decode()
        return self.base(trial_graph(self.lang, self.am.hmms, spoken), Origin.ABRIDGED)

    def to_decode(self) -> Base:
        if self.vosk and (graph := self.vosk.whole_graph()):
            return self.base(graph, Origin.GIVEN)
        if self.am.is_neural and len(self.lang.grammar.arcs) > _LARGEST_GRAMMAR:
            fix = "Decode with Vosk or Kaldi itself; kaldi-ec export gives them a profile's model"
            raise bad_file(
                self.vosk.path if self.vosk else self.lang.path, "its grammar is too large to compile", fix
            )
        return self.base(word_graph(self.lang, self.am.hmms), Origin.COMPILED)

    def without_graph(self) -> Base:
        """For work that searches no HCLG."""
        return self.base(Fst.from_arcs([], {}), Origin.ABRIDGED)

    def base(self, graph: Fst, origin: Origin) -> Base:
        am, cepstra = self.am, Cepstra()
        if am.mfcc_config:
            given = (mfcc := am.mfcc()).given
            cepstra = Cepstra(
                given.get("cepstral-lifter", 0),
                given["num-mel-bins"],
                given["use-energy"],
                mfcc.is_filter_bank,
            )
        is_outline = self.vosk and not self.lang.has_lexicon
        hmms = Hmms(None, am.acoustic.transitions, am.path / "tree") if is_outline else am.hmms
        shared = cepstra, self.lang, hmms, graph, origin
        if am.is_neural:
            return NnetBase(*shared, am.network, am.neural_front_end)
        return GmmBase(*shared, am.family, am.front_end)

    @property
    def frame_seconds(self) -> float:
        return float(self.am.mfcc().given["frame-shift"]) / 1000 if self.am.mfcc_config else 0.01

    @property
    def files(self) -> dict[str, Path]:
        """Those that decide what the recogniser hears, by their names in a profile."""
        models = {f"am/{name}": path for name, path in self.am.sources.items() if name != "mfcc.conf"}
        return models | {f"lang/{name}": self.lang.file(name) for name in _DECISIVE}

    def copy_to(self, out: Path) -> None:
        """Into ``out/am``, ``out/lang`` and ``out/vosk``."""
        copy_lang(self.lang, out / "lang")
        (out / "am").mkdir()
        self.am.copy_settings(out / "am")
        for name in self.am.files:
            if name.endswith("mdl"):
                shutil.copyfile(self.am.path / name, out / "am" / name)
        if self.vosk:
            self.vosk.copy_to(out / "vosk", SHARED_WITH_VOSK)
