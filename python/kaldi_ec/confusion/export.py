"""The confusion transducer C as an OpenFst transducer from recognised symbols to intended phones."""

import numpy as np

from kaldi_ec.confusion.context_model import Rates, normalised
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.formats.fst import Fst, from_kaldifst, to_kaldifst
from kaldi_ec.formats.openfst import kaldifst
from kaldi_ec.search.edit_transducer import NONE, EditTransducer


def phone_rates(model: ConfusionModel, name: str | None) -> Rates:
    """A speaker's context model with a row for each phone: the mean over its contexts in the lexicon."""
    speaker, policy = model.speaker(name)
    rates = model.estimator.rates(speaker.counts, policy.settings)
    heard = np.zeros((len(model.inventory.phones), model.inventory.nothing + 1))
    np.add.at(heard, model.inventory.phone, rates.recognised)
    return Rates(normalised(heard), np.tile(rates.inserted.mean(axis=0), (len(heard), 1)))


def to_fst(edits: EditTransducer) -> Fst:
    """The FST of an edit transducer that ignores context. Recognised symbol ``k`` has the label ``k + 1``.

    C maps one input to many outputs, so it cannot be determinized as a transducer. It is determinized and
    minimized as an acceptor of (input, output, cost) triples.
    """
    num_symbols, num_phones = edits.substitute.shape
    # Rows of (source, destination, input, output, cost).
    arcs = [(0, 0, h + 1, 0, edits.insert[h, 0]) for h in range(num_symbols)]
    for phone in range(1, num_phones):
        arcs += [(0, 0, h + 1, phone, edits.substitute[h, phone]) for h in range(num_symbols)]
        arcs.append((0, 0, 0, phone, edits.delete[phone]))
    for src, dst, phone, emission, cost in edits.arcs.tolist():
        inputs = [(0, 0.0)] if emission == NONE else enumerate(edits.emissions[:, emission].tolist(), 1)
        arcs += [(src, dst, label, max(phone, 0), cost + extra) for label, extra in inputs]
    table = np.array(arcs)
    table = table[np.isfinite(table[:, 4])]
    triples, code = np.unique(table[:, 2:], axis=0, return_inverse=True)
    code = code.ravel() + 1
    acceptor = Fst.from_arcs(np.column_stack([table[:, :2], code, code, np.zeros_like(code)]), {0: 0.0})
    acceptor = kaldifst.determinize(to_kaldifst(acceptor))
    kaldifst.minimize(acceptor)
    result = from_kaldifst(acceptor)
    decoded = triples[result.arcs["ilabel"] - 1]
    for column, field in enumerate(("ilabel", "olabel", "weight")):
        result.arcs[field] = decoded[:, column]
    return result.sorted_by("ilabel")
