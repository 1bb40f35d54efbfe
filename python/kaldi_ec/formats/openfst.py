"""``kaldifst``, imported on first use.

Its OpenFst clashes with the one inside the ``vosk`` package. A program that only recognises can do
without it, and may then have both.
"""

import importlib
from typing import Any


class _Deferred:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("kaldifst"), name)


kaldifst: Any = _Deferred()
