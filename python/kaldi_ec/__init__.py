"""Learn a speaker's phone confusions and correct them inside a Kaldi set-up.

The names in ``__all__`` are the public API. Every submodule is private and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from kaldi_ec.errors import KaldiEcError

__version__ = "0.1.0"

# Imported on first use, so that ``kaldi-ec --help`` does not wait for numba.
_HOMES = {"prepare_lang": "graph.prepare_lang"}

__all__ = ["KaldiEcError"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kaldi_ec' has no attribute {name!r}")
    return getattr(importlib.import_module(f"kaldi_ec.{_HOMES[name]}"), name)
