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
    """Whether transitions within a phone lead on to the HMM state that the model says."""
    tid, dst = graph.arcs["ilabel"], graph.arcs["dst"]
    moves = (tid > 0) & ~model.is_self_loop[tid]
    next_tid = np.zeros(graph.num_states, np.int32)
    next_tid[graph.src[moves]] = tid[moves]
    inside = moves & ~model.is_final[tid] & (next_tid[dst] > 0)
    before, after = tid[inside], next_tid[dst[inside]]
    wrong = (model.phone[before] != model.phone[after]) | (
        model.target_state[before] != model.hmm_state[after]
    )
    return bool(wrong.sum() <= 0.02 * len(wrong))


def read_graph(path: PathLike, am: ModelDir) -> tuple[Fst, dict[int, str]]:
    """The HCLG and the words of a graph dir, if they fit the model."""
    path, model = Path(path), am.acoustic
    fix = "Give a graph dir, as kaldi-ec make-graph or utils/mkgraph.sh writes it"
    file = path if path.is_file() else require_file(path / "HCLG.fst", fix)
    graph, folder = read_fst(file), file.parent
    words = {index: word for word, index in read_symbols(require_file(folder / "words.txt", fix)).items()}

    def misfit(detail: str) -> KaldiEcError:
        return bad_file(file, f"does not fit {am.file}: {detail}", _REMAKE)

    if (folder / "num_pdfs").exists():
        stated = read_text(folder / "num_pdfs").strip()
        if stated != str(model.num_pdfs):
            raise misfit(f"it was made for {stated[:20]} pdfs, and the model has {model.num_pdfs}")
    if (highest := graph.arcs["ilabel"].max(initial=0)) > model.transitions.num_ids:
        raise misfit(f"it has transition-ids up to {highest}, and the model has {model.transitions.num_ids}")
    if not highest or not _follows_topology(graph, model.transitions):
        raise misfit("its labels are not that model's transition-ids")
    if (folder / "phones.txt").exists() and (am.path / "phones.txt").exists():
        theirs = read_symbols(folder / "phones.txt")
        for name, index in read_symbols(am.path / "phones.txt").items():
            if index in model.transitions.topology and theirs.get(name) != index:
                raise misfit(f"their phones.txt differ on {name}")
    if unknown := set(np.unique(graph.arcs["olabel"]).tolist()) - words.keys() - {0}:
        raise bad_file(file, f"word {min(unknown)} is not in {folder / 'words.txt'}", _REMAKE)
    if has_epsilon_cycle(graph):
        raise bad_file(
            file, "has a cycle that takes no time", "Give every word a phone, and make the graph again"
        )
    return graph, words
