"""Makes a model dir and a lang dir from a Vosk model, and recovers what its files lack."""

import logging
import shutil
from collections.abc import Mapping, Sequence
from itertools import count, product
from pathlib import Path
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.fst import Fst, write_fst
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.formats.marks import without_position
from kaldi_ec.formats.text import read_symbols, write_rows
from kaldi_ec.formats.transitions import TransitionModel, read_transition_model
from kaldi_ec.formats.tree import read_tree, write_biphone_tree
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.graph.recovery import recover_contexts, recover_lexicon
from kaldi_ec.graph.word_use import word_use
from kaldi_ec.models.lang_files import write_new_lexicon, write_symbols
from kaldi_ec.models.nnet_dir import (
    EXTRACTOR_FILES,
    GLOBAL_STATS,
    IVECTOR_DIR,
    IVECTOR_OPTIONS,
    STREAMING,
)
from kaldi_ec.models.vosk.folder import BOUNDARIES, WHOLE, VoskDir
from kaldi_ec.models.vosk.graphs import VoskGraphs

log = logging.getLogger(__name__)

_NOT_WORDS = ("<eps>", "#0", "<s>", "</s>")


class _Phones(NamedTuple):
    boundaries: dict[int, str]
    names: dict[int, str]
    silence: list[int]
    pause: int


def write_outline(source: VoskDir, graphs: VoskGraphs, out: Path) -> _Phones:
    """Into ``out/am`` and ``out/lang``: enough to decode with ``graphs``, so no lexicon, grammar or tree."""
    if pitch := source.find("conf/pitch.conf"):
        raise bad_file(pitch, "the model needs pitch features, which kaldi-ec lacks", "Give another model")
    model, boundaries = read_transition_model(source.file("am/final.mdl")), source.boundaries()
    if boundaries.keys() != model.topology.keys() or "nonword" not in boundaries.values():
        raise bad_file(
            source.file("graph/phones/word_boundary.int"), "does not fit the model's phones", WHOLE
        )
    names, tids = _phone_names(source, boundaries), graphs.phones_to_words.arcs["ilabel"]
    used = set(model.phone[np.flatnonzero(np.bincount(tids[tids <= model.num_ids]))].tolist())
    nonwords = [phone for phone, kind in sorted(boundaries.items()) if kind == "nonword"]
    quiet = {names[phone] for phone in nonwords}
    silence = [phone for phone in sorted(boundaries) if without_position(names[phone]) in quiet]
    pause = next((phone for phone in nonwords if phone in used), nonwords[0])
    _write_am(out / "am", source)
    write_symbols(out / "lang", _word_ids(graphs), names, silence, pause)
    if source.find("rescore/G.carpa"):
        log.warning("Vosk rescores with %s, which kaldi-ec does not", source.path / "rescore")
    return _Phones(boundaries, names, silence, pause)


def write_imported(source: VoskDir, out: Path) -> None:
    """The whole of both."""
    phones = write_outline(source, graphs := _in_word_ids(VoskGraphs.of(source)), out)
    if old := graphs.grammar is None and source.find("rescore/G.fst"):
        graphs = graphs._replace(grammar=read_vosk_fst(old)[0])
    model = read_transition_model(source.file("am/final.mdl"))
    real = {index for index, word in graphs.words.items() if index and word not in _NOT_WORDS}
    try:
        lexicon = recover_lexicon(graphs.phones_to_words, model, phones.boundaries, real)
    except GraphError as error:
        raise bad_file(graphs.path, f"does not fit the model: {error}", WHOLE) from None
    if not (spoken := {each.word for each in lexicon}):
        raise bad_file(graphs.path, "does not fit the model: it spells no word", WHOLE)
    warn_count(log, {graphs.words[word] for word in real - spoken}, "words are not in the graph")
    _write_tree(out / "am", source, graphs, model, phones.names)
    _write_lang(out / "lang", graphs, phones, lexicon)
    shutil.copyfile(out / "lang/phones.txt", out / "am/phones.txt")
    log.info("%s has %d pronunciations of %d words", source.path, len(lexicon), len(spoken))


def _in_word_ids(graphs: VoskGraphs) -> VoskGraphs:
    """With the words' own ids in HCL, if only the grammar's inputs were relabelled."""
    if graphs.grammar is not None:
        before, after = (graphs.grammar.arcs[side] for side in ("ilabel", "olabel"))
        if (before != after)[is_word := after > 0].any():
            known, at = np.unique(before[is_word], return_index=True)
            labels, unknown = graphs.phones_to_words.arcs["olabel"], max(graphs.words) + 1
            place = np.minimum(np.searchsorted(known, labels), len(known) - 1)
            labels[:] = np.where(known[place] == labels, after[is_word][at][place], unknown * (labels > 0))
    return graphs


def _word_ids(graphs: VoskGraphs) -> dict[str, int]:
    real = {word: index for index, word in sorted(graphs.words.items()) if word not in _NOT_WORDS}
    return {"<eps>": 0} | real | {"#0": graphs.back_off}


