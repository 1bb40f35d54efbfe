"""What is derived from a Vosk model with a large grammar, once, and kept in the user's cache.

Recognising needs only the tables of its graphs. Learning needs the lexicon and the tree too.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path

from kaldi_ec.formats.lexicon_table import LexiconTable
from kaldi_ec.formats.symbols import PackedSymbols
from kaldi_ec.jobs.derived import content_key, derived_dir, mapped_arrays, write_arrays
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.models.vosk.importer import read_transitions, recovered, word_ids, write_phones
from kaldi_ec.models.vosk.phones import VoskPhones
from kaldi_ec.search.composition import Composition

LARGEST_COMPILED = 300_000  # arcs of a grammar; a larger one is composed during the search
_ARC_BYTES = 8  # the least that an arc takes in a file
_SOURCES = (
    *("graph/HCLr.fst", "graph/Gr.fst", "graph/words.txt", "graph/disambig_tid.int", "graph/phones.txt"),
    *("graph/phones/word_boundary.int", "am/final.mdl", "am/tree", "am/phones.txt", "conf/model.conf"),
)


class DerivedVosk:
    """``of`` makes one."""

    def __init__(self, source: VoskDir) -> None:
        self.source = source
        self._key = content_key(
            each for name in _SOURCES for each in (name.encode(), source.find(name) or b"")
        )
        self._graphs = derived_dir("graphs", self._key, self._write_graphs)

    @staticmethod
    def of(source: VoskDir) -> "DerivedVosk | None":
        """None unless the model has a lookahead graph, a large n-gram, and word-position phones."""
        grammar = source.find("graph/Gr.fst")
        if (
            source.find("graph/HCLG.fst")
            or not grammar
            or grammar.stat().st_size < _ARC_BYTES * LARGEST_COMPILED
        ):
            return None
        derived = DerivedVosk(source)
        return derived if derived.unnamed_phones.exists() else None

    def _write_graphs(self, out: Path) -> None:
        graphs = VoskGraphs.of(self.source)
        model = read_transitions(self.source)
        graphs.check(self.source, model)
        phones = VoskPhones.of(self.source, graphs.phones_to_words, model)
        is_large = graphs.grammar and len(graphs.grammar.arcs) > LARGEST_COMPILED
        if is_large and phones.tags and (composition := graphs.composition()):
            words = PackedSymbols.of({index: word for word, index in word_ids(graphs).items()})
            write_arrays(out, composition.arrays() | {"word_text": words.text, "word_first": words.first})
            write_phones(out / "lang", phones)

    def _write_lexicon(self, out: Path) -> None:
        found = recovered(self.source, out)
        write_phones(out / "lang", found.phones, found.oov)
        write_arrays(out, LexiconTable.of(found.lexicon)._asdict())

    @cached_property
    def _lexicon(self) -> Path:
        return derived_dir("lexicon", self._key, self._write_lexicon)

    @property
    def unnamed_phones(self) -> Path:
        """The phone tables of a lang dir, with placeholders if the model has no names. They are at hand."""
        return self._graphs / "lang"

    @property
    def phones(self) -> Path:
        """The same with names for people, and the OOV word. They take the lexicon."""
        return self._lexicon / "lang"

    @property
    def tree(self) -> Path:
        return self.source.find("am/tree") or self._lexicon / "tree"

    def words(self) -> PackedSymbols:
        arrays = mapped_arrays(self._graphs)
        return PackedSymbols(arrays["word_text"], arrays["word_first"])

    def lexicon(self) -> LexiconTable:
        return LexiconTable(**mapped_arrays(self._lexicon))

    def composition(self) -> Composition:
        return Composition.of_arrays(mapped_arrays(self._graphs))

    def changed(self, changes: Iterable[bytes], make: Callable[[], Composition]) -> Composition:
        """The graph that ``make`` gives. ``changes`` must say all in which it is not the model's own."""
        key = content_key([self._key.encode(), *changes])
        folder = derived_dir("changed", key, lambda out: write_arrays(out, make().arrays()))
        return Composition.of_arrays(mapped_arrays(folder))
