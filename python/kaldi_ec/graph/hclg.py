"""Decoding and alignment graphs from FSTs in memory."""

import logging
from collections.abc import Callable, Collection, Sequence

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst, from_kaldifst, to_kaldifst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.openfst import kaldifst
from kaldi_ec.graph.hmm import Hmms, add_self_loops
from kaldi_ec.graph.lexicon_fst import LexiconSkeleton, WordPath, disambiguated_lexicon, usual_lexicon
from kaldi_ec.graph.optimize import (
    MAX_GROWTH,
    GraphError,
    determinize_fst,
    minimize,
    push,
    remove_local_epsilons,
)

log = logging.getLogger(__name__)


def _logged(name: str, fst: Fst) -> Fst:
    log.info("%s: %d states, %d arcs", name, fst.num_states, len(fst.arcs))
    return fst


def compile_lg(lexicon: Fst, grammar: Fst, max_growth: float = MAX_GROWTH) -> Fst:
    """LG as utils/mkgraph.sh makes it. ``lexicon`` has disambiguation symbols. Raises GraphError."""
    lg = kaldifst.compose(to_kaldifst(lexicon.sorted_by("olabel")), to_kaldifst(grammar.sorted_by("ilabel")))
    if not lg.num_states:
        raise GraphError("the lexicon can say no sentence of the grammar")
    return _logged("LG", push(minimize(determinize_fst(_logged("L o G", from_kaldifst(lg)), max_growth))))


def compile_hclg(
    lg: Fst,
    disambig: Collection[int],
    hmms: Hmms,
    self_loop_scale: float | None = None,
    max_growth: float = MAX_GROWTH,
) -> Fst:
    """HCLG from a deterministic ``lg`` that reads phones and the symbols ``disambig``. Raises GraphError."""
    clg, windows = hmms.in_context(to_kaldifst(lg), disambig)
    hclg = determinize_fst(hmms.expand(_logged("CLG", clg), windows), max_growth)
    hclg.arcs["ilabel"][hclg.arcs["ilabel"] > hmms.transitions.num_ids] = 0
    scale = hmms.self_loop_scale if self_loop_scale is None else self_loop_scale
    return _logged("HCLG", add_self_loops(minimize(remove_local_epsilons(hclg)), hmms.transitions, scale))


def compile_hcl(skeleton: LexiconSkeleton, paths: Sequence[WordPath], lang: Lang, hmms: Hmms) -> Fst:
    """HCL, to compose with a grammar while decoding. Raises GraphError."""
    lexicon, disambig = disambiguated_lexicon(skeleton, paths, lang)
    return compile_hclg(determinize_fst(lexicon), disambig, hmms)


class TranscriptGraphs:
    """As compile-train-graphs: the graph of a transcript, with every pronunciation and optional silence.

    Without word labels, pronunciations share their beginnings and ends, and many make a far smaller graph.
    """

    def __init__(self, lexicon: Fst, disambig: Collection[int], hmms: Hmms, with_words: bool = True) -> None:
        arcs = lexicon.arcs.copy()
        arcs["ilabel"][np.isin(arcs["ilabel"], list(disambig))] = 0
        self._lexicon = to_kaldifst(
            Fst(lexicon.start, lexicon.first, arcs, lexicon.final).sorted_by("olabel")
        )
        self._hmms = hmms
        self._with_words = with_words

    def __call__(self, words: Sequence[int]) -> Fst | None:
        """The graph of these words, or None if the lexicon lacks one."""
        sentence = kaldifst.StdVectorFst()
        sentence.start = state = sentence.add_state()
        for word in words:
            olabel = word if self._with_words else 0
            sentence.add_arc(state, kaldifst.StdArc(word, olabel, 0.0, sentence.add_state()))
            state += 1
        sentence.set_final(state, 0.0)
        phones = kaldifst.compose(self._lexicon, sentence)
        if not phones.num_states:
            return None
        if not self._with_words:
            kaldifst.determinize_star(phones)
            kaldifst.minimize_encoded(phones)
        graph = self._hmms.expand(*self._hmms.in_context(phones, ()))
        return add_self_loops(graph, self._hmms.transitions, self._hmms.self_loop_scale)


def transcript_graphs(lang: Lang, hmms: Hmms) -> Callable[[Sequence[int]], Fst | None]:
    """The ``TranscriptGraphs`` of a lang dir."""
    if lang.has_lexicon_fst:
        return TranscriptGraphs(lang.lexicon_fst, lang.disambig, hmms)

    def of_own_words(words: Sequence[int]) -> Fst | None:
        skeleton, paths = usual_lexicon(lang, lang.lexicon_table.rows_of(words))
        lexicon = skeleton.build(paths, [0] * len(paths), sorted(lang.disambig))
        return TranscriptGraphs(lexicon, lang.disambig, hmms)(words)

    return of_own_words


class TranscriptPaths:
    """Finds the paths of an HCLG whose words are a given transcript, at the same costs."""

    def __init__(self, graph: Fst) -> None:
        self._by_word = to_kaldifst(graph.sorted_by("olabel"))

    def __call__(self, words: Sequence[int]) -> Fst | None:
        """Those paths, or None if there are none. A word outside the lexicon has a negative id."""
        if min(words, default=0) < 0:
            return None
        part = kaldifst.compose(self._by_word, kaldifst.make_linear_acceptor(list(words)))
        return from_kaldifst(part) if part.num_states else None


def word_graph(
    lang: Lang, hmms: Hmms, self_loop_scale: float | None = None, max_growth: float = MAX_GROWTH
) -> Fst:
    """The HCLG of a lang dir."""
    if lang.has_nonterminals:
        raise bad_file(lang.path, "has nonterminal symbols", "Make a grammar graph with utils/mkgraph.sh")
    try:
        lg = compile_lg(lang.disambiguated_lexicon_fst, lang.grammar, max_growth)
        return compile_hclg(lg, lang.disambig, hmms, self_loop_scale, max_growth)
    except GraphError as error:
        fix = "Give homophones and back-off arcs disambiguation symbols; utils/validate_lang.pl checks"
        raise bad_file(lang.path, f"L_disambig.fst and G.fst make no graph: {error}", fix) from None
