"""Learn a speaker's phone confusions and correct them inside a Kaldi set-up.

The names in ``__all__`` are the public API: a function for each command, and the one exception that
they raise. Every submodule is private and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from kaldi_ec.errors import KaldiEcError

if TYPE_CHECKING:
    from kaldi_ec.acoustic.align import align as align
    from kaldi_ec.acoustic.recognize import recognize as recognize
    from kaldi_ec.acoustic.weight_features import weight_features as weight_features
    from kaldi_ec.correct.decode import decode as decode
    from kaldi_ec.graph.command_grammar import make_grammar as make_grammar
    from kaldi_ec.graph.make_graph import make_graph as make_graph
    from kaldi_ec.graph.make_lang import make_lang as make_lang
    from kaldi_ec.graph.prepare_lang import prepare_lang as prepare_lang
    from kaldi_ec.report.report import write_report as write_report
    from kaldi_ec.scoring.score import score as score
    from kaldi_ec.tuning.train import train as train
    from kaldi_ec.tuning.train import train_prior as train_prior
    from kaldi_ec.tuning.tune import tune as tune
    from kaldi_ec.tuning.tune_am import tune_am as tune_am
    from kaldi_ec.verify.train import train_verifier as train_verifier
    from kaldi_ec.verify.verify import verify_words as verify_words

__version__ = "0.1.0"

# Imported on first use, so that ``kaldi-ec --help`` does not wait for numba.
_HOMES = {
    "align": "acoustic.align",
    "decode": "correct.decode",
    "make_grammar": "graph.command_grammar",
    "make_graph": "graph.make_graph",
    "make_lang": "graph.make_lang",
    "prepare_lang": "graph.prepare_lang",
    "recognize": "acoustic.recognize",
    "score": "scoring.score",
    "train": "tuning.train",
    "train_prior": "tuning.train",
    "train_verifier": "verify.train",
    "tune": "tuning.tune",
    "tune_am": "tuning.tune_am",
    "verify_words": "verify.verify",
    "weight_features": "acoustic.weight_features",
    "write_report": "report.report",
}

__all__ = ["KaldiEcError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kaldi_ec' has no attribute {name!r}")
    return getattr(importlib.import_module(f"kaldi_ec.{_HOMES[name]}"), name)
