"""Makes a model dir and a lang dir from a Vosk model, and recovers what its files lack."""

import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.fst import Fst, write_fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.marks import EXAMPLE_NAME, without_position
from kaldi_ec.formats.text import write_rows
from kaldi_ec.formats.transitions import TransitionModel, read_transition_model
from kaldi_ec.formats.tree import read_tree, write_biphone_tree
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.graph.recovery import recover_contexts, recover_lexicon
from kaldi_ec.graph.word_edges import one_word_lexicon
from kaldi_ec.graph.word_use import word_use
from kaldi_ec.models.lang_files import write_new_lexicon, write_symbols
from kaldi_ec.models.layout import EXTRACTOR_FILES, GLOBAL_STATS, IVECTOR_DIR, IVECTOR_OPTIONS, PERSONALIZED
from kaldi_ec.models.nnet_dir import STREAMING
from kaldi_ec.models.phone_names import readable_names
from kaldi_ec.models.vosk.folder import COPY_AGAIN, VoskDir
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.models.vosk.phones import VoskPhones

log = logging.getLogger(__name__)

_NOT_WORDS = ("<eps>", "#0", "<s>", "</s>")


class Recovered(NamedTuple):
    """What a Vosk model's graphs imply."""

    word_ids: dict[str, int]
    phones: VoskPhones
    lexicon: list[Pronunciation]
    grammar: Callable[[], Fst]
    oov: str | None  # a word that is pronounced as noise


def write_outline(source: VoskDir, graphs: VoskGraphs, out: Path) -> None:
    """Write just enough of ``out/am`` and ``out/lang`` to decode with the model's own ``graphs``.

    It is quick because it recovers no lexicon, grammar or tree. So phones may be left with placeholders.
    """
    phones = VoskPhones.of(source, graphs.phones_to_words, read_transitions(source))
    write_am(out / "am", source)
    write_symbols(out / "lang", word_ids(graphs), phones.names, phones.silence, phones.optional_silence)


def recovered(source: VoskDir, am: Path, names_from: Lang | None = None) -> Recovered:
    """Also writes the tree into ``am``, if the model has none.

    Args:
        names_from: An earlier import of this model. If the model has no phone names, they are taken from
            there, so that what was learned with it fits. It is ignored if it has other phones.
    """
    graphs = _in_word_ids(VoskGraphs.of(source))
    model = read_transitions(source)
    phones = VoskPhones.of(source, graphs.phones_to_words, model)
    if graphs.grammar is None and (path := source.find("rescore/G.fst")):
        graphs = graphs._replace(grammar=read_vosk_fst(path)[0])
    lexicon = _recover_lexicon(graphs, model, phones)
    _write_tree(am, source, graphs, model, phones.names)
    spoken = sorted({each.word for each in lexicon})
    grammar = cache(partial(_grammar, graphs, spoken))
    if phones.has_placeholders:
        as_before = phones.named_as(names_from.phones) if names_from else None
        phones = as_before or phones._replace(names=_infer_names(phones, lexicon, graphs.words, grammar))
    log.info("%s has %d pronunciations of %d words", source.path, len(lexicon), len(spoken))
    return Recovered(word_ids(graphs), phones, lexicon, grammar, _oov(graphs.words, phones, lexicon))


def write_imported(source: VoskDir, out: Path, names_from: Lang | None = None) -> None:
    """Write a whole model dir and lang dir, as ``out/am`` and ``out/lang``. See ``recovered``."""
    (out / "am").mkdir(parents=True, exist_ok=True)
    ids, phones, lexicon, grammar, oov = recovered(source, out / "am", names_from)
    write_am(out / "am", source)
    lang = out / "lang"
    write_symbols(lang, ids, phones.names, phones.silence, phones.optional_silence)
    write_new_lexicon(lang, lexicon, ids, phones.names, phones.optional_silence, oov)
    _write_boundaries(lang, phones)
    write_fst(lang / "G.fst", grammar())
    shutil.copyfile(lang / "phones.txt", out / "am/phones.txt")


