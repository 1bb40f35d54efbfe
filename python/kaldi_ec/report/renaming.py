"""Shows an error model that was stored with placeholders, such as ``pAC``, under names for people."""

from dataclasses import replace

import numpy as np

from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.inventory import Inventory, Unit, Vocabulary
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.models.phone_names import with_readable_names
from kaldi_ec.report.words import WordStats


def for_display(model: ConfusionModel, words: WordStats) -> tuple[ConfusionModel, WordStats]:
    """Both as they are, unless their phones have placeholders.

    A renamed model keeps only what the report reads. Stress variants of a vowel have their counts summed.
    """
    lang = with_readable_names(words.lang)
    if lang is words.lang:
        return model, words
    names = {name: lang.bases[phone] for phone, name in words.lang.bases.items()}

    def rename(name: str) -> str:
        return names.get(name, name)

    old = model.inventory
    units: list[Unit] = [(rename(left), rename(phone), rename(right)) for left, phone, right in old.units]
    new = Inventory(map(rename, old.phones), map(rename, old.recognised), units)
    unit_ids = np.array([new.unit_ids[unit] for unit in units])
    outcome_ids = np.array([*(new.recognised_ids[rename(symbol)] for symbol in old.recognised), new.nothing])

    def renumbered(counts: Counts) -> Counts:
        event, unit, outcome = counts.rows.T
        return Counts.of(event, unit_ids[unit], outcome_ids[outcome], counts.weight).merged()

    pool = {name: renumbered(counts) for name, counts in model.pool.items()}
    speakers = {
        name: replace(speaker, counts=renumbered(speaker.counts), contexts={})
        for name, speaker in model.speakers.items()
    }
    return replace(model, inventory=new, pool=pool, speakers=speakers), WordStats(lang, Vocabulary(lang))
