"""What a stored profile knows of the recordings that it was learned from."""

from collections import defaultdict

from kaldi_ec.confusion.counts import Event
from kaldi_ec.confusion.inventory import Unit, Vocabulary
from kaldi_ec.correct.confusion_dir import load_model
from kaldi_ec.models.word_lookup import LangLookup
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.report.recorded import LearnedFrom


def learned_from(profile: ProfileDir, speaker: str) -> LearnedFrom:
    """A profile keeps no transcripts. Its error model has the utterances' ids, and counts of their phones."""
    if not (profile.path / "confusions/model.yaml").exists():
        return LearnedFrom({}, {})
    no_words = Vocabulary(LangLookup(profile.dirs.lang).part(()))  # the counts name their own units
    model = load_model(profile.path / "confusions", no_words)
    own = model.speaker(speaker)[0]
    heard = own.counts.only(Event.HEARD)
    units: dict[Unit, float] = defaultdict(float)
    for unit, count in zip(heard.rows[:, 1].tolist(), heard.weight.tolist()):
        if unit:
            units[model.inventory.units[unit]] += count
    return LearnedFrom(dict.fromkeys(own.utterances), dict(units))