def write_phones(out: Path, phones: VoskPhones, oov: str | None = None) -> None:
    """The files of a lang dir that do not grow with the lexicon."""
    write_symbols(out, None, phones.names, phones.silence, phones.optional_silence)
    top = max(phones.names)
    names = phones.names | {top + 1: "#0", top + 2: "#1"}
    write_rows(out / "phones.txt", ((name, phone) for phone, name in sorted(names.items())))
    _write_boundaries(out, phones)
    if oov is not None:
        write_rows(out / "oov.txt", [[oov]])


def read_transitions(source: VoskDir) -> TransitionModel:
    if pitch := source.find("conf/pitch.conf"):
        raise bad_file(pitch, "the model needs pitch features, which kaldi-ec lacks", "Give another model")
    return read_transition_model(source.file("am/final.mdl"))


def _infer_names(
    phones: VoskPhones, lexicon: Sequence[Pronunciation], words: Mapping[int, str], grammar: Callable[[], Fst]
) -> dict[int, str]:
    names = readable_names(
        phones.names, phones.silence, lexicon, words, lambda: word_use(grammar(), max(words) + 1).share
    )
    speech = {without_position(names[phone]) for phone in names.keys() - {0, *phones.silence}}
    log.info(
        "The model has no phones.txt. Its lexicon gives ARPAbet names to %d of %d phones",
        sum(not EXAMPLE_NAME.fullmatch(name) for name in speech),
        len(speech),
    )
    if any(map(EXAMPLE_NAME.fullmatch, speech)):
        log.info("The rest are named by example: WORD[2] is the second sound of WORD")
    return names


def _recover_lexicon(graphs: VoskGraphs, model: TransitionModel, phones: VoskPhones) -> list[Pronunciation]:
    listed = {index for index, word in graphs.words.items() if index and word not in _NOT_WORDS}
    try:
        if phones.tags:
            lexicon = recover_lexicon(graphs.phones_to_words, model, phones.boundaries, listed)
        else:
            lexicon = one_word_lexicon(graphs.phones_to_words, model, phones.optional_silence, listed)
    except GraphError as error:
        raise bad_file(graphs.path, f"does not fit the model: {error}", COPY_AGAIN) from None
    if not lexicon:
        raise bad_file(graphs.path, "does not fit the model: it spells no word", COPY_AGAIN)
    missing = listed - {each.word for each in lexicon}
    warn_count(log, {graphs.words[word] for word in missing}, "words are not in the graph")
    return lexicon


def _in_word_ids(graphs: VoskGraphs) -> VoskGraphs:
    """Put word ids back on the outputs of HCL, in place.

    ``mkgraph_lookahead.sh`` relabels them and the grammar's inputs. The grammar's outputs may still be
    word ids, and then its arcs give the mapping. A label that it lacks gets an id that no word has.
    """
    if graphs.grammar is None:
        return graphs
    word_arcs = graphs.grammar.arcs[graphs.grammar.arcs["olabel"] > 0]
    if (word_arcs["ilabel"] != word_arcs["olabel"]).any():
        known, first_arc = np.unique(word_arcs["ilabel"], return_index=True)
        word_of = word_arcs["olabel"][first_arc]
        labels = graphs.phones_to_words.arcs["olabel"]
        index = np.minimum(np.searchsorted(known, labels), len(known) - 1)
        no_word = np.where(labels > 0, max(graphs.words) + 1, 0)
        labels[:] = np.where(known[index] == labels, word_of[index], no_word)
    return graphs


def word_ids(graphs: VoskGraphs) -> dict[str, int]:
    real = {word: index for index, word in sorted(graphs.words.items()) if word not in _NOT_WORDS}
    return {"<eps>": 0} | real | {"#0": graphs.back_off}


