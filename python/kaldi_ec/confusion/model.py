"""An error model: the confusion counts of a pool and of its own speakers, and how to decode with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from kaldi_ec.confusion.counts import FROM_ALIGNED, Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.confusion.settings import ALONE, Settings, Weights, check_range
from kaldi_ec.search.edit_transducer import EditTransducer


@dataclass(frozen=True)
class Policy:
    """The settings of the error model and the weights of decoding, for adapted or for unseen speakers."""

    settings: Settings = field(default_factory=Settings)
    alone: Weights = ALONE  # for decoding the recognised phones with no first-pass word lattice
    first_pass: Weights | None = None  # for rescoring a first pass; None if training had none
    prefer_alone: bool = False  # held-out data did better without the first pass than with it

    @staticmethod
    def parse(content: dict[str, Any]) -> "Policy":
        """From its entry in ``model.yaml``."""
        first_pass = None if content.get("first_pass") is None else Weights(**content["first_pass"])
        alone = Weights(**content["alone"])
        check_range("the scale under 'alone'", alone.scale, 0.01, 100)
        return Policy(Settings(**content["settings"]), alone, first_pass, content["prefer_alone"] is True)


@dataclass(frozen=True)
class ConfusionModel:
    """The counts from which any speaker's edit transducer is estimated.

    Those in ``speakers`` are decoded with their own counts on top of the pool's, under the policy
    ``adapted``. Anyone else gets the pool's counts only, under ``unseen``.
    """

    inventory: Inventory
    pool: Mapping[str, Counts] = field(default_factory=dict)
    speakers: Mapping[str, Speaker] = field(default_factory=dict)
    unseen: Policy = field(default_factory=Policy)
    adapted: Policy = field(default_factory=Policy)
    held_out: dict[str, Any] = field(default_factory=dict)  # what training measured; decoding ignores it

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.inventory, list(self.pool.values()))

    @cached_property
    def aligned_estimator(self) -> Estimator:
        """The estimator for counts from forced alignment. Rename a speaker's with ``FROM_ALIGNED`` first."""
        return Estimator(self.inventory, [counts.renamed(FROM_ALIGNED) for counts in self.pool.values()])

    def with_speakers(self, speakers: Mapping[str, Speaker]) -> "ConfusionModel":
        """A copy with other speakers. It shares this model's estimator, which is slow to make."""
        changed = replace(self, speakers=speakers)
        vars(changed)["estimator"] = self.estimator
        return changed

    def speaker(self, name: str | None) -> tuple[Speaker, Policy]:
        """A speaker's counts, and the policy with that speaker's tuned scales put in."""
        if name is None or name not in self.speakers:
            return Speaker(), self.unseen
        speaker = self.speakers[name]
        policy = self.adapted
        if speaker.scale is not None:
            policy = replace(policy, alone=replace(policy.alone, scale=speaker.scale))
        if speaker.first_pass_scale is not None:
            weights = replace(policy.first_pass or Weights(), scale=speaker.first_pass_scale)
            policy = replace(policy, first_pass=weights)
        return speaker, policy

    def transducer(self, name: str | None) -> EditTransducer:
        speaker, policy = self.speaker(name)
        return self.estimator.transducer(speaker, policy.settings)
