"""An earlier profile against the one that is learned with more speech, on new recordings that neither heard.

What is compared is each speaker's tempo, acoustic model, LM weight and word penalty, on the same graph.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from kaldi_ec.data.utterance import Cohort, Utterance, prompt_halves
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base, ModelDelta
from kaldi_ec.profile.held_out import HeldOutDecodes, Row, best_words, decode_rows
from kaldi_ec.profile.pace import sped_up
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.plan import COMPARING
from kaldi_ec.profile.profile import Profile
from kaldi_ec.scoring.wer import count_errors


class Comparison(NamedTuple):
    """Word errors among ``words``."""

    old: int
    new: int
    words: int

    def table(self, keeps_old: bool, note: str = "") -> str:
        rows = (("the earlier profile", self.old, keeps_old), ("learned again", self.new, not keeps_old))
        lines = [f"{'new recordings, held out':<25}{'%WER':>6}"]
        for name, errors, is_kept in rows:
            remark = "; ".join(filter(None, ["kept", note])) if is_kept else ""
            lines.append(f"{name:<25}{100 * errors / self.words:>6.1f}{'':10}{remark}".rstrip())
        return "\n".join(lines)


class _Task(NamedTuple):
    utterances: list[Utterance]  # all of one speaker's
    new: Collection[str]
    old_params: SpeakerParams
    new_params: SpeakerParams
    fold_models: Mapping[str, ModelDelta]  # by utterance: one that was adapted without it


def _compared_part(params: SpeakerParams) -> SpeakerParams:
    """Only that can be sent to a job."""
    names = ("speaker", "lm_weight", "point", "pace", "delta", "pool", "feature_weights")
    return SpeakerParams(**{name: getattr(params, name) for name in names})


def _held_out_models(
    base: Base, task: _Task, paced: Sequence[Utterance]
) -> Iterator[tuple[Utterance, ModelDelta]]:
    """Each new utterance, with a model that never heard it and had no less speech than the earlier one."""
    new = [each for each in paced if each.utt in task.new]
    if len(new) * base.config.folds >= len(paced) and task.fold_models.keys() >= set(task.new):
        yield from ((each, task.fold_models[each.utt]) for each in new)
        return
    for half in prompt_halves(new) or [new]:
        held = {each.utt for each in half}
        training = [each for each in paced if each.utt not in held]
        adapter = base.adapter(task.new_params.pool, training)
        start = adapter.start(training)
        coverage = base.splitter.coverage([[word for each in training for word in each.words]])
        delta = base.delta(adapter.for_use(start, training, adapter.recipes(start, training, coverage)[-1]))
        yield from ((each, delta) for each in half)


def _errors(base: Base, task: _Task, params: SpeakerParams) -> int:
    paced = sped_up(base, task.utterances, params.pace.tempo)
    if params is task.new_params and params.delta:
        decoded = list(_held_out_models(base, task, paced))
    else:
        delta = params.delta or base.delta(base.baseline(paced))
        decoded = [(each, delta) for each in paced if each.utt in task.new]
    rows = [Row(each, 0, delta, params.feature_weights, params.point) for each, delta in decoded]
    found = (best_words(lattice, params.lm_weight) for lattice in decode_rows(base, None, rows))
    return sum(count_errors(row.utterance.words, words).total for row, words in zip(rows, found))


def _compare(base: Base, _: None, task: _Task) -> Comparison:
    """Work for an executor."""
    words = sum(len(each.words) for each in task.utterances if each.utt in task.new)
    return Comparison(_errors(base, task, task.old_params), _errors(base, task, task.new_params), words)


def compared(
    executor: Executor[Base],
    old: Profile,
    new: Profile,
    cohort: Cohort,
    new_utts: Collection[str],
    decodes: HeldOutDecodes,
) -> Comparison | None:
    """None unless a speaker of ``old`` has new recordings."""
    fold_models = decodes.like_use([row.delta for row in decodes.rows])
    has_pool = not set(new.pool_speakers) <= set(new.speakers)
    tasks = []
    for name in (name for name in old.speakers if name in cohort):
        own = [each.utt for each in cohort[name] if each.utt in new_utts]
        if 0 < len(own) < len(cohort[name]):
            old_params, new_params = (_compared_part(each.params(name)) for each in (old, new))
            new_params = new_params if has_pool else replace(new_params, pool=None)  # that has heard them
            models = {utt: fold_models[utt] for utt in own if utt in fold_models}
            tasks.append(_Task(cohort[name], own, old_params, new_params, models))
    found = executor.run(COMPARING, _compare, None, tasks) if tasks else []
    total = Comparison(*map(sum, zip((0, 0, 0), *found)))
    return total if total.words else None
