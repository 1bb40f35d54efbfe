"""A graph dir, checked against the model that is to search it."""

from pathlib import Path

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.fst import Fst, read_fst
from kaldi_ec.formats.text import read_symbols, read_text, require_file
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.search.viterbi import has_epsilon_cycle

_REMAKE = "Make the graph again for this model, with kaldi-ec make-graph or utils/mkgraph.sh"


def _follows_topology(graph: Fst, model: TransitionModel) -> bool:
    """Whether the graph's input labels behave as transition-ids of ``model``.

    A transition inside a phone must be followed by one that leaves the HMM state it led to. A graph made for
    another model fails this, even if its labels are all in range.
    """
    tid = graph.arcs["ilabel"]
    dst = graph.arcs["dst"]
    is_forward = (tid > 0) & ~model.is_self_loop[tid]
    next_tid = np.zeros(graph.num_states, np.int32)
    next_tid[graph.src[is_forward]] = tid[is_forward]
    inside = is_forward & ~model.is_final[tid] & (next_tid[dst] > 0)
    before = tid[inside]
    after = next_tid[dst[inside]]
    other_phone = model.phone[before] != model.phone[after]
    other_state = model.target_state[before] != model.hmm_state[after]
    wrong = other_phone | other_state
    return bool(wrong.sum() <= 0.02 * len(wrong))


def read_graph(path: PathLike, am: ModelDir) -> tuple[Fst, dict[int, str]]:
    """The HCLG and the words of a graph dir, if they fit the model."""
    path = Path(path)
    model = am.acoustic
    fix = "Give a graph dir, as kaldi-ec make-graph or utils/mkgraph.sh writes it"
    file = path if path.is_file() else require_file(path / "HCLG.fst", fix)
    graph = read_fst(file)
    folder = file.parent
    words = {index: word for word, index in read_symbols(require_file(folder / "words.txt", fix)).items()}

    def mismatch(detail: str) -> KaldiEcError:
        return bad_file(file, f"does not fit {am.file}: {detail}", _REMAKE)

    if (folder / "num_pdfs").exists():
        stated = read_text(folder / "num_pdfs").strip()
        if stated != str(model.num_pdfs):
            raise mismatch(f"it was made for {stated[:20]} pdfs, and the model has {model.num_pdfs}")
    if (highest := graph.arcs["ilabel"].max(initial=0)) > model.transitions.num_ids:
        raise mismatch(
            f"it has transition-ids up to {highest}, and the model has {model.transitions.num_ids}"
        )
    if not highest or not _follows_topology(graph, model.transitions):
        raise mismatch("its labels are not that model's transition-ids")
    if (folder / "phones.txt").exists() and (am.path / "phones.txt").exists():
        graph_phones = read_symbols(folder / "phones.txt")
        for name, index in read_symbols(am.path / "phones.txt").items():
            if index in model.transitions.topology and graph_phones.get(name) != index:
                raise mismatch(f"their phones.txt differ on {name}")
    if unknown := set(np.unique(graph.arcs["olabel"]).tolist()) - words.keys() - {0}:
        raise bad_file(file, f"word {min(unknown)} is not in {folder / 'words.txt'}", _REMAKE)
    if has_epsilon_cycle(graph):
        raise bad_file(
            file, "has a cycle that takes no time", "Give every word a phone, and make the graph again"
        )
    return graph, words