def write_am(out: Path, source: VoskDir, as_links: bool = False) -> None:
    """The model dir, but for a tree that has to be recovered."""
    config = source.feature_config
    files = {name: source.find(f"am/{name}") for name in ("final.mdl", "tree", GLOBAL_STATS, PERSONALIZED)}
    files[config.name] = config
    files |= {path: source.find(path) for path in (f"{IVECTOR_DIR}/{name}" for name in EXTRACTOR_FILES)}
    for name, path in files.items():
        if path is not None:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            if as_links:
                (out / name).symlink_to(path.absolute())
            else:
                shutil.copyfile(path, out / name)
    write_rows(out / "frame_subsampling_factor", [[source.subsampling]])
    (out / STREAMING).touch()
    if (out / GLOBAL_STATS).exists():
        (out / "online_cmvn").touch()
        (out / "cmvn_opts").touch()
    if (out / IVECTOR_DIR).exists():  # Vosk's i-vector options are fixed in its code
        (out / IVECTOR_DIR / IVECTOR_OPTIONS).unlink(missing_ok=True)  # it may be a link to the model's own
        write_rows(out / IVECTOR_DIR / IVECTOR_OPTIONS, [["--max-count=100"]])
        (out / IVECTOR_DIR / "online_cmvn_iextractor").unlink(missing_ok=True)


def _write_tree(
    out: Path, source: VoskDir, graphs: VoskGraphs, model: TransitionModel, names: Mapping[int, str]
) -> None:
    """Recover a left-biphone tree from the graph, or check the tree that the model came with."""
    if not source.find("am/tree"):
        try:
            contexts = recover_contexts(graphs.phones_to_words, model, names)
            write_biphone_tree(out / "tree", contexts, model.num_pdfs)
        except GraphError as error:
            fix = "Get the model's tree from its maker, and put it beside final.mdl"
            raise bad_file(graphs.path, f"does not show the phones' contexts: {error}", fix) from None
    elif read_tree(tree := source.file("am/tree")).num_pdfs != model.num_pdfs:
        raise bad_file(tree, "does not fit the model beside it", COPY_AGAIN)


def _grammar(graphs: VoskGraphs, spoken: Sequence[int]) -> Fst:
    """A Kaldi ``G.fst``: with ``#0`` on the inputs of back-off arcs, and only the words ``spoken``."""
    if (grammar := graphs.grammar) is None:
        log.info("The model has no grammar but its HCLG, so its G.fst is a unigram from that")
        shares = word_use(graphs.phones_to_words, max(spoken) + 1).share
        return Fst.from_arcs(
            [(0, 0, word, word, -np.log(max(shares[word], 1e-9))) for word in spoken], {0: 0.0}
        )
    back_off = graphs.back_off
    arcs = grammar.arcs.copy()
    arcs["olabel"][arcs["olabel"] == back_off] = 0
    arcs["ilabel"] = np.where(arcs["olabel"] > 0, arcs["olabel"], back_off)
    kept = np.isin(arcs["olabel"], [0, *spoken])
    return Fst.from_arrays(grammar.start, grammar.src[kept], arcs[kept], grammar.final).sorted_by("ilabel")


def _oov(words: Mapping[int, str], phones: VoskPhones, lexicon: Sequence[Pronunciation]) -> str | None:
    names = phones.names
    silence = set(phones.silence)
    noises = [
        words[each.word]
        for each in lexicon
        if silence.issuperset(each.phones)
        and without_position(names[each.phones[0]]) != names[phones.optional_silence]
    ]
    return next((word for word in noises if "UNK" in word.upper()), noises[0] if noises else None)


def _write_boundaries(out: Path, phones: VoskPhones) -> None:
    if boundaries := phones.boundaries.items():
        write_rows(out / "phones/word_boundary.int", boundaries)
        write_rows(
            out / "phones/word_boundary.txt", ((phones.names[phone], kind) for phone, kind in boundaries)
        )
