"""Counts each speaker's phone confusions, in held-out phone decodes and in forced alignments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from kaldi_ec.confusion.counts import FROM_ALIGNED, TO_ALIGNED, Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.correct.confusion_dir import load_model, save_counts
from kaldi_ec.correct.training.examples import Example
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.heldout.folds import Split
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutConfusions, HeldOutDecodes, Row, by_model
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.phone_set import PHONE_BEAMS
from kaldi_ec.profile.steps.step import Membership, Run, Step
from kaldi_ec.profile.steps.variants import plan_variants
from kaldi_ec.profile.store import Store
from kaldi_ec.search.edit_alignment import Reference, fits
from kaldi_ec.search.phone_lattice import PhoneLattice


class _Task(NamedTuple):
    phone_graph: Fst
    pool: Counts
    realigns: bool  # only variants need the counts from forced alignment, which is slow
    folds: Mapping[str, tuple[int, ...]]  # those that hold each utterance out, one for each round


class PhoneDecode(NamedTuple):
    phones: PhoneLattice | None
    counts: Counts  # from the phone decode and from forced alignment; none in a second round


def phone_example(base: Base, utterance: Utterance, phones: PhoneLattice | None) -> Example | None:
    """None if the phones cannot be aligned with the transcript."""
    if phones is None or not base.phones.vocabulary.words.issuperset(utterance.words):
        return None
    reference = Reference(utterance.words, base.phones.finder.spellings)
    if not fits(phones, reference):
        return None
    return Example(*utterance[:3], reference, phones, PhoneLattice.string(phones.best))


def _decode_phones(base: Base, task: _Task, rows: Sequence[Row]) -> list[PhoneDecode]:
    """Work for an executor, on one speaker's rows.

    An utterance's counts owe nothing to any utterance that is held out without it. So phone decodes are
    aligned by the pool's error model alone, and the variants that a forced alignment may choose among come
    only from the utterances of the same folds.
    """
    inventory = base.phones.inventory
    counter = ConfusionCounter(inventory)
    estimator = Estimator(inventory, [task.pool])
    prior = estimator.transducer(Speaker(), Settings())
    aligned_prior = Estimator(inventory, [task.pool.renamed(FROM_ALIGNED)]).transducer(Speaker(), Settings())
    decoder = GraphDecoder(task.phone_graph, base.hmms.transitions.pdf)
    found = []
    for model, run in by_model(base, rows):
        score = model.scorer()
        lattices = []
        counts: dict[str, Counts] = {}
        groups: dict[tuple[int, ...], list[Example]] = {}
        for utterance, fold, *_ in run:
            states = decoder.search(score(utterance.features), PHONE_BEAMS)[0]
            lattices.append(base.phones.phone_lattice(states))
            folds = task.folds[utterance.utt]
            if fold == folds[0] and (example := phone_example(base, utterance, lattices[-1])):
                counts[example.utt] = counter.count([example], prior)
                groups.setdefault(folds, []).append(example)
        features = {row.utterance.utt: model.features(row.utterance.features) for row in run}
        for group in groups.values() if task.realigns else ():
            own = Counts.total(counts[each.utt] for each in group)
            edits = estimator.transducer(Speaker(own), Settings())
            for each in base.phones.realigner(model.model, features.__getitem__).aligned(group, edits):
                counts[each.utt] += counter.count([each], aligned_prior).renamed(TO_ALIGNED)
        for row, lattice in zip(run, lattices):
            found.append(PhoneDecode(lattice, counts.get(row.utterance.utt, Counts()).merged()))
    return found


def _folds_of(split: Split) -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for number, fold in enumerate(split.folds):
        for utt in (split.items[at].utt for at in fold.held):
            found[utt] = (*found.get(utt, ()), number)
    return found


@dataclass(frozen=True)
class ConfusionsStep(Step):
    """It changes no word by itself: the variants and the correction use its error model."""

    name = None
    phone_graph: Fst | None = None
    model: Callable[[], ConfusionModel] | None = None  # read when it is needed

    def as_pool(self) -> "ConfusionsStep":
        model = self.model
        return replace(self, model=model and cache(lambda: replace(model(), speakers={})))

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        phones = run.base.phones
        if (phone_graph := self.phone_graph or phones.phone_graph()) is None:
            return self, decodes
        pool = Counts.total(self.model().pool.values()) if self.model else Counts()
        task = _Task(phone_graph, pool, plan_variants(run, decodes).learns, _folds_of(decodes.split))
        phones.load(with_variants=task.realigns)
        parts = run.executor.run(
            "counting confused sounds", _decode_phones, task, decodes.per_speaker(decodes.rows)
        )
        found = decodes.joined(parts)
        confusions = HeldOutConfusions(
            [each.phones for each in found],
            decodes.of_utterances([each.counts for each in found]),
            [each.speaker for each in decodes.split.items],
            pool,
            decodes.leans_on,
        )
        pool = run.for_later_speakers(pool, Counts.total(confusions.by_speaker.values()).merged())
        speakers = {
            name: Speaker(counts, [each.utt for each in run.cohort[name]])
            for name, counts in confusions.by_speaker.items()
            if not run.is_pool
        }
        model = ConfusionModel(phones.inventory, {"pool": pool} if len(pool.rows) else {}, speakers)
        return ConfusionsStep(phone_graph, lambda: model), replace(decodes, confusions=confusions)

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        if (model := self.model) is None:
            return params
        return replace(
            params, phone_graph=self.phone_graph, error_model=lambda: model().transducer(who.speaker)
        )

    def save(self, store: Store) -> None:
        store.add_graph("phones.fst", self.phone_graph)
        if self.model:
            save_counts(self.model(), store.path / "confusions")

    @classmethod
    def load(cls, store: Store, base: Base) -> "ConfusionsStep":
        model = cache(lambda: load_model(store.path / "confusions", base.phones.vocabulary))
        return cls(store.graph("phones.fst"), model if store.has("confusions/model.yaml") else None)
