"""Gives a copy of a Vosk model other pronunciations, and more words."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst, parse_header
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_bytes, write_rows
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.formats.vosk_writing import ngram_with_unigrams, write_grammar_fst, write_lookahead_fst
from kaldi_ec.graph.hclg import compile_hcl
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lexicon_fst import Frame, WordPath
from kaldi_ec.graph.new_words import new_word_cost, with_new_words
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.stages.common.vosk_dir import VoskDir

_GRAMMAR = "graph/Gr.fst"


def write_vosk_graph(
    out: Path, source: VoskDir, lang: Lang, hmms: Hmms, lexicon: tuple[Frame, list[WordPath]]
) -> None:
    """``lang`` was imported from ``source``, and may have more words. The others keep their labels."""
    (frame, paths), (grammar, stored) = lexicon, read_vosk_fst(source.file(_GRAMMAR))
    table, back_offs = source.words(stored), (0, lang.word_ids["#0"])
    added = sorted({path.word for path in paths if table.get(path.word) != lang.words[path.word]})
    first = 1 + max(*table, int(grammar.arcs["ilabel"].max(initial=0)))
    labels = range(first, first + len(added))
    label = np.arange(max(first, *lang.words) + 1, dtype=np.int32)  # under which the grammar reads each word
    is_word = ~np.isin(grammar.arcs["olabel"], back_offs)
    label[grammar.arcs["olabel"][is_word]] = grammar.arcs["ilabel"][is_word]
    label[back_offs[1]], label[added] = grammar.arcs["ilabel"][~is_word].max(initial=0), labels
    if not label[back_offs[1]]:
        frame = replace(frame, arcs=[arc for arc in frame.arcs if arc[3] != back_offs[1]])
    try:
        graph = compile_hcl(frame, paths, lang, hmms)
    except GraphError as error:
        raise bad_file(source.path, f"its lexicon makes no graph: {error}", "Add fewer words") from None
    graph.arcs["olabel"] = label[graph.arcs["olabel"]]
    write_lookahead_fst(out / source.place("graph/HCLr.fst"), graph, labels.stop)
    if added:
        words = table | {index: lang.words[word] for index, word in zip(labels, added)}
        _write_grammar(out, source, grammar, labels, back_offs, words if stored else {})
        if source.find("graph/words.txt"):
            write_rows(
                out / source.place("graph/words.txt"), ((word, at) for at, word in sorted(words.items()))
            )


def _write_grammar(
    out: Path,
    source: VoskDir,
    grammar: Fst,
    labels: range,
    back_offs: Sequence[int],
    words: Mapping[int, str],
) -> None:
    path, data = out / source.place(_GRAMMAR), read_bytes(source.file(_GRAMMAR))
    if parse_header(data).fst_type == "ngram":
        path.write_bytes(ngram_with_unigrams(data, labels, new_word_cost(grammar), words))
    else:
        write_grammar_fst(path, with_new_words(grammar, labels, back_offs), words)
