"""Re-estimates confusions in forced alignment, for use in a decoding graph.

A phone decode makes many errors where the right phone fits nearly as well, and variants for those
only crowd a graph. Here the acoustic model chooses among each transcript word's variants, so what is
counted is what it clearly prefers.
"""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.acoustic.align import Aligner
from kaldi_ec.acoustic.features import Features
from kaldi_ec.acoustic.likelihoods import GaussianScorer
from kaldi_ec.acoustic.model_dir import ModelDir
from kaldi_ec.confusion.counts import TO_ALIGNED, Counts
from kaldi_ec.confusion.estimator import Estimator
from kaldi_ec.confusion.inventory import lang_phones
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.correct.corrector import Corrector
from kaldi_ec.correct.inputs import Example, Inputs
from kaldi_ec.errors import KaldiEcError, PathLike
from kaldi_ec.graph.lexicon_fst import take_apart
from kaldi_ec.graph.variants import Variants
from kaldi_ec.progress import progress
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.heard import Heard
from kaldi_ec.tuning.learning import Learner

log = logging.getLogger(__name__)

COST_SCALE = 0.6
VARIANTS = 10  # for each word; the graph of a transcript grows with their square


class Realigner:
    def __init__(self, inputs: Inputs, corrector: Corrector, transform_dir: PathLike | None) -> None:
        if (model := inputs.phones.model_path) is None:
            raise KaldiEcError("Forced alignment needs PHONES to be a decode dir with a Gaussian model.")
        self._inputs, self._inventory = inputs, corrector.inventory
        self._am = ModelDir(model.parent, model)
        inputs.lang.check_model(self._am.model.transitions, model)
        if transform_dir is None:
            decodes = (source.path for source in (inputs.first_pass, inputs.phones) if source is not None)
            transform_dir = next((path for path in decodes if (path / "trans.1").exists()), None)
        self._am.require_transforms(transform_dir)
        self._features = Features(inputs.data, self._am, transform_dir)
        self._scorer = GaussianScorer(self._am.model.mixtures)
        self._frame, paths = take_apart(inputs.lang)
        self._variants = Variants(inputs.lang, paths, self._inventory)
        self._symbol = np.full(max(inputs.lang.phones) + 1, -1)
        for phone, name in lang_phones(inputs.lang).items():
            if phone != inputs.lang.optional_silence:
                self._symbol[phone] = self._inventory.heard_ids.get(name, -1)

    def counts(
        self,
        speakers: Mapping[str, Sequence[Example]],
        edits: EditTransducer,
        estimator: Estimator,
        settings: Settings,
    ) -> dict[str, Counts]:
        """``edits`` proposes the first variants; ``estimator`` holds the pool's own aligned counts."""
        learner, found = Learner(self._inventory), {}
        aligned = self._align([e for own in speakers.values() for e in own if e.reference is not None], edits)
        for _ in range(2):
            found = {
                name: learner.count([e for e in aligned if e.speaker == name], edits) for name in speakers
            }
            edits = estimator.rates(Counts.total(found.values()), settings).transducer(self._inventory)
        return {name: counts.renamed(TO_ALIGNED) for name, counts in found.items()}

    def _align(self, examples: Sequence[Example], edits: EditTransducer) -> list[Example]:
        """The examples with the phones that the acoustic model chose in place of those heard."""
        speech, paths = self._variants.speech(edits), []
        for word in sorted({word for example in examples for word in example.words}):
            paths += self._variants.by_word.get(word, [])
            likeliest = sorted(self._variants.of(word, speech), key=lambda variant: variant.cost)[:VARIANTS]
            paths += [variant.path(COST_SCALE) for variant in likeliest]
        lang = copy.copy(self._inputs.lang)
        lang.lexicon_fst = self._frame.build(paths, [0] * len(paths), sorted(lang.disambig))
        aligner, aligned = Aligner(self._inputs.data, lang, self._am), []
        for example in progress(examples, "forced alignment"):
            if len(path := aligner(example.utt, self._features[example.utt], self._scorer)):
                symbols = self._symbol[self._am.model.transitions.segments(path.tids)[:, 0]]
                aligned.append(replace(example, best=Heard.string(symbols[symbols >= 0])))
        return aligned


def realigned(
    wanted: bool | None,
    inputs: Inputs,
    corrector: Corrector,
    transform_dir: PathLike | None,
    work: Callable[[Realigner], dict[str, Counts]],
) -> dict[str, Counts]:
    """The counts of ``work``, by speaker. With ``wanted`` None, inputs that do not allow it give none."""
    if wanted is False or (wanted is None and inputs.phones.model_path is None):
        return {}
    try:
        return work(Realigner(inputs, corrector, transform_dir))
    except KaldiEcError as error:
        if wanted or transform_dir is not None:
            raise
        log.info("No forced alignment, so make-lang will gain less; decode is not affected. %s", error)
        return {}
