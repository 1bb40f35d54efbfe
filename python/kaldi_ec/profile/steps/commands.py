"""The phrases that the speakers will use, and what their recordings teach for those alone.

A model that must also take dictation may learn only what is safe for every word. So this step adapts
again, judged with the phrases as the grammar, and keeps that model beside the other.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.profile.adaptation import adapt, baseline_lattices
from kaldi_ec.profile.base import Base, ModelDelta
from kaldi_ec.profile.enrolment import Enrolment, Settings, enrol
from kaldi_ec.profile.held_out import HeldOutDecodes, Sentence, best_words
from kaldi_ec.profile.pace import Pace, measure_pace, sped_up, stored_pace
from kaldi_ec.profile.params import Commands, SpeakerParams
from kaldi_ec.profile.phrases import phrase_pass, phrase_words
from kaldi_ec.profile.results import PHRASES, StepResult
from kaldi_ec.profile.steps.step import Membership, Run, Step
from kaldi_ec.profile.store import Store
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.verify.templates import Templates


class _Task(NamedTuple):
    """One speaker, with what the earlier steps have learned of them."""

    utterances: list[Utterance]
    pool: ModelDelta | None
    pace: Pace
    delta: ModelDelta | None
    feature_weights: np.ndarray | None


class _Learned(NamedTuple):
    commands: Commands
    errors: float  # held out, before any rejection
    words: float  # that those are among; 0 if holding a recording out takes its command away


def _learn(base: Base, sentences: set[Sentence], task: _Task) -> _Learned:
    """Work for an executor. All the speech is learned from, and that of the phrases is the judge."""
    recorded = task.utterances
    first_pass = phrase_pass(base, sentences, None)
    pace = measure_pace(base, None, recorded)
    paced = sped_up(base, recorded, pace.tempo)
    is_listed = [each.words in sentences for each in recorded]
    splitter = Splitter(base.lang, {word for words in sentences for word in words}, evenly=True)
    split = splitter.split(paced, base.config.folds).testing_on(is_listed)
    baseline = baseline_lattices(base, first_pass, base.baseline(recorded), recorded)
    found = adapt(base, base.adapter(task.pool, paced), paced, split, baseline, first_pass)
    delta = None if found.model is None else base.delta(found.model)
    if delta is None:
        paced = sped_up(base, recorded, task.pace.tempo)
    in_use = delta or task.delta
    model = base.speaker_model(base.applied(in_use) if in_use else base.baseline(paced), task.feature_weights)
    enrolment = enrol(base, model, [each for each in paced if each.words in sentences])
    commands = Commands(pace if delta else task.pace, delta, enrolment)
    if split.is_stricter_than_use:
        return _Learned(commands, 0.0, 0.0)
    errors = [
        count_errors(paced[at].words, best_words(lattice, base.config.adapted_lm_weight)).total
        for at, lattice in zip(split.rows, found.lattices)
    ]
    return _Learned(commands, float(split.weights @ errors), float(split.weights @ split.words))


def _result(learned: Sequence[_Learned], num_speakers: int) -> StepResult:
    if not learned:
        return StepResult(PHRASES, None, True, "no recording is of one of them, so record each three times")
    adapted = sum(each.commands.delta is not None for each in learned)
    notes = [] if adapted == num_speakers else [f"adapted to them for {adapted} of {num_speakers} speakers"]
    if not all(each.words for each in learned):
        return StepResult(PHRASES, None, True, "; ".join([*notes, "record each twice to get a figure"]))
    wer = 100 * sum(each.errors for each in learned) / sum(each.words for each in learned)
    return StepResult(PHRASES, wer, True, "; ".join([*notes, "on their recordings, before any rejection"]))


@dataclass(frozen=True)
class CommandsStep(Step):
    name = None  # it has a row only if there are phrases
    phrases: Sequence[Phrase] = ()
    speakers: Mapping[str, Callable[[], Commands]] = field(default_factory=dict)

    def as_pool(self) -> "CommandsStep":
        return CommandsStep()

    def why_not(self, run: Run, decodes: HeldOutDecodes) -> str | None:
        return None if run.phrases else ""

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        sentences = set(phrase_words(run.phrases, run.base.lang, run.base.graphs.sayable))
        tasks = {}
        for name, own in run.cohort.items():
            if name not in run.mistranscribed and any(each.words in sentences for each in own):
                params = run.params_so_far(name)
                pool = params.pool if run.pool_size else None
                tasks[name] = _Task(own, pool, params.pace, params.delta, params.feature_weights)
        learned = run.executor.run("learning the phrases", _learn, sentences, list(tasks.values()))
        speakers = {name: partial(Commands, *each.commands) for name, each in zip(tasks, learned)}
        return CommandsStep(run.phrases, speakers), decodes.noting(_result(learned, len(run.cohort)))

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        return replace(params, phrases=self.phrases, commands=self.speakers.get(who.speaker or ""))

    def save(self, store: Store) -> None:
        if self.phrases:
            store.index["phrases"] = [each.text for each in self.phrases]
        for name, read in self.speakers.items():
            pace, delta, enrolment = read()
            entry: dict[str, object] = {"adapted": delta is not None, **pace._asdict()}
            store.add_arrays(_file(store, name), **(delta.arrays() if delta else {}))
            if enrolment:
                templates, misfits, settings = enrolment
                entry["rejection"] = settings._asdict()
                own_misfits = np.array([misfits[words] for words in templates.of_command])
                store.add_arrays(_file(store, name), **templates.arrays(), template_misfits=own_misfits)
            store.speakers[name]["commands"] = entry

    @classmethod
    def load(cls, store: Store, base: Base) -> "CommandsStep":
        def read(name: str, pace: Pace, is_adapted: bool, settings: Settings | None) -> Commands:
            arrays = store.arrays(_file(store, name))
            enrolment = None
            if settings:
                templates = Templates.among(arrays)
                misfits = dict(zip(templates.of_command, arrays["template_misfits"].ravel().tolist()))
                enrolment = Enrolment(templates, misfits, settings)
            return Commands(pace, base.stored_delta(arrays) if is_adapted else None, enrolment)

        speakers = {}
        for name, entry in store.speakers.items():
            if own := entry.get("commands"):
                settings = Settings(**own["rejection"]) if "rejection" in own else None
                for each in settings or ():
                    check_range(f"a setting for commands in {store.path}", each, 0, 1000)
                speakers[name] = partial(read, name, stored_pace(own, store.path), own["adapted"], settings)
        return cls([Phrase(str(text)) for text in store.index.get("phrases", ())], speakers)


def _file(store: Store, speaker: str) -> Path:
    return store.speaker_file(speaker).with_suffix(".commands.npz")
