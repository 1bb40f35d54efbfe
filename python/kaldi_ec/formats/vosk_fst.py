"""Reads the FSTs of a Vosk model, which may also be of OpenFst's types ``olabel_lookahead`` and ``ngram``."""

import re

import numpy as np
import scipy  # its csgraph, in version 1.11, misreads a csr_array

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import ARC, CutShortError, Fst, checked, parse_body, parse_header
from kaldi_ec.formats.text import MAX_SYMBOL_ID, read_bytes

_MAX_HISTORY = 20


class _ArrayReader:
    def __init__(self, data: bytes, position: int) -> None:
        self._data = data
        self._position = position

    def take(self, dtype: str, count: int) -> np.ndarray:
        size = count * np.dtype(dtype).itemsize
        if not 0 <= size <= len(self._data) - self._position:
            raise CutShortError
        self._position += size
        return np.frombuffer(self._data, dtype, count, self._position - size)

    def ones(self, bits: int, expected: int) -> np.ndarray:
        """The positions of the ones in the next ``bits`` bits. There must be ``expected`` of them."""
        found = np.flatnonzero(
            np.unpackbits(self.take("u1", -(-bits // 64) * 8), count=bits, bitorder="little")
        )
        if len(found) != expected:
            raise CutShortError
        return found


def _next_states(parent: np.ndarray, label: np.ndarray, src: np.ndarray, word: np.ndarray) -> np.ndarray:
    """The destination of each arc: the longest history in the tree that ends with its source and its word.

    ``parent`` and ``label`` describe the tree of histories, and ``src`` and ``word`` the arcs. All arcs
    descend from the root together, first by their own word and then by their source's, latest first.
    """
    levels = [np.arange(len(parent))]
    while levels[-1].any():
        if len(levels) > _MAX_HISTORY:
            raise ValueError("its histories are corrupt")
        levels.append(parent[levels[-1]])
    ancestors = np.array(levels, np.int32)  # [steps up, state]
    depth = np.count_nonzero(ancestors, axis=0)
    keys = (parent << 32 | label)[1:]  # sorted, since states are numbered breadth first
    dst = np.zeros(len(src), np.int64)
    active = np.arange(len(src))
    for level in range(1, len(levels)):
        wanted = dst[active] << 32 | word
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        has_child = keys[at] == wanted
        active = active[has_child]
        dst[active] = at[has_child] + 1
        active = active[depth[src[active]] >= level]
        word = label[ancestors[depth[src[active]] - level, src[active]]]
    return dst


def _are_sorted(state: np.ndarray, label: np.ndarray) -> bool:
    """Whether each state's labels are in rising order. OpenFst finds them by binary search."""
    return bool((label >= 0).all() and (np.diff(state << 32 | label) > 0).all())


def _ngram_body(data: bytes, position: int) -> Fst:
    """Expands an NGramFst (Sorensen and Allauzen, 2011) into plain arcs.

    Its states form a tree of histories, latest word first, so each backs off to its parent. One bitmap has
    each state's number of children in unary code, and another its number of word arcs (its "futures").
    """
    arrays = _ArrayReader(data, position)
    states, futures, finals = arrays.take("<i8", 3).tolist()
    if states < 2 or futures < 0:
        raise ValueError("it is empty")
    parent = np.maximum(arrays.ones(2 * states + 1, states) - np.arange(states) - 1, 0)
    src = arrays.ones(futures + states + 1, futures) - np.arange(futures) - 1
    final_states = arrays.ones(states, finals)
    label = arrays.take("<i4", states + 1)[:-1]
    word = arrays.take("<i4", futures)
    if parent[-1] >= states - 1 or not 0 <= src.min(initial=0) <= src.max(initial=0) < states:
        raise CutShortError
    # In a history, label 0 is the start of the sentence.
    if not (word.all() and _are_sorted(src, word) and _are_sorted(parent[2:], label[2:])):
        raise CutShortError
    arcs = np.zeros(states - 1 + futures, ARC)
    final = np.full(states, np.inf, np.float32)
    back_offs = arcs[: states - 1]
    word_arcs = arcs[states - 1 :]
    back_offs["dst"] = parent[1:]
    back_offs["weight"] = arrays.take("<f4", states + 1)[1:-1]
    final[final_states] = arrays.take("<f4", finals)
    word_arcs["ilabel"] = word_arcs["olabel"] = word
    word_arcs["weight"] = arrays.take("<f4", futures)
    word_arcs["dst"] = _next_states(parent, label, src, word)
    return checked(Fst.from_arrays(1, np.r_[np.arange(1, states), src], arcs, final))


def _are_words(symbols: dict[int, str]) -> bool:
    has_ids = all(0 <= index <= MAX_SYMBOL_ID for index in symbols)
    return has_ids and all(symbols.values()) and not re.search("[\0- ]", "".join(symbols.values()))


def _has_idle_cycle(fst: Fst) -> bool:
    """Whether a path can go round without reading or writing anything, as where a block is all zeros."""
    is_idle = (fst.arcs["ilabel"] == 0) & (fst.arcs["olabel"] == 0)
    src = fst.src[is_idle]
    dst = fst.arcs["dst"][is_idle]
    idle = scipy.sparse.csr_matrix((np.ones(len(src), bool), (src, dst)), (fst.num_states, fst.num_states))
    num_components = scipy.sparse.csgraph.connected_components(idle, connection="strong", return_labels=False)
    return bool((src == dst).any() or num_components < fst.num_states)


def read_vosk_fst(path: PathLike) -> tuple[Fst, dict[int, str]]:
    """The FST, and its output symbols by id, which are empty if the file has none."""
    data = read_bytes(path)
    try:
        header = parse_header(data)
        if header.fst_type.endswith("_lookahead"):
            # A magic number and a plain FST follow. The lookahead tables after that are not needed.
            header = parse_header(data, header.end + 4)
        if not _are_words(header.output_symbols):
            raise ValueError("its words are corrupt")
        is_ngram = (header.fst_type, header.arc_type) == ("ngram", "standard")
        fst = _ngram_body(data, header.end) if is_ngram else parse_body(data, header)
        if _has_idle_cycle(fst):
            raise ValueError("it has a cycle of epsilons")
        return fst, header.output_symbols
    except ValueError as error:
        problem = f"not a usable FST: {str(error) or 'it is cut short or corrupt'}"
        raise bad_file(path, problem, "Copy or unpack the model again") from None
