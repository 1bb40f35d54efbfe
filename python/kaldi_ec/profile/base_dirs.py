"""The base recogniser of a profile: from the directories that it is given as, and back into such."""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.frontend.feature_pipeline import FeaturePipeline
from kaldi_ec.graph.grafting import takes_grafts
from kaldi_ec.graph.hclg import word_graph
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.text_mixing import Sentence
from kaldi_ec.models.lang_files import copy_lang
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.own_text import has_own_text, own_text, unmixed, with_text
from kaldi_ec.models.user_words import UserWord, added_user_words, read_user_words, with_user_words
from kaldi_ec.models.vosk.derived import LARGEST_COMPILED, DerivedVosk
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.models.vosk.importer import write_am, write_imported
from kaldi_ec.models.vosk.lang import VoskLang
from kaldi_ec.models.vosk.rescoring import LmRescorer
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.gmm_base import GMM_CONFIG, GmmBase
from kaldi_ec.profile.graphs import NO_GRAPH, ComposedGraphs, Graphs, WholeGraphs
from kaldi_ec.profile.nnet_base import NNET_CONFIG, NnetBase
from kaldi_ec.search.viterbi import has_epsilon_cycle
from kaldi_ec.verify.features import Cepstra

_DECISIVE = ("words.txt", "phones.txt", "L_disambig.fst", "G.fst")
_VOSK_GRAPHS = ("graph/HCLr.fst", "graph/Gr.fst")
# Files of a Vosk folder that a profile stores once, with their names in its ``am``.
SHARED_WITH_VOSK = {"am/final.mdl": "final.mdl", "ivector/final.ie": "ivector/final.ie"}


def vosk_graphs(own: VoskGraphs, lang: Lang, hmms: Hmms) -> Graphs | None:
    """A Vosk model's graphs as they are. None if its grammar is no back-off n-gram."""
    if own.grammar is None:
        return WholeGraphs(lang, hmms, own.phones_to_words, is_given=True)
    composition = own.composition()
    return ComposedGraphs(lang, hmms, composition) if composition else None


