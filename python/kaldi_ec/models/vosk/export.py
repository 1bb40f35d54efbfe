"""Writes the graphs of an exported Vosk model, with pronunciation variants, new words and penalties."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst, parse_header
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.text import read_bytes, write_rows
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.formats.vosk_writing import (
    ngram_with_unigrams,
    with_arc_weights,
    write_grammar_fst,
    write_lookahead_fst,
)
from kaldi_ec.graph.grafting import Graft, grafted, variant_grafts, word_boundaries
from kaldi_ec.graph.hclg import compile_hcl
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst, with_pronunciations
from kaldi_ec.graph.new_words import new_word_cost, with_new_words
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.models.own_text import has_own_text
from kaldi_ec.models.user_words import UserWord
from kaldi_ec.models.vosk.folder import VoskDir

_HCL = "graph/HCLr.fst"
_GRAMMAR = "graph/Gr.fst"


class _Grammar:
    """A Vosk model's ``Gr.fst``, extended by those of ``words`` that it lacks.

    Old words keep their labels. New ones are numbered above those, and above ``max_used_label``.
    """

    def __init__(self, source: VoskDir, words: Iterable[str], max_used_label: int = 0) -> None:
        self._source = source
        self._fst, symbols = read_vosk_fst(source.file(_GRAMMAR))
        self._table = source.words(symbols)
        self._embeds_symbols = bool(symbols)
        ids = {word: index for index, word in self._table.items()}
        self._back_offs = (0, ids.get("#0", 0))
        arcs = self._fst.arcs
        first_new = 1 + max(*self._table, int(arcs["ilabel"].max(initial=0)), max_used_label)
        self._added = dict(enumerate(sorted(set(words) - ids.keys()), first_new))
        self._new_labels = range(first_new, first_new + len(self._added))
        is_word = ~np.isin(arcs["olabel"], self._back_offs)
        ilabel_of = np.arange(first_new)
        ilabel_of[arcs["olabel"][is_word]] = arcs["ilabel"][is_word]
        # Each word's input label in Gr, which is its output label in HCLr.
        self.label = dict(zip(ids, ilabel_of[list(ids.values())].tolist()))
        self.label |= {word: label for label, word in self._added.items()}
        self.label["#0"] = int(arcs["ilabel"][~is_word].max(initial=0))

    def _mixed(self, lang: Lang) -> Fst:
        """The grammar of ``lang`` in our labels, with the new words that it lacks."""
        ids = {word: index for index, word in (self._table | self._added).items()}
        ilabels, olabels = np.zeros((2, max(lang.words) + 1), np.int32)
        for index, word in lang.words.items():
            ilabels[index] = self.label.get(word, 0)
            olabels[index] = ids.get(word, 0)
        ilabels[0] = self.label["#0"]
        olabels[0] = 0
        arcs = lang.grammar.arcs.copy()
        arcs["ilabel"] = ilabels[arcs["olabel"]]
        arcs["olabel"] = olabels[arcs["olabel"]]
        lacking = [label for label, word in self._added.items() if word not in lang.word_ids]
        return with_new_words(replace(lang.grammar, arcs=arcs), lacking)

    def write(self, out: Path, hcl: Fst, lang: Lang) -> None:
        """Write ``hcl`` into the folder ``out``, and the grammar if ``lang`` has text or words were added."""
        source = self._source
        write_lookahead_fst(out / source.place(_HCL), hcl, self._new_labels.stop)
        if not (self._added or has_own_text(lang)):
            return
        words = self._table | self._added
        symbols = words if self._embeds_symbols else {}
        path = out / source.place(_GRAMMAR)
        data = read_bytes(source.file(_GRAMMAR))
        if has_own_text(lang):
            write_grammar_fst(path, self._mixed(lang), symbols)
        elif parse_header(data).fst_type == "ngram":
            path.write_bytes(ngram_with_unigrams(data, self._new_labels, new_word_cost(self._fst), symbols))
        else:
            write_grammar_fst(path, with_new_words(self._fst, self._new_labels, self._back_offs), symbols)
        if source.find("graph/words.txt"):
            rows = ((word, index) for index, word in sorted(words.items()))
            write_rows(out / source.place("graph/words.txt"), rows)


def write_grafted_graph(
    out: Path,
    source: VoskDir,
    lang: Lang,
    hmms: Hmms,
    added: Sequence[UserWord],
    variants: Sequence[Pronunciation],
) -> None:
    """Write the model's own HCL, with paths grafted in for the ``added`` words and for the ``variants``."""
    graph = read_vosk_fst(source.file(_HCL))[0]
    grammar = _Grammar(source, (each.word for each in added), int(graph.arcs["olabel"].max(initial=0)))
    grafts = [Graft(grammar.label[word], tuple(phones)) for word, phones in dict.fromkeys(added)]
    grafts += variant_grafts(variants, lambda word: grammar.label[lang.words[word]])
    grammar.write(out, grafted(graph, hmms, word_boundaries(lang), grafts), lang)


def write_compiled_graph(
    out: Path, source: VoskDir, lang: Lang, hmms: Hmms, variants: Sequence[Pronunciation]
) -> None:
    """Compile HCL anew with the ``variants``. ``lang`` is imported from ``source``, plus any new words."""
    skeleton, paths = with_pronunciations(*split_lexicon_fst(lang), variants)
    grammar = _Grammar(source, (lang.words[path.word] for path in paths))
    if not grammar.label["#0"]:
        skeleton = replace(skeleton, arcs=[arc for arc in skeleton.arcs if arc[3] != lang.word_ids["#0"]])
    try:
        graph = compile_hcl(skeleton, paths, lang, hmms)
    except GraphError as error:
        raise bad_file(source.path, f"its lexicon makes no graph: {error}", "Add fewer words") from None
    labels = np.zeros(max(lang.words) + 1, np.int32)
    labels[list(lang.words)] = [grammar.label[word] if index else 0 for index, word in lang.words.items()]
    graph.arcs["olabel"] = labels[graph.arcs["olabel"]]
    grammar.write(out, graph, lang)


def add_word_costs(folder: VoskDir, costs: Mapping[str, float]) -> Path:
    """Add each word's cost to the arcs that write it, and return the file that was changed.

    They go into HCLr and not Gr, so that a grammar given at run time has them too.
    """
    path = folder.find("graph/HCLG.fst") or folder.file(_HCL)
    graph, symbols = read_vosk_fst(path)
    if path.name == "HCLG.fst":
        labels = {word: label for label, word in folder.words(symbols).items()}
    else:
        labels = _Grammar(folder, ()).label
    olabels = graph.arcs["olabel"]
    by_label = np.zeros(max(int(olabels.max(initial=0)), *labels.values()) + 1, np.float32)
    for word in costs.keys() & labels.keys():
        by_label[labels[word]] = costs[word]
    by_label[0] = 0
    path.write_bytes(with_arc_weights(read_bytes(path), graph, graph.arcs["weight"] + by_label[olabels]))
    return path
