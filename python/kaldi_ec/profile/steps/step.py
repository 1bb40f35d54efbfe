"""The shape that all the steps of a profile have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

from kaldi_ec.data.utterance import Cohort
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.store import Store

MANY_SPEAKERS = 10  # what helped this many together is taken to help the next one too

T = TypeVar("T")


@dataclass(frozen=True)
class Run:
    """One run of learning: whose speech it has, and what it starts from."""

    executor: Executor[Base]
    cohort: Cohort
    pool_size: int  # the speakers of the pool that it starts from; 0 if it has none
    is_pool: bool  # the cohort is learned only for the sake of later speakers
    mistranscribed: Collection[str] = ()  # speakers whose transcripts are not of their recordings
    phrases: Sequence[Phrase] = ()  # that the speakers will use
    params_so_far: Callable[[str], SpeakerParams] = SpeakerParams  # a speaker's, by the earlier steps

    @property
    def base(self) -> Base:
        return self.executor.base

    @property
    def trusts_pool(self) -> bool:
        return self.pool_size >= MANY_SPEAKERS

    def for_later_speakers(self, from_pool: T, learned: T) -> T:
        """A pool's part stays as it is. Without one, the cohort is the pool of whoever comes next."""
        return from_pool if self.pool_size else learned


class Membership(NamedTuple):
    """How a speaker stands to a profile."""

    speaker: str | None  # None for someone whom it never met
    trusts_pool: bool

    def choose(self, for_speakers: T, from_pool: T) -> T | None:
        """Someone new gets only what has helped many."""
        if self.speaker is not None:
            return for_speakers
        return from_pool if self.trusts_pool else None


class Step(ABC):
    """What one method has learned: for a profile's own speakers, and as a pool for later ones.

    A step is never changed: fitting it makes a new one.
    """

    name: ClassVar[str | None]  # in the table of results; None if it only prepares for other steps

    @classmethod
    def blank(cls, base: Base) -> "Step":
        """The step before it has learned anything, which leaves the recogniser as it is."""
        return cls()

    @abstractmethod
    def as_pool(self) -> "Step":
        """Without its own speakers' part: what a new run starts from."""

    def why_not(self, run: Run, decodes: HeldOutDecodes) -> str | None:
        """None if the step can be tried; or else a note for the table, which may be empty."""
        if len(decodes.split.items) < 2:
            return ""
        return "record each word twice" if decodes.split.is_stricter_than_use else None

    @abstractmethod
    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple["Step", HeldOutDecodes]:
        """The step as learned from the cohort, and the held-out decodes with as much as they agreed to."""

    @abstractmethod
    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        """A speaker's parameters with this step's part."""

    @abstractmethod
    def save(self, store: Store) -> None:
        """Writes the step's files, and its entries in the index."""

    @classmethod
    @abstractmethod
    def load(cls, store: Store, base: Base) -> "Step":
        """The reverse of ``save``. What belongs to one speaker is read only when it is applied."""
