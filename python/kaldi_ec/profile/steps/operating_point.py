"""Each speaker's own LM weight and word penalty. Broken speech makes insertions; clear speech does not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.first_pass import OperatingPoint
from kaldi_ec.profile.held_out import HeldOutDecodes, Row, best_words, decode_rows
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.results import OPERATING_POINT, StepResult
from kaldi_ec.profile.steps.step import Membership, Run, Step
from kaldi_ec.profile.store import Store
from kaldi_ec.scoring.wer import count_errors

_LM_FACTORS = np.array([0.7, 0.85, 1.0, 1.2, 1.4, 1.7])  # times the LM weight that the speakers share
_PENALTIES = np.array([-1.0, 0.0, 1.0, 2.0, 3.0, 4.0])
# How far the log of the LM weight, and the penalty, stray from the shared ones for half an error.
_LM_SPREAD = 0.15
_PENALTY_SPREAD = 1.0
_MISSED = 0.5  # a word that is not found counts this much on top of its error, so that silence earns nothing


def _losses(_: Base, lm_weight: float, decoded: Sequence[tuple[Row, Lattice]]) -> list[np.ndarray]:
    """Work for an executor: for each lattice, a table of its best path's loss by LM factor and penalty."""
    found = []
    for row, lattice in decoded:
        paths = [
            best_words(lattice, factor * lm_weight, each) for factor in _LM_FACTORS for each in _PENALTIES
        ]
        errors = {words: count_errors(row.utterance.words, words) for words in set(paths)}
        losses = [
            each.total + _MISSED * (each.total - each.insertions) for each in map(errors.__getitem__, paths)
        ]
        found.append(np.reshape(losses, (len(_LM_FACTORS), len(_PENALTIES))))
    return found


def _smoothing(size: int) -> np.ndarray:
    near = np.exp(-(np.subtract.outer(np.arange(size), np.arange(size)) ** 2.0))
    return near / near.sum(axis=1, keepdims=True)


def _best(losses: np.ndarray) -> tuple[int, int]:
    """The place in a table of losses to choose. Its neighbours count too, as the table is rough."""
    smoothed = _smoothing(len(_LM_FACTORS)) @ losses @ _smoothing(len(_PENALTIES)).T
    strayed = np.add.outer((np.log(_LM_FACTORS) / _LM_SPREAD) ** 2, (_PENALTIES / _PENALTY_SPREAD) ** 2)
    factor, penalty = np.unravel_index((smoothed + strayed / 2).argmin(), losses.shape)
    return int(factor), int(penalty)


_SHARED = _best(np.zeros((len(_LM_FACTORS), len(_PENALTIES))))


def _point(place: tuple[int, int], lm_weight: float) -> OperatingPoint:
    factor, penalty = place
    return OperatingPoint(
        round(float(_LM_FACTORS[factor] * lm_weight), 1), float(_PENALTIES[penalty]), lm_weight
    )


@dataclass(frozen=True)
class OperatingPointStep(Step):
    name = OPERATING_POINT
    points: Mapping[str, OperatingPoint] = field(default_factory=dict)

    def as_pool(self) -> "OperatingPointStep":
        return OperatingPointStep()

    def why_not(self, run: Run, decodes: HeldOutDecodes) -> str | None:
        return "it is each speaker's own" if run.is_pool else super().why_not(run, decodes)

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        """Points are chosen on the lattices. If they clearly gain, the speech is searched again at them.

        One verdict serves all the speakers. Keeping only those who gained would pass chance off as gain.
        """
        decoded = decodes.per_speaker(list(zip(decodes.rows, decodes.lattices)))
        parts = run.executor.run("choosing the word penalty", _losses, decodes.lm_weight, decoded)
        losses = np.array(decodes.joined(parts))
        weighted = losses * decodes.split.weights[:, None, None]
        points = {}
        places: dict[int, tuple[int, int]] = {}  # of each row, as the other folds choose it
        for name, own in decodes.by_speaker.items():
            for held, rest in decodes.split.row_folds:
                if (place := _best(weighted[np.intersect1d(rest, own)].sum(axis=0))) != _SHARED:
                    places |= dict.fromkeys(np.intersect1d(held, own).tolist(), place)
            if (place := _best(weighted[own].sum(axis=0))) != _SHARED:
                points[name] = _point(place, decodes.lm_weight)
        at_shared = np.array([own[_SHARED] for own in losses])
        at_own = np.array([own[places.get(at, _SHARED)] for at, own in enumerate(losses)])
        if not points or not decodes.guard.accepts(at_shared, at_own):
            note = f"no clear gain over LM weight {decodes.lm_weight:g} and no word penalty"
            return OperatingPointStep(), decodes.noting(StepResult(OPERATING_POINT, None, False, note))
        rows = list(decodes.rows)
        for at, place in places.items():
            rows[at] = rows[at]._replace(point=_point(place, decodes.lm_weight))
        moved = ([at for at in own if at in places] for own in decodes.by_speaker.values())
        changed = [own for own in moved if own]
        tasks = [[rows[at] for at in own] for own in changed]
        lattices = list(decodes.lattices)
        for own, found in zip(
            changed, run.executor.run("searching with penalties", decode_rows, None, tasks)
        ):
            for at, lattice in zip(own, found):
                lattices[at] = lattice
        note = (
            f"for {len(points)} of {len(decodes.by_speaker)} speakers" if len(decodes.by_speaker) > 1 else ""
        )
        is_kept, decodes = decodes.tried(OPERATING_POINT, lattices, note)
        if not is_kept:
            return OperatingPointStep(), decodes
        return OperatingPointStep(points), replace(decodes, rows=rows)

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        return replace(params, point=self.points.get(who.speaker or ""))

    def save(self, store: Store) -> None:
        for name, point in self.points.items():
            store.speakers[name]["operating_point"] = point._asdict()

    @classmethod
    def load(cls, store: Store, base: Base) -> "OperatingPointStep":
        entries = {name: entry.get("operating_point") for name, entry in store.speakers.items()}
        points = {name: OperatingPoint(**entry) for name, entry in entries.items() if entry}
        for point in points.values():
            check_range(f"a word_penalty in {store.path}", point.word_penalty, -100, 100)
            for weight in (point.lm_weight, point.shared_lm_weight):
                check_range(f"an lm_weight in {store.path}", weight, 0.5, 1000)
        return cls(points)