class BaseDirs(NamedTuple):
    am: ModelDir
    lang: Lang
    vosk: VoskDir | None = None  # that those two were made from

    @staticmethod
    def given(
        am: PathLike,
        lang: PathLike | None,
        mfcc_config: PathLike | None,
        scratch: Path,
        names_from: Lang | None = None,
    ) -> "BaseDirs":
        """A Vosk folder is imported into ``scratch``, unless it is there already.

        ``names_from`` is an earlier import, whose names of the phones are to be kept.
        """
        vosk = VoskDir(am) if is_vosk(am) else None
        if vosk:
            if lang is not None:
                raise bad_file(
                    am, "is a Vosk model, which has its own lexicon and grammar", "Leave out --lang"
                )
            if (names_from is None or isinstance(names_from, VoskLang)) and (derived := DerivedVosk.of(vosk)):
                return BaseDirs.of_derived(derived, mfcc_config, scratch)
            if not (scratch / "am").exists():
                write_imported(vosk, scratch, names_from)
            am = scratch / "am"
            lang = scratch / "lang"
        source = ModelDir(am, None, mfcc_config)
        if lang is None:
            raise bad_file(am, "is a Kaldi model dir, so it needs its lexicon and grammar", "Give --lang")
        language = Lang(lang)
        language.check_model(source.acoustic.transitions, source.file)
        return BaseDirs(source, language, vosk)

    @staticmethod
    def of_derived(
        derived: DerivedVosk, mfcc_config: PathLike | None, scratch: Path, learns: bool = True
    ) -> "BaseDirs":
        """For a large Vosk model. Unless it ``learns``, it gets no tree, and its phones no names."""
        home = Path(tempfile.mkdtemp(dir=scratch))
        write_am(home, derived.source, as_links=True)
        if learns:
            shutil.copyfile(derived.phones / "phones.txt", home / "phones.txt")
            if not (home / "tree").exists():
                shutil.copyfile(derived.tree, home / "tree")
        lang = derived.phones if learns else derived.unnamed_phones
        return BaseDirs.of_lang_files(ModelDir(home, None, mfcc_config), lang, derived)

    @staticmethod
    def of_lang_files(am: ModelDir, lang: Path, derived: DerivedVosk) -> "BaseDirs":
        """``lang`` has the files of a ``VoskLang``."""
        am.defer_tree()
        return BaseDirs(am, VoskLang(lang, derived, am.hmms), derived.source)

    def own_words(self, lexicon: PathLike | None) -> list[UserWord]:
        if lexicon is not None and self.vosk:
            self.vosk.check_takes_words()
        return [] if lexicon is None else read_user_words(lexicon, self.lang)

    def with_words(self, own: Sequence[UserWord], scratch: Path) -> "BaseDirs":
        if not own:
            return self
        out = Path(tempfile.mkdtemp(dir=scratch), "lang")
        lang = self.lang
        if isinstance(lang, VoskLang) and self.takes_grafts:
            return self._replace(lang=lang.with_words(own, out))
        if isinstance(lang, VoskLang) and self.vosk:  # HCL is compiled anew, and that takes a whole lang dir
            write_imported(self.vosk, out.with_name("whole"), lang)
            text = own_text(lang).sentences
            lang = Lang(out.with_name("whole") / "lang")
            lang = with_text(lang, text, self.lang.path, out.with_name("text")) if text else lang
        return self._replace(lang=with_user_words(lang, own, out))

    def with_text(self, sentences: Sequence[Sentence], path: PathLike, scratch: Path) -> "BaseDirs":
        """With the sentences of the file ``path`` mixed into the grammar, unless they are already."""
        lang = self.lang
        if not (sentences := unmixed(sentences, lang)):
            return self
        out = Path(tempfile.mkdtemp(dir=scratch), "lang")
        if isinstance(lang, VoskLang):
            return self._replace(lang=lang.with_text(sentences, path, out))
        return self._replace(lang=with_text(lang, sentences, path, out))

    @property
    def takes_words(self) -> bool:
        return not (self.vosk and self.vosk.fixes_words) and not self.lang.has_nonterminals

    @property
    def backs_off(self) -> bool:
        """Whether the grammar is an n-gram, as far as its back-off arcs show."""
        arcs = None if isinstance(self.lang, VoskLang) else self.lang.grammar.arcs
        return arcs is None or bool(((arcs["olabel"] == 0) & (arcs["ilabel"] > 0)).any())

    @property
    def takes_grafts(self) -> bool:
        """Whether pronunciations can be added to a compiled HCL. If not, it is compiled anew."""
        return takes_grafts(self.am.hmms) and self.lang.marks.positions

    def graphs(self) -> Graphs:
        """A small grammar is compiled into an HCLG."""
        has_own = isinstance(self.lang, VoskLang) or (self.vosk and self.vosk.find("graph/HCLG.fst"))
        if has_own or len(self.lang.grammar.arcs) > LARGEST_COMPILED:
            return self.large_graphs()
        return self._compiled()

    def _compiled(self) -> Graphs:
        hclg = word_graph(self.lang, self.am.hmms)
        if has_epsilon_cycle(hclg):
            grammar = (self.vosk and self.vosk.find("graph/Gr.fst")) or self.lang.path / "G.fst"
            raise bad_file(grammar, "has a cycle of epsilons", "Copy or make it again")
        return WholeGraphs(self.lang, self.am.hmms, hclg)

    def large_graphs(self, hcl: Fst | None = None) -> Graphs:
        """A Vosk folder's own graphs, or else HCL and G. ``hcl`` saves compiling that.

        Only a grammar that is no back-off n-gram is compiled into an HCLG.
        """
        hmms = self.am.hmms
        if isinstance(self.lang, VoskLang):
            return ComposedGraphs(self.lang, hmms, self.lang.composition)
        if self.vosk and hcl is None and not has_own_text(self.lang):
            added = added_user_words(self.lang)
            if not added or self.takes_grafts:
                own = VoskGraphs.of(self.vosk).with_words(self.lang, hmms, added)
                return vosk_graphs(own, self.lang, hmms) or self._compiled()
        composed = None if self.lang.has_nonterminals else ComposedGraphs.of_lang(self.lang, hmms, hcl)
        return composed or self._compiled()

    def base(self, graphs: Graphs | None) -> Base:
        """With no ``graphs``, it is for work that searches none."""
        am = self.am
        cepstra = Cepstra()
        if am.mfcc_config:
            mfcc = am.mfcc()
            options = mfcc.options
            lifter = options.get("cepstral-lifter", 0)
            cepstra = Cepstra(lifter, options["num-mel-bins"], options["use-energy"], mfcc.is_filter_bank)
        graphs = graphs or WholeGraphs(self.lang, am.hmms, NO_GRAPH)
        rescorer = LmRescorer.of(self.vosk) if self.vosk else None
        if not am.is_neural:
            front_end = FeaturePipeline(am.front_end)
            return GmmBase(graphs, front_end, cepstra, self.frame_seconds, GMM_CONFIG, rescorer, am.family)
        config = NNET_CONFIG
        if self.vosk and "base" not in graphs.stored:  # its own graphs are searched at its own beam
            config = config._replace(beams=config.beams._replace(beam=self.vosk.beam))
        front_end = replace(am.neural_front_end, carries_over=am.network.chunks)
        return NnetBase(graphs, front_end, cepstra, self.frame_seconds, config, rescorer, am.network)

    @property
    def frame_seconds(self) -> float:
        return float(self.am.mfcc().options["frame-shift"]) / 1000 if self.am.mfcc_config else 0.01

    @property
    def files(self) -> dict[str, Path]:
        """Those that decide what the recogniser hears, by their names in a profile."""
        models = {f"am/{name}": path for name, path in self.am.sources.items() if name != "mfcc.conf"}
        if isinstance(self.lang, VoskLang) and self.vosk:
            graphs = {f"vosk/{self.vosk.place(name)}": self.vosk.file(name) for name in _VOSK_GRAPHS}
            return models | graphs | {f"lang/{each.name}": each for each in self.lang.path.glob("*.txt")}
        return models | {f"lang/{name}": self.lang.file(name) for name in _DECISIVE}

    def copy_to(self, out: Path) -> None:
        """Into ``out/am``, ``out/lang`` and ``out/vosk``."""
        copy_lang(self.lang, out / "lang")
        (out / "am").mkdir()
        self.am.copy_settings(out / "am")
        self.am.copy_models(out / "am")
        if self.vosk:
            self.vosk.copy_to(out / "vosk", SHARED_WITH_VOSK)
