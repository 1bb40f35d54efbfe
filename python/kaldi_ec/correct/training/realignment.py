"""Re-estimates confusions in forced alignment, for use in a decoding graph.

A phone decode makes many errors where the right phone fits nearly as well, and variants for those
only crowd a graph. Here the acoustic model chooses among each transcript word's variants, so what is
counted is what it clearly prefers.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.confusion.counts import TO_ALIGNED, Counts
from kaldi_ec.confusion.estimator import Estimator
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.correct.training.examples import Example
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.correct.variants import Variants
from kaldi_ec.decoder.aligner import Aligner
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lexicon_fst import LexiconSkeleton, WordPath, paths_by_word, split_lexicon_fst
from kaldi_ec.progress import progress
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice

log = logging.getLogger(__name__)

COST_SCALE = 0.6  # of the variants' costs in alignment
VARIANTS = 10  # for each word; the graph of a transcript grows with their square


@contextmanager
def if_alignable(required: bool) -> Iterator[None]:
    """Unless forced alignment is ``required``, bad input to it only ends the block."""
    try:
        yield
    except KaldiEcError as error:
        if required:
            raise
        log.info("No forced alignment, so make-lang will gain less; decode is not affected. %s", error)


class Realigner:
    """Aligns transcripts with a lexicon that includes variants, and counts the confusions in the result.

    ``features`` gives an utterance's features for ``model``. ``required`` is for callers to pass to
    ``if_alignable``. ``lexicon`` saves reading the lang dir's ``L.fst`` again.
    """

    def __init__(
        self,
        lang: Lang,
        inventory: Inventory,
        hmms: Hmms,
        model: AcousticModel,
        features: Callable[[str], np.ndarray],
        required: bool = True,
        lexicon: tuple[LexiconSkeleton, Variants] | None = None,
    ) -> None:
        self._lang = lang
        self._inventory = inventory
        self._hmms = hmms
        self._model = model
        self._features = features
        self.required = required
        if lexicon is None:
            skeleton, paths = split_lexicon_fst(lang)
            lexicon = skeleton, Variants(lang, paths_by_word(paths), inventory)
        self._skeleton, self._variants = lexicon
        # The recognised symbol of each phone id; -1 for optional silence, and for phones that have none.
        self._symbol = np.full(max(lang.phones) + 1, -1)
        for phone, name in lang.bases.items():
            if phone != lang.optional_silence:
                self._symbol[phone] = self._inventory.recognised_ids.get(name, -1)

    def counts(
        self,
        speakers: Mapping[str, Sequence[Example]],
        edits: EditTransducer,
        estimator: Estimator,
        settings: Settings,
    ) -> dict[str, Counts]:
        """Each speaker's confusion counts from forced alignment.

        ``edits`` proposes the variants, and ``estimator`` holds the pool's own aligned counts. The chosen
        phones are counted twice over: the second time with an error model estimated from the first.
        """
        counter = ConfusionCounter(self._inventory)
        alignable = [each for own in speakers.values() for each in own if each.reference is not None]
        aligned = self.aligned(alignable, edits)
        counts = {}
        for _ in range(2):
            for name in speakers:
                counts[name] = counter.count([each for each in aligned if each.speaker == name], edits)
            edits = estimator.rates(Counts.total(counts.values()), settings).transducer(self._inventory)
        return {name: own.renamed(TO_ALIGNED) for name, own in counts.items()}

    def aligned(self, examples: Sequence[Example], edits: EditTransducer) -> list[Example]:
        """The examples that can be aligned, with the phones of the alignment as their ``best_phones``."""
        expander = self._variants.expander(edits)
        paths: list[WordPath] = []
        for word in sorted({word for example in examples for word in example.words}):
            paths += self._variants.by_word.get(word, [])
            variants = sorted(self._variants.of(word, expander, VARIANTS), key=lambda variant: variant.cost)
            paths += [variant.path(COST_SCALE) for variant in variants[:VARIANTS]]
        lexicon = self._skeleton.build(paths, [0] * len(paths), sorted(self._lang.disambig))
        aligner = Aligner(self._lang, self._hmms, self._model, lexicon)
        aligned = []
        for example in progress(examples, "forced alignment"):
            path = aligner(example.utt, self._features(example.utt), example.words)
            if len(path):
                symbols = self._symbol[self._model.transitions.segments(path.tids)[:, 0]]
                aligned.append(replace(example, best_phones=PhoneLattice.string(symbols[symbols >= 0])))
        return aligned
