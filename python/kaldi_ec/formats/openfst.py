"""``kaldifst``, imported on first use.

Its OpenFst clashes with the one inside the ``vosk`` package. Recognition does not need ``kaldifst``, so
the late import lets a program use our recogniser and ``vosk`` in one process.
"""

import importlib
from typing import Any


class _Deferred:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("kaldifst"), name)


kaldifst: Any = _Deferred()
