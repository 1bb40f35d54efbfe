"""Kaldi's option files, such as ``mfcc.conf`` and ``cmvn_opts``."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.text import parse_number, read_text

_BOOLEANS = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}
_MAX_NESTING = 5
# Where a model dir keeps its own copies of the files that its options name.
_OWN_FOLDERS = (".", "conf", "ivector_extractor", "ivector")


class Option(NamedTuple):
    """One ``--name=value``, with the file and the line that it is on."""

    text: str
    path: Path
    line: int

    @property
    def name(self) -> str:
        return self.text.removeprefix("--").partition("=")[0].replace("_", "-").lower()

    @property
    def value(self) -> str:
        return self.text.partition("=")[2].strip("'\"")

    @property
    def is_true(self) -> bool:
        if self.value.lower() not in _BOOLEANS:
            raise bad_file(self.path, f"--{self.name} is '{self.value}'", "Give true or false", self.line)
        return _BOOLEANS[self.value.lower()]

    def find_file(self) -> Path | None:
        """The file that the value names, or None.

        Kaldi runs in the recipe's root, which is some folder above the options. Failing that, the model dir
        was moved, and has the file under the end of its old path.
        """
        named = Path(self.value.replace("\\", "/"))
        home = self.path.absolute().parent
        if home.name in _OWN_FOLDERS:
            home = home.parent
        roots = [home, *home.parents, *home.resolve().parents, Path()]
        places = [root / named for root in roots]
        places += [home.joinpath(*named.parts[start:]) for start in range(1, len(named.parts))]
        places += [home / folder / named.name for folder in _OWN_FOLDERS]
        return next(filter(os.path.isfile, places), None)

    def file(self) -> Path:
        if (found := self.find_file()) is None:
            fix = f"Copy it from the model's recipe into {self.path.parent}"
            raise bad_file(self.path, f"--{self.name} names {self.value}, which is missing", fix, self.line)
        return found


def own_options(path: Path) -> list[Option]:
    """The options on the lines of a file; none if it is missing."""
    found = []
    for line, text in enumerate(read_text(path).split("\n") if path.exists() else (), 1):
        fields = re.split(r"\s+(?=-)", text.partition("#")[0].strip())  # a path may have spaces
        found += [Option(field, path, line) for field in fields if field]
    return found


def all_options(path: Path, nesting: int = 0) -> list[Option]:
    """As ``own_options``, but each ``--config`` is read. As in Kaldi, the file's own options win."""
    own = own_options(path)
    found = []
    for option in own:
        if option.name == "config" and option.value:
            if nesting == _MAX_NESTING:
                raise bad_file(path, "--config leads round in a circle", "Remove it", option.line)
            found += all_options(option.file(), nesting + 1)
    return found + [option for option in own if option.name != "config"]


def options_by_name(path: Path) -> dict[str, Option]:
    """The last of each name in ``all_options``."""
    return {option.name: option for option in all_options(path)}


def read_options(path: Path, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Kaldi's ``--name=value`` options from a file, or the ``defaults`` if it is missing.

    Each value is parsed as the type of its default. An option that has no default is an error.
    """
    options = dict(defaults)
    for option in all_options(path):
        if not option.text.startswith("--") or option.name not in defaults:
            fix = f"Known here: --{', --'.join(defaults)}"
            raise bad_file(option.path, f"cannot apply the option '{option.text}'", fix, option.line)
        options[option.name] = _parse(option, type(defaults[option.name]))
    return options


def set_options(path: Path, values: Mapping[str, float]) -> None:
    """Rewrite an option file with these values at its end, in place of any that it had for their names."""
    names = "|".join(re.escape(name).replace(r"\-", "[-_]") for name in values)
    old = re.compile(rf"(?<!\S)--({names})=[^\s#]*", re.IGNORECASE)
    lines = [old.sub("", line) for line in read_text(path).splitlines() if not old.fullmatch(line.strip())]
    lines += [f"--{name}={value:g}" for name, value in values.items()]
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def _parse(option: Option, kind: type) -> Any:
    if kind is bool:
        return option.is_true
    if kind is str:
        return option.value
    if kind is int and not re.fullmatch("[0-9]{1,3}", option.value):
        problem = f"--{option.name} is '{option.value}'"
        raise bad_file(option.path, problem, "Give a whole number below 1000", option.line)
    return kind(parse_number(option.value, option.path, option.line))
