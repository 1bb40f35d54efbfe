"""The ``make-graph`` stage: a graph dir as utils/mkgraph.sh makes it."""

import shutil
from pathlib import Path

from kaldi_ec.data.bigram_source import read_phone_bigram
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.fst import write_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import require_dir, write_rows
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.graph.hclg import compile_hclg, word_graph
from kaldi_ec.graph.optimize import MAX_GROWTH, GraphError
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.model_dir import read_hmms

_PHONE_LISTS = ("disambig.*", "optional_silence.*", "silence.*")
_WORD_LISTS = ("word_boundary.*", "align_lexicon.*")


def make_graph(
    lang: PathLike,
    am: PathLike,
    graph: PathLike,
    *,
    phone_bigram: PathLike | None = None,
    bigram_scale: float | None = None,
    self_loop_scale: float | None = None,
    max_growth: float = MAX_GROWTH,
) -> None:
    """Compile ``HCLG.fst``, as ``utils/mkgraph.sh`` does.

    Args:
        lang: A lang dir with a ``G.fst``.
        am: A model dir of any kind, with ``tree`` and ``final.mdl``.
        graph: The graph dir to write.
        phone_bigram: An alignment dir or a data dir. The graph then recognises phones, with a bigram from it.
        bigram_scale: Scales that bigram's costs. By default 0.3 for a chain model, and otherwise 1.
        self_loop_scale: As in ``mkgraph.sh``. By default 1 for a chain model, and otherwise 0.1.
        max_growth: Give up a determinization that grows to this many times its input.
    """
    if not 0 < max_growth <= 1e6 or not 0 <= (self_loop_scale or 0) <= 1e6:
        raise KaldiEcError("--max-growth must be above 0, and --self-loop-scale at least 0.")
    language = Lang(lang)
    am = require_dir(model_folder(am), "a Kaldi model dir, such as exp/tri3")
    transitions = read_transition_model(am / "final.mdl")
    language.check_model(transitions, am / "final.mdl")
    hmms = read_hmms(am, transitions)
    with output_dir(
        graph,
        "make_graph",
        [lang, am, phone_bigram],
        ["HCLG.fst", "num_pdfs", "phones.txt", "words.txt", "phones"],
    ) as out:
        if phone_bigram is None:
            hclg = word_graph(language, hmms, self_loop_scale, max_growth)
        else:
            bigram = read_phone_bigram(phone_bigram, language, transitions, bigram_scale)
            try:
                hclg = compile_hclg(bigram, (), hmms, self_loop_scale, max_growth)
            except GraphError as error:
                raise bad_file(phone_bigram, f"makes no graph: {error}", "Raise the limit") from None
        write_fst(out / "HCLG.fst", hclg)
        write_rows(out / "num_pdfs", [[transitions.num_pdfs]])
        _copy_tables(language, out, has_words=phone_bigram is None)


def _copy_tables(lang: Lang, out: Path, has_words: bool) -> None:
    shutil.copyfile(lang.file("phones.txt"), out / "phones.txt")
    shutil.copyfile(lang.file("words.txt" if has_words else "phones.txt"), out / "words.txt")
    (out / "phones").mkdir()
    for pattern in (_PHONE_LISTS + _WORD_LISTS) if has_words else _PHONE_LISTS:
        for path in (lang.path / "phones").glob(pattern):
            shutil.copyfile(path, out / "phones" / path.name)
