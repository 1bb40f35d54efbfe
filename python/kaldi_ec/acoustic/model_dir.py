"""A Kaldi model dir, and the feature options that it keeps."""

import re
import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.gmm import GmmModel, read_gmm_model, write_gmm_model
from kaldi_ec.formats.text import parse_number, read_bytes, read_text, require_dir, require_file

UNWEIGHTED = "unweighted.mdl"  # in a feature-weighted model dir, the model that it was made from
# What goes with the models into another model dir.
_SETTINGS = ("tree", "phones.txt", "final.mat", "full.mat", "final.occs", UNWEIGHTED)
_OPTION_FILES = ("cmvn_opts", "splice_opts", "delta_opts")
_TRUTH = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}


def read_options(path: Path, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Kaldi's ``--name=value`` options from a file that may be missing, typed like their defaults."""
    options = dict(defaults)
    for line, text in enumerate(read_text(path).split("\n") if path.exists() else (), 1):
        for field in text.partition("#")[0].split():
            name, _, value = field.removeprefix("--").partition("=")
            name = name.replace("_", "-").lower()
            if not field.startswith("--") or name not in defaults:
                fix = f"Known here: --{', --'.join(defaults)}"
                raise bad_file(path, f"cannot apply the option '{field}'", fix, line)
            if isinstance(defaults[name], bool):
                if value.lower() not in _TRUTH:
                    raise bad_file(path, f"--{name} is '{value}'", "Give true or false", line)
                options[name] = _TRUTH[value.lower()]
            elif isinstance(defaults[name], int) and not re.fullmatch("[0-9]{1,3}", value):
                raise bad_file(path, f"--{name} is '{value}'", "Give a whole number below 1000", line)
            elif isinstance(defaults[name], str):
                options[name] = value
            else:
                options[name] = type(defaults[name])(parse_number(value, path, line))
    return options


class ModelDir:
    """``model`` names another file than ``final.mdl`` to score with."""

    def __init__(self, path: PathLike, model: PathLike | None = None, mfcc_config: PathLike | None = None):
        self.path = require_dir(path, "a Kaldi model dir, such as exp/tri3")
        self.file = require_file(model or self.path / "final.mdl", "Give a dir with a trained model")
        self._mfcc_config = require_file(mfcc_config) if mfcc_config else None

    @cached_property
    def model(self) -> GmmModel:
        return read_gmm_model(self.file)

    @property
    def is_speaker_adapted(self) -> bool:
        return self.file.suffix != ".alimdl" and (self.path / "final.alimdl").exists()

    @cached_property
    def unadapted_model(self) -> GmmModel:
        """The model for features without a transform."""
        return self._companion("final.alimdl") if self.is_speaker_adapted else self.model

    @cached_property
    def fmllr_model(self) -> GmmModel:
        """The model to estimate transforms for. A weighted one would have them stretch its weak features."""
        return self._companion(UNWEIGHTED) if (self.path / UNWEIGHTED).exists() else self.model

    def _companion(self, name: str) -> GmmModel:
        other = read_gmm_model(self.path / name)
        ours, theirs = self.model.mixtures, other.mixtures
        if (ours.dim, ours.num_pdfs) != (theirs.dim, theirs.num_pdfs):
            raise bad_file(self.path / name, f"does not fit {self.file}", "Copy both from one model dir")
        return other

    def require_transforms(self, transform_dir: PathLike | None, way_out: str = "") -> None:
        if self.is_speaker_adapted and transform_dir is None:
            fix = "Give --transform-dir with these speakers' trans.*" + (
                way_out or ", which kaldi-ec align --fmllr and recognize --fmllr write"
            )
            raise bad_file(
                self.file, "is speaker-adapted (it has a final.alimdl) and needs fMLLR transforms", fix
            )

    def check_fmllr_options(self, transform_dir: PathLike | None, fmllr: bool) -> None:
        if fmllr and transform_dir is not None:
            raise KaldiEcError("--fmllr estimates transforms and --transform-dir reads them. Give only one.")
        if not fmllr:
            self.require_transforms(transform_dir, ", or --fmllr to estimate them")

    @property
    def mfcc_config(self) -> Path | None:
        """The given one, the model dir's, or that of the recipe which holds the model dir."""
        places = [self.path, self.path / "conf", self.path.absolute().parent.parent / "conf", Path("conf")]
        found = (place / "mfcc.conf" for place in places if (place / "mfcc.conf").is_file())
        return self._mfcc_config or next(found, None)

    def copy_settings(self, out: Path) -> None:
        for name in _SETTINGS + _OPTION_FILES:
            if (self.path / name).is_file():
                shutil.copyfile(self.path / name, out / name)
        if self.mfcc_config:
            shutil.copyfile(self.mfcc_config, out / "mfcc.conf")

    def write_changed(self, out: Path, model: GmmModel, unadapted: GmmModel) -> None:
        """A model dir like this one, binary or text as it is, with other models."""
        self.copy_settings(out)
        binary = read_bytes(self.file).startswith(b"\0B")
        write_gmm_model(out / "final.mdl", model, binary)
        if self.is_speaker_adapted:
            write_gmm_model(out / "final.alimdl", unadapted, binary)
