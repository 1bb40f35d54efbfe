"""A graph that takes any phones in any order, each with the pdfs of any context. It needs no tree."""

from collections.abc import Mapping

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.transitions import TransitionModel


def free_phone_loop(model: TransitionModel, names: Mapping[int, str], phone_cost: float) -> Fst:
    """The loop, which reads transition-ids and writes nothing. Phones of one name share their states."""
    states: dict[tuple[str, int], int] = {}
    arcs = {}
    table = np.stack([model.phone, model.hmm_state, model.target_state, model.pdf, model.is_final], axis=1)
    for tid, (phone, state, target, pdf, is_final) in enumerate(table.tolist()[1:], 1):
        src, dst = (states.setdefault((names[phone], at), len(states) + 1) for at in (state, target))
        arcs[src, 0 if is_final else dst, pdf] = tid
    entries = [(0, at, 0, 0, phone_cost) for (_, state), at in states.items() if not state]
    return Fst.from_arcs(
        [*entries, *((src, dst, tid, 0, 0.0) for (src, dst, _), tid in arcs.items())], {0: 0.0}
    )
