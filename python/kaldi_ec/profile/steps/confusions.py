"""Counts each speaker's confusions, in held-out phone decodes and forced alignments."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from kaldi_ec.confusion.counts import FROM_ALIGNED, TO_ALIGNED, Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.correct.training.examples import Example
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.fst import Fst
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutDecodes, TrialRow, by_model
from kaldi_ec.profile.pool_folds import PoolFolds
from kaldi_ec.search.edit_alignment import Reference, fits
from kaldi_ec.search.phone_lattice import PhoneLattice


class Priming(NamedTuple):
    phone_graph: Fst
    pool: Counts
    realigns: bool  # only graphs need the counts from forced alignment, which is slow


class Hearing(NamedTuple):
    heard: PhoneLattice | None
    counts: Counts  # of both kinds


def _example(base: Base, said: Utterance, heard: PhoneLattice | None) -> Example | None:
    phonology = base.phonology
    if heard is None or not phonology.vocabulary.words.issuperset(said.words):
        return None
    reference = Reference(said.words, phonology.finder.spellings)
    return (
        Example(*said[:3], reference, heard, PhoneLattice.string(heard.best))
        if fits(heard, reference)
        else None
    )


def _listen(base: Base, priming: Priming, rows: Sequence[TrialRow]) -> list[Hearing]:
    """For one speaker's rows."""
    (graph, pool, realigns), inventory = priming, base.phonology.inventory
    learner, estimator = ConfusionCounter(inventory), Estimator(inventory, [pool])
    runs, heard = list(by_model(base, rows)), list[PhoneLattice | None]()
    for fitted, own in runs:
        ear = base.phone_ear(fitted, graph)
        heard += [base.phonology.heard(ear(base.take(said))) for said in own]
    examples = [_example(base, row.said, each) for row, each in zip(rows, heard)]
    # Aligned with the pool alone, so that no utterance shapes the counts of another.
    prior = estimator.transducer(Speaker(), Settings())
    counts = [learner.count([each] if each else [], prior) for each in examples]

    edits, waiting = (
        estimator.transducer(Speaker(Counts.total(counts)), Settings()),
        iter(enumerate(examples)),
    )
    prior = Estimator(inventory, [pool.renamed(FROM_ALIGNED)]).transducer(Speaker(), Settings())
    for fitted, own in runs if realigns else ():
        features = {said.utt: fitted.features(base.take(said).features) for said in own}
        realigner = base.phonology.realigner(fitted.model, features.__getitem__)
        usable = {each.utt: (row, each) for row, each in islice(waiting, len(own)) if each}
        for each in realigner.aligned([each for _, each in usable.values()], edits) if usable else ():
            counts[usable[each.utt][0]] += learner.count([each], prior).renamed(TO_ALIGNED)
    return [Hearing(each, own.merged()) for each, own in zip(heard, counts)]


class Confusions:
    """What was heard in each row of some trials, and the counts that each learner may have of it."""

    def __init__(self, trials: HeldOutDecodes, priming: Priming, company: PoolFolds) -> None:
        self.pool, self._company, self._split = priming.pool, company, trials.split
        hearings = trials.joined(
            trials.crew.run("listening to phones", _listen, priming, trials.split_up(trials.rows))
        )
        self.heard, self._counts = (
            [each.heard for each in hearings],
            trials.of_items([each.counts for each in hearings]),
        )
        self.speakers = {name: self.taught(range(len(self._counts)), name) for name in trials.by_speaker}

    def taught(self, utterances: Iterable[int], speaker: str | None = None) -> Counts:
        """The counts of some of the split's utterances, or of a speaker's among them."""
        items = self._split.items
        return Counts.total(
            self._counts[at] for at in utterances if speaker in (None, items[at].speaker)
        ).merged()

    def prior(self, speaker: str) -> Counts:
        """The pool's, or those of the others whom the speaker leans on."""
        others = (self.speakers.get(name, Counts()) for name in self._company.others(speaker))
        return Counts.total([self.pool, *others]).merged()
