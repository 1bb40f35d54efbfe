"""The FSTs of a Vosk model: also of the types ``olabel_lookahead`` and ``ngram``, with their words."""

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import ARC, CutShortError, Fst, checked, parse_body, parse_header
from kaldi_ec.formats.text import MAX_SYMBOL_ID, read_bytes

_LONGEST_HISTORY = 20


class _Arrays:
    def __init__(self, data: bytes, position: int) -> None:
        self._data, self._position = data, position

    def take(self, dtype: str, count: int) -> np.ndarray:
        if not 0 <= (size := count * np.dtype(dtype).itemsize) <= len(self._data) - self._position:
            raise CutShortError
        self._position += size
        return np.frombuffer(self._data, dtype, count, self._position - size)

    def ones(self, bits: int, expected: int) -> np.ndarray:
        """Where they are in a bitmap."""
        found = np.flatnonzero(
            np.unpackbits(self.take("u1", -(-bits // 64) * 8), count=bits, bitorder="little")
        )
        if len(found) != expected:
            raise CutShortError
        return found


def _next_states(parent: np.ndarray, label: np.ndarray, src: np.ndarray, word: np.ndarray) -> np.ndarray:
    """The longest history of each arc's word and then its source's words that is a state."""
    lineage = [np.arange(len(parent))]
    while lineage[-1].any():
        if len(lineage) > _LONGEST_HISTORY:
            raise ValueError("its histories are corrupt")
        lineage.append(parent[lineage[-1]])
    ancestors = np.array(lineage, np.int32)
    depth, keys = np.count_nonzero(ancestors, axis=0), (parent << 32 | label)[1:]
    found, going = np.zeros(len(src), np.int64), np.arange(len(src))
    for level in range(1, len(lineage)):
        wanted = found[going] << 32 | word
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        going, at = going[is_there := keys[at] == wanted], at[is_there]
        found[going] = at + 1
        going = going[depth[src[going]] >= level]
        word = label[ancestors[depth[src[going]] - level, src[going]]]
    return found


def _ngram_body(data: bytes, position: int) -> Fst:
    """States are a tree of histories, the latest word first, in unary code (Sorensen and Allauzen, 2011)."""
    arrays = _Arrays(data, position)
    states, futures, finals = arrays.take("<i8", 3).tolist()
    if states < 2 or futures < 0:
        raise ValueError("it is empty")
    parent = np.maximum(arrays.ones(2 * states + 1, states) - np.arange(states) - 1, 0)
    src = arrays.ones(futures + states + 1, futures) - np.arange(futures) - 1
    ends, label, word = (
        arrays.ones(states, finals),
        arrays.take("<i4", states + 1)[:-1],
        arrays.take("<i4", futures),
    )
    if parent[-1] >= states - 1 or not 0 <= src.min(initial=0) <= src.max(initial=0) < states:
        raise CutShortError
    arcs, final = np.zeros(states - 1 + futures, ARC), np.full(states, np.inf, np.float32)
    back_offs, onward = arcs[: states - 1], arcs[states - 1 :]
    back_offs["dst"], back_offs["weight"] = parent[1:], arrays.take("<f4", states + 1)[1:-1]
    final[ends] = arrays.take("<f4", finals)
    onward["ilabel"] = onward["olabel"] = word
    onward["weight"], onward["dst"] = arrays.take("<f4", futures), _next_states(parent, label, src, word)
    return checked(Fst.from_arrays(1, np.r_[np.arange(1, states), src], arcs, final))


def read_vosk_fst(path: PathLike) -> tuple[Fst, dict[int, str]]:
    """Also returns the output symbols, if the file holds them."""
    data = read_bytes(path)
    try:
        if (header := parse_header(data)).fst_type.endswith("_lookahead"):
            # The plain FST is inside, before the tables for speed.
            header = parse_header(data, header.end + 4)
        if not all(0 <= index <= MAX_SYMBOL_ID for index in header.output_symbols):
            raise ValueError("its words are corrupt")
        is_ngram = (header.fst_type, header.arc_type) == ("ngram", "standard")
        return _ngram_body(data, header.end) if is_ngram else parse_body(data, header), header.output_symbols
    except ValueError as error:
        problem = f"not a usable FST: {str(error) or 'it is cut short or corrupt'}"
        raise bad_file(path, problem, "Copy or unpack the model again") from None
