"""Kaldi's option files, such as ``mfcc.conf`` and ``cmvn_opts``."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.text import parse_number, read_text

_BOOLEANS = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}


def read_options(path: Path, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Kaldi's ``--name=value`` options from a file, or the ``defaults`` if it is missing.

    Each value is parsed as the type of its default. An option that has no default is an error.
    """
    options = dict(defaults)
    for line, text in enumerate(read_text(path).split("\n") if path.exists() else (), 1):
        for field in text.partition("#")[0].split():
            name, _, value = field.removeprefix("--").partition("=")
            name = name.replace("_", "-").lower()
            if not field.startswith("--") or name not in defaults:
                fix = f"Known here: --{', --'.join(defaults)}"
                raise bad_file(path, f"cannot apply the option '{field}'", fix, line)
            if isinstance(defaults[name], bool):
                if value.lower() not in _BOOLEANS:
                    raise bad_file(path, f"--{name} is '{value}'", "Give true or false", line)
                options[name] = _BOOLEANS[value.lower()]
            elif isinstance(defaults[name], int) and not re.fullmatch("[0-9]{1,3}", value):
                raise bad_file(path, f"--{name} is '{value}'", "Give a whole number below 1000", line)
            elif isinstance(defaults[name], str):
                options[name] = value
            else:
                options[name] = type(defaults[name])(parse_number(value, path, line))
    return options
