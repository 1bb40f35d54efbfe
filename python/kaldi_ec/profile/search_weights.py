"""A speaker's LM weight and penalties, in the form that another decoder's files can hold."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.layers import Affine
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.profile.params import SpeakerParams

_NOT_WORDS = ("<eps>", "#0", "<s>", "</s>")


class SearchWeights(NamedTuple):
    """A path costs graph + acoustic / ``lm_weight``, plus the penalties of its words and their phones."""

    lm_weight: float
    word_penalty: float
    phone_penalties: Mapping[str, float]

    @staticmethod
    def of(params: SpeakerParams) -> "SearchWeights":
        """Those of the search and of the correction together.

        A correction with an error model is left out, since its weights were fitted to go with that.
        """
        weights = SearchWeights(params.lm_weight, 0.0, {})
        if (correction := params.correction) and not correction.scale:
            weights = SearchWeights(correction.lm_weight, correction.word_penalty, correction.phone_penalties)
        if point := params.point:
            weights = weights._replace(
                lm_weight=weights.lm_weight * point.lm_weight / point.shared_lm_weight,
                word_penalty=weights.word_penalty + point.word_penalty,
            )
        return weights

    @property
    def has_penalties(self) -> bool:
        return bool(self.word_penalty) or any(self.phone_penalties.values())

    @property
    def penalties_text(self) -> str:
        """Such as "word penalty 2 and phone penalties"."""
        names = [f"word penalty {self.word_penalty:.3g}"] if self.word_penalty else []
        if any(self.phone_penalties.values()):
            names.append("phone penalties")
        return " and ".join(names)

    def cost(self, phones: Iterable[str]) -> float:
        """The penalty of a word with these phones."""
        return self.word_penalty + sum(self.phone_penalties.get(phone, 0.0) for phone in phones)

    def word_costs(self, lang: Lang) -> dict[str, float]:
        """Each word's penalty, plus those of the phones of its first pronunciation."""
        costs = {word: self.word_penalty for word in lang.word_ids if word not in _NOT_WORDS}
        if any(self.phone_penalties.values()):
            for word, phones in Vocabulary(lang).first_pronunciations.items():
                costs[lang.words[word]] = self.cost(phones)
        return costs


def with_scaled_output(model: NnetModel, factor: float) -> NnetModel | None:
    """The network with its log-likelihoods times ``factor``.

    None unless, as in a chain model, they come straight from an affine layer that serves nothing else.
    """
    *nodes, output = model.network.nodes
    sources = [term.node for part in output.reads for term in part]
    last = next((node for node in nodes if [node.name] == sources), None)
    if last is None or model.log_priors.any() or sum(node.layer == last.layer for node in nodes) > 1:
        return None
    layer = model.network.layers[last.layer]
    if not isinstance(layer, Affine):
        return None
    if factor == 1:
        return model
    scale = np.float32(factor)
    scaled = replace(layer, weights=scale * layer.weights, bias=scale * layer.bias)
    return model.with_layers({last.layer: scaled})
