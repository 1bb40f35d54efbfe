"""Gives a copy of a Vosk model other pronunciations, and more words."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst, parse_header
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.text import read_bytes, write_rows
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.formats.vosk_writing import ngram_with_unigrams, write_grammar_fst, write_lookahead_fst
from kaldi_ec.graph.grafting import Graft, grafted, variant_grafts
from kaldi_ec.graph.hclg import compile_hcl
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst, with_pronunciations
from kaldi_ec.graph.new_words import new_word_cost, with_new_words
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.models.user_words import UserWord
from kaldi_ec.models.vosk.folder import VoskDir

_LEXICON, _GRAMMAR = "graph/HCLr.fst", "graph/Gr.fst"


class _Grammar:
    """A Vosk model's, with some ``words`` that it may lack. The others keep their labels."""

    def __init__(self, source: VoskDir, words: Iterable[str], taken: int = 0) -> None:
        self._source, (self._fst, stored) = source, read_vosk_fst(source.file(_GRAMMAR))
        self._table, self._has_table = source.words(stored), bool(stored)
        ids, arcs = {word: index for index, word in self._table.items()}, self._fst.arcs
        self._back_offs = (0, ids.get("#0", 0))
        first = 1 + max(*self._table, int(arcs["ilabel"].max(initial=0)), taken)
        self._added = dict(enumerate(sorted(set(words) - ids.keys()), first))
        self.labels = range(first, first + len(self._added))
        reads, is_word = np.arange(first), ~np.isin(arcs["olabel"], self._back_offs)
        reads[arcs["olabel"][is_word]] = arcs["ilabel"][is_word]
        # The label under which it reads each word.
        self.label = dict(zip(ids, reads[list(ids.values())].tolist())) | {
            w: at for at, w in self._added.items()
        }
        self.label["#0"] = int(arcs["ilabel"][~is_word].max(initial=0))

    def write(self, out: Path, hcl: Fst) -> None:
        source, words = self._source, self._table | self._added
        write_lookahead_fst(out / source.place(_LEXICON), hcl, self.labels.stop)
        if not self._added:
            return
        path, data, inside = (
            out / source.place(_GRAMMAR),
            read_bytes(source.file(_GRAMMAR)),
            words if self._has_table else {},
        )
        if parse_header(data).fst_type == "ngram":
            path.write_bytes(ngram_with_unigrams(data, self.labels, new_word_cost(self._fst), inside))
        else:
            write_grammar_fst(path, with_new_words(self._fst, self.labels, self._back_offs), inside)
        if source.find("graph/words.txt"):
            write_rows(
                out / source.place("graph/words.txt"), ((word, at) for at, word in sorted(words.items()))
            )


def write_grafted_graph(
    out: Path,
    source: VoskDir,
    lang: Lang,
    hmms: Hmms,
    added: Sequence[UserWord],
    variants: Sequence[Pronunciation],
) -> None:
    """The model's own HCL, with paths for some added words and for variants of the words of ``lang``."""
    graph = read_vosk_fst(source.file(_LEXICON))[0]
    grammar = _Grammar(source, (each.word for each in added), int(graph.arcs["olabel"].max(initial=0)))
    grafts = [Graft(grammar.label[word], tuple(phones)) for word, phones in dict.fromkeys(added)]
    grafts += variant_grafts(variants, lambda word: grammar.label[lang.words[word]])
    grammar.write(out, grafted(graph, hmms, source.boundaries(), grafts))


def write_compiled_graph(
    out: Path, source: VoskDir, lang: Lang, hmms: Hmms, variants: Sequence[Pronunciation]
) -> None:
    """``lang`` was imported from ``source``, and may have more words."""
    frame, paths = with_pronunciations(*split_lexicon_fst(lang), variants)
    grammar = _Grammar(source, (lang.words[path.word] for path in paths))
    if not grammar.label["#0"]:
        frame = replace(frame, arcs=[arc for arc in frame.arcs if arc[3] != lang.word_ids["#0"]])
    try:
        graph = compile_hcl(frame, paths, lang, hmms)
    except GraphError as error:
        raise bad_file(source.path, f"its lexicon makes no graph: {error}", "Add fewer words") from None
    labels = np.zeros(max(lang.words) + 1, np.int32)
    labels[list(lang.words)] = [index and grammar.label[word] for index, word in lang.words.items()]
    graph.arcs["olabel"] = labels[graph.arcs["olabel"]]
    grammar.write(out, graph)
