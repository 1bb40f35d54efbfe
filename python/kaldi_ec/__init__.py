"""Learn a speaker's phone confusions and correct them inside a Kaldi set-up.

The names in ``__all__`` are the public API: a function for each command, two classes for speech in
memory with what they give, and the one exception that all raise. Every submodule is private and may change.
"""

import contextlib
import gc
import importlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from kaldi_ec.errors import KaldiEcError

if TYPE_CHECKING:
    from kaldi_ec.live.recognizer import Recognizer as Recognizer
    from kaldi_ec.live.results import Alternative as Alternative
    from kaldi_ec.live.results import Result as Result
    from kaldi_ec.live.results import Word as Word
    from kaldi_ec.live.stream import Stream as Stream
    from kaldi_ec.stages.adapt_am import adapt_am as adapt_am
    from kaldi_ec.stages.align import align as align
    from kaldi_ec.stages.corrector import Corrector as Corrector
    from kaldi_ec.stages.decode import decode as decode
    from kaldi_ec.stages.export import export as export
    from kaldi_ec.stages.import_vosk import import_vosk as import_vosk
    from kaldi_ec.stages.make_grammar import make_grammar as make_grammar
    from kaldi_ec.stages.make_graph import make_graph as make_graph
    from kaldi_ec.stages.make_lang import make_lang as make_lang
    from kaldi_ec.stages.personalize import personalize as personalize
    from kaldi_ec.stages.prepare_lang import prepare_lang as prepare_lang
    from kaldi_ec.stages.prompts import prompts as prompts
    from kaldi_ec.stages.recognize import recognize as recognize
    from kaldi_ec.stages.score import score as score
    from kaldi_ec.stages.train import train as train
    from kaldi_ec.stages.train_prior import train_prior as train_prior
    from kaldi_ec.stages.train_verifier import train_verifier as train_verifier
    from kaldi_ec.stages.transcribe import transcribe as transcribe
    from kaldi_ec.stages.tune import tune as tune
    from kaldi_ec.stages.tune_am import tune_am as tune_am
    from kaldi_ec.stages.verify_words import verify_words as verify_words
    from kaldi_ec.stages.weight_features import weight_features as weight_features
    from kaldi_ec.stages.write_report import write_report as write_report

__version__ = "0.1.0"

# Each has its own file in stages/, imported on first use so that ``kaldi-ec --help`` does not wait for numba.
_STAGES = (
    "adapt_am",
    "align",
    "decode",
    "export",
    "import_vosk",
    "make_grammar",
    "make_graph",
    "make_lang",
    "personalize",
    "prepare_lang",
    "prompts",
    "recognize",
    "score",
    "train",
    "train_prior",
    "train_verifier",
    "transcribe",
    "tune",
    "tune_am",
    "verify_words",
    "weight_features",
    "write_report",
)

_HOMES = {name: f"stages.{name}" for name in _STAGES} | {
    "Recognizer": "live.recognizer",
    "Corrector": "stages.corrector",
    "Stream": "live.stream",
    **dict.fromkeys(("Result", "Word", "Alternative"), "live.results"),
}

__all__ = ["KaldiEcError", *_HOMES]


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Imports make many objects and no garbage. Looking for some takes a tenth of a short command."""
    if not gc.isenabled():  # the program's own choice, or another thread is in here
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kaldi_ec' has no attribute {name!r}")
    with _uncollected():
        return getattr(importlib.import_module(f"kaldi_ec.{_HOMES[name]}"), name)
