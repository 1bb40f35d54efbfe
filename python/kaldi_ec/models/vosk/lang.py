"""The lang dir of a large Vosk model. Its files hold only phones, and the user's own words and text.

The words, the lexicon and the grammar would be twice the model's size, and are implied by it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_ec.errors import PathLike
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lexicon_table import LexiconTable, Pronunciation
from kaldi_ec.formats.text import write_rows
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lookahead import relabelled
from kaldi_ec.graph.text_mixing import Sentence
from kaldi_ec.models.lang_files import copy_lang
from kaldi_ec.models.own_text import (
    RECORD,
    OwnText,
    chosen_weight,
    has_own_text,
    mixed,
    own_text,
    record_text,
)
from kaldi_ec.models.user_words import UserWord, added_user_words, record_user_words
from kaldi_ec.models.vosk.derived import DerivedVosk
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.search.composition import Composition


class VoskLang(Lang):
    """``hmms`` are the model's, for grafting the user's words onto its graph."""

    has_lexicon_fst = False
    has_lexicon = True
    has_grammar = True
    phone_loop = None

    def __init__(self, path: Path, derived: DerivedVosk, hmms: Hmms) -> None:
        self._derived = derived
        self._hmms = hmms
        super().__init__(path)

    def _read_words(self) -> None:
        self.own_words = added_user_words(self)
        self._text = (self.path / RECORD).read_bytes() if has_own_text(self) else b""
        words = self._derived.words()
        known = set(words.values()) if self.own_words else set()
        self.words = words.followed_by(
            [*dict.fromkeys(word for word, _ in self.own_words if word not in known)]
        )

    def write_words(self, path: Path) -> None:
        write_rows(path, ((word, index) for index, word in sorted(self.words.items())))

    def with_words(self, own: Sequence[UserWord], out: Path) -> "VoskLang":
        """As ``with_user_words``."""
        copy_lang(self, out)
        record_user_words(out, self, own)
        return VoskLang(out, self._derived, self._hmms)

    def with_text(self, sentences: Sequence[Sentence], path: PathLike, out: Path) -> "VoskLang":
        """As the function of that name, but the earlier text and the new are mixed in as one."""
        every = [*own_text(self).sentences, *sentences]
        record_text(out, self, OwnText(chosen_weight(path, self._without_text.grammar_fst(0), every), every))
        return VoskLang(out, self._derived, self._hmms)

    @cached_property
    def lexicon_table(self) -> LexiconTable:
        table = self._derived.lexicon()
        own = [Pronunciation(self.word_ids[word], phones, 0.0) for word, phones in self.own_words]
        known = {each[:2] for each in table.rows_of(each.word for each in own)}
        return table.with_rows([each for each in own if each[:2] not in known])

    @cached_property
    def pronunciations(self) -> list[Pronunciation]:
        return self.lexicon_table.rows()

    @cached_property
    def grammar(self) -> Fst:
        grammar = self.composition.grammar_fst(self.word_ids["#0"])
        is_kept = np.isin(grammar.arcs["olabel"], np.append(0, self.lexicon_table.words))
        return Fst.from_arrays(grammar.start, grammar.src[is_kept], grammar.arcs[is_kept], grammar.final)

    @cached_property
    def composition(self) -> Composition:
        """The model's own graphs, with the user's words and text. Words need a model that takes grafts."""
        return self.changed_graph(b"", self._with_own_text) if self._text else self._without_text

    @cached_property
    def _without_text(self) -> Composition:
        if not self.own_words:
            return self._derived.composition()
        return self._derived.changed([repr(self.own_words).encode()], self._with_own_words)

    def _with_own_words(self) -> Composition:
        graphs = VoskGraphs.of(self._derived.source).with_words(self, self._hmms, self.own_words)
        composition = graphs.composition()
        assert composition, "new words leave an n-gram an n-gram"
        return composition

    def _with_own_text(self) -> Composition:
        plain = self._without_text
        grammar = mixed(plain.grammar_fst(0), own_text(self), 0)
        return plain.with_grammar(relabelled(grammar, "ilabel", plain.labels(max(self.words) + 1)))

    def changed_graph(self, change: bytes, make: Callable[[], Composition]) -> Composition:
        """``composition`` after a change that is slow to make, from the cache if it is there."""
        return self._derived.changed([repr(self.own_words).encode(), self._text, change], make)
