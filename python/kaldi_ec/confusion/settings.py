"""The settings that turn a speaker's counts into an error model, and the weights of decoding with it."""

from dataclasses import dataclass, field

from kaldi_ec.errors import KaldiEcError

METHODS = ("context", "wfst", "metamodel", "extended")
SMOOTHINGS = ("prior", "base", "si", "nmf")
DIRECTIONS = ("heard", "intended")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise KaldiEcError(f"{name} is {value!r}. Give one of: {', '.join(choices)}.")


def check_range(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise KaldiEcError(f"{name} is {value!r}. Give a number from {low:g} to {high:g}.")


@dataclass(frozen=True)
class Settings:
    """How counts become probabilities. The fields are keys of ``model.yaml``; see docs/methods.md."""

    method: str = "context"
    stiffness: float = 1.0  # the strength of the pool as a prior: scales its pseudo-counts
    doubt: float = 0.1  # the share of the articulatory default mixed into the pool
    # These three are for the methods other than "context".
    smoothing: str = "prior"
    si_weight: float = 0.25  # of the speaker-independent matrix, in "si" smoothing
    direction: str = "heard"  # wfst only: P(heard | intended), or P(intended | heard)

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("smoothing", self.smoothing, SMOOTHINGS)
        check_choice("direction", self.direction, DIRECTIONS)
        check_range("stiffness", self.stiffness, 1e-3, 1e6)
        check_range("doubt", self.doubt, 0, 1)
        check_range("si_weight", self.si_weight, 0, 1)


@dataclass(frozen=True)
class Weights:
    """The weights of decoding with an error model, whose cost for a path is C.

    A path costs graph + acoustic / lm_weight + scale * C + the penalties of its words and phones.
    """

    scale: float = 0.0
    word_penalty: float = 0.0
    lm_weight: float = 12.0
    minimum_risk: bool = False  # choose by minimum Bayes risk, and not by lowest cost
    vote: float = 0.0  # the share of that risk taken from the N-best list of a search with no first pass
    phone_penalties: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_range("scale", self.scale, 0, 100)
        check_range("word_penalty", self.word_penalty, -100, 100)
        check_range("vote", self.vote, 0, 1)
        check_range("lm_weight", self.lm_weight, 0.01, 1000)
        if not isinstance(self.minimum_risk, bool) or not isinstance(self.phone_penalties, dict):
            raise KaldiEcError("minimum_risk is true or false, and phone_penalties maps phones to numbers.")
        for phone, penalty in self.phone_penalties.items():
            check_range(f"the penalty of {phone}", penalty, -100, 100)

    @property
    def changes_nothing(self) -> bool:
        return not (self.scale or self.word_penalty or self.minimum_risk or self.phone_penalties)


ALONE = Weights(scale=0.8)  # the default for decoding without a first pass