def _fits(name: str, kind: str) -> bool:
    return not name.startswith(("#", "<eps>")) and name == without_position(name) + BOUNDARIES[kind]


def _phone_names(source: VoskDir, boundaries: Mapping[int, str]) -> dict[int, str]:
    """The model's own; or made up, without digits, which would be taken for stress."""
    if path := source.find("graph/phones.txt") or source.find("am/phones.txt"):
        table = {index: name for name, index in read_symbols(path).items() if index in boundaries}
        if table.keys() == boundaries.keys() and all(
            _fits(table[at], kind) for at, kind in boundaries.items()
        ):
            return {0: "<eps>"} | table
        log.warning("%s is not of this model's phones, and is passed over, as Vosk does", path)
    letters = ("".join(each) for size in count(2) for each in product(ascii_uppercase, repeat=size))
    noises, names, name, taken = iter(("SIL", "SPN", "NSN", "LAU")), {0: "<eps>"}, "", set(BOUNDARIES)
    for phone, kind in sorted(boundaries.items()):
        if kind == "nonword" or kind in taken:  # a phone's forms follow each other
            name, taken = (next(noises, "") if kind == "nonword" else "") or f"p{next(letters)}", set()
        taken.add(kind)
        names[phone] = name + BOUNDARIES[kind]
    log.info("Without a phones.txt, the phones get made-up names")
    return names


def _write_am(out: Path, source: VoskDir) -> None:
    config = source.find("conf/mfcc.conf") or source.find("conf/fbank.conf") or source.file("conf/mfcc.conf")
    files = {name: source.find(f"am/{name}") for name in ("final.mdl", "tree", GLOBAL_STATS)} | {
        config.name: config
    }
    files |= {path: source.find(path) for path in (f"{IVECTOR_DIR}/{name}" for name in EXTRACTOR_FILES)}
    for name, path in files.items():
        if path is not None:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, out / name)
    write_rows(out / "frame_subsampling_factor", [[source.subsampling]])
    for name in (STREAMING, *["online_cmvn", "cmvn_opts"] * (out / GLOBAL_STATS).exists()):
        (out / name).touch()
    if (out / IVECTOR_DIR).exists():  # Vosk reads no such file
        write_rows(out / IVECTOR_DIR / IVECTOR_OPTIONS, [["--max-count=100"]])
        (out / IVECTOR_DIR / "online_cmvn_iextractor").unlink(missing_ok=True)


def _write_tree(
    out: Path, source: VoskDir, graphs: VoskGraphs, model: TransitionModel, names: Mapping[int, str]
) -> None:
    if not (out / "tree").exists():
        try:
            write_biphone_tree(
                out / "tree", recover_contexts(graphs.phones_to_words, model, names), model.num_pdfs
            )
        except GraphError as error:
            fix = "Get the model's tree from its maker, and put it beside final.mdl"
            raise bad_file(graphs.path, f"does not show the phones' contexts: {error}", fix) from None
    elif read_tree(tree := source.file("am/tree")).num_pdfs != model.num_pdfs:
        raise bad_file(tree, "does not fit the model beside it", WHOLE)


def _grammar(graphs: VoskGraphs, back_off: int, spoken: Sequence[int]) -> Fst:
    """With the back-off symbol that makes it determinizable, and only words that can be said."""
    if (grammar := graphs.grammar) is None:
        log.info("The model has no grammar but its HCLG, so its G.fst is a unigram from that")
        shares = word_use(graphs.phones_to_words, max(spoken) + 1).share
        return Fst.from_arcs(
            [(0, 0, word, word, -np.log(max(shares[word], 1e-9))) for word in spoken], {0: 0.0}
        )
    arcs = grammar.arcs.copy()
    arcs["olabel"][arcs["olabel"] == back_off] = 0
    arcs["ilabel"] = np.where(arcs["olabel"] > 0, arcs["olabel"], back_off)
    kept = np.isin(arcs["olabel"], [0, *spoken])
    return Fst.from_arrays(grammar.start, grammar.src[kept], arcs[kept], grammar.final).sorted_by("ilabel")


def _write_lang(out: Path, graphs: VoskGraphs, phones: _Phones, lexicon: Sequence[Pronunciation]) -> None:
    boundaries, names, silence, pause = phones
    noises = [
        graphs.words[each.word]
        for each in lexicon
        if {*each.phones} <= {*silence} and without_position(names[each.phones[0]]) != names[pause]
    ]
    unknown = next((word for word in noises if "UNK" in word.upper()), noises[0] if noises else None)
    write_new_lexicon(out, lexicon, _word_ids(graphs), names, pause, unknown)
    write_rows(out / "phones/word_boundary.int", sorted(boundaries.items()))
    write_rows(out / "phones/word_boundary.txt", ((names[p], kind) for p, kind in sorted(boundaries.items())))
    write_fst(out / "G.fst", _grammar(graphs, graphs.back_off, sorted({each.word for each in lexicon})))
