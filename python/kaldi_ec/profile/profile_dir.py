"""A stored profile. docs/formats.md describes the files."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.confusion.settings import Weights, check_range
from kaldi_ec.correct.confusion_dir import load_model, save_counts
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.fst import Fst, read_fst, write_fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.text import read_yaml, require_dir, write_yaml
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.profile.base import Arrays, Base, Origin
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.profile import (
    Person,
    Profile,
    SpeakerParams,
    SpeakerPrior,
    Stack,
    Step,
    Taught,
    Variation,
)
from kaldi_ec.verify.verifier_dir import read_verifier, verifier_phones, write_verifier

_FORMAT, _VERSION = "kaldi-ec profile", 1
INDEX = "profile.yaml"
_PARTS = ("am", "lang", "vosk", "graphs", "arrays", "speakers", "confusions", "verifier", "pool_verifier")
PROFILE_FILES = (INDEX, *_PARTS)
_AGAIN = "Copy the whole profile again, or run personalize again"


def is_profile(path: PathLike) -> bool:
    """Also one that has lost its index, so that opening it says so."""
    return Path(path, INDEX).exists() or (Path(path, "am", "final.mdl").exists() and not is_vosk(path))


def _checksum(path: Path) -> list[int]:
    content = path.read_bytes()
    return [len(content), zlib.crc32(content)]


def _save(path: Path, **arrays: Any) -> None:
    path.parent.mkdir(exist_ok=True)
    np.savez_compressed(path, **{name: each for name, each in arrays.items() if each is not None})


def _load(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def _variant_arrays(variants: Sequence[Pronunciation]) -> Arrays:
    return {
        "words": np.array([each.word for each in variants], np.int32),
        "costs": np.array([each.cost for each in variants], np.float64),
        "lengths": np.array([len(each.phones) for each in variants], np.int32),
        "phones": np.array([phone for each in variants for phone in each.phones], np.int32),
    }


def _variants(arrays: Arrays) -> list[Pronunciation]:
    every = iter(arrays["phones"].tolist())
    phones = (tuple(islice(every, length)) for length in arrays["lengths"].tolist())
    return [Pronunciation(*each) for each in zip(arrays["words"].tolist(), phones, arrays["costs"].tolist())]


def _pool_arrays(pool: Taught | None) -> Arrays:
    if isinstance(pool, Pool):
        return {"shift": pool.shift, "voices": pool.voices.astype(np.float16)}
    return pool.arrays() if pool else {}


def _pool(arrays: Arrays) -> Taught | None:
    if "shift" in arrays:
        return Pool(arrays["shift"], arrays["voices"].astype(np.float32))
    return found if (found := NnetDelta.among(arrays)).parts else None


def _own_graph(number: int) -> str:
    return f"graphs/speaker_{number}.fst.xz"


def _write_stack(out: Path, name: str, stack: Stack, graph_name: str) -> dict[str, Any]:
    variation, graph = stack.variation, out / "graphs" / f"{graph_name}.fst"
    _save(
        out / "arrays" / f"{name}.npz",
        feature_weights=stack.feature_weights,
        **_variant_arrays(variation.variants if variation else ()),
    )
    if variation and not graph.exists():
        write_fst(graph, variation.graph)
    correction = stack.correction and asdict(stack.correction)
    return {"lm_weight": stack.lm_weight, "graph": variation and graph_name, "correction": correction}


def write_profile(out: Path, profile: Profile, dirs: BaseDirs, left_out: Mapping[str, str]) -> None:
    """``dirs`` are those of its base."""
    common, speakers = profile.common, {}
    dirs.copy_to(out)
    for folder in ("graphs", "confusions"):
        (out / folder).mkdir()
    is_compiled = profile.base.origin is Origin.COMPILED
    for name, graph in (
        ("base", profile.base.graph if is_compiled else None),
        ("phones", profile.phone_graph),
    ):
        if graph is not None:
            write_fst(out / "graphs" / f"{name}.fst", graph)
    _save(out / "arrays" / "pool.npz", cmvn=profile.cmvn, **_pool_arrays(common.pool))
    for number, (name, person) in enumerate(profile.people.items(), 1):
        cmvn, difference, variants, graph = person.voiceprint()
        if graph is not None:
            write_fst(out / _own_graph(number), graph)
        _save(
            out / "speakers" / f"{number}.npz",
            cmvn=cmvn,
            **(difference.arrays() if difference else {}),
            **_variant_arrays(variants),
        )
        speakers[name] = {"number": number, "adapted": difference is not None, "record": dict(person.record)}
    if profile.confusions:
        save_counts(profile.confusions(), out / "confusions")
    for name, verifier in (("verifier", profile.verifier), ("pool_verifier", profile.shared_verifier)):
        (out / name).mkdir()
        write_verifier(out / name, verifier)
    own_graph = "pool" if profile.stack.variation is common.stack.variation else "speakers"
    stacks = {
        "pool": _write_stack(out, "pool_stack", common.stack, "pool"),
        "speakers": _write_stack(out, "speakers_stack", profile.stack, own_graph),
    }
    files = sorted(path for part in _PARTS for path in (out / part).rglob("*") if path.is_file())
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "held_out": [step._asdict() for step in profile.steps],
        "speakers": speakers,
        "left_out": dict(left_out),
        "pool_speakers": list(common.speakers),
        "stacks": stacks,
        "files": {path.relative_to(out).as_posix(): _checksum(path) for path in files},
        "whole": True,
    }
    write_yaml(out / INDEX, content)


class ProfileDir:
    """Opening it checks that every file is as it was written."""

    def __init__(self, path: PathLike, mfcc_config: PathLike | None = None) -> None:
        self.path = require_dir(path, "a profile from kaldi-ec personalize")
        self.index = self.path / INDEX
        if not self.index.is_file():
            raise bad_file(path, f"has no {INDEX}, so it is cut short or is no profile", _AGAIN)
        try:
            self._content = content = read_yaml(self.index)
        except KaldiEcError:
            raise bad_file(self.index, "is cut short or damaged", _AGAIN) from None
        if isinstance(version := content.get("version"), int) and version > _VERSION:
            problem = f"has format version {version}, and this release reads up to {_VERSION}"
            raise bad_file(self.index, problem, "Upgrade kaldi-ec")
        if (
            content.get("format") != _FORMAT
            or content.get("whole") is not True
            or not isinstance(content.get("files"), dict)
        ):
            raise bad_file(self.index, "is cut short or damaged", _AGAIN)
        for name, expected in content["files"].items():
            if not (file := self.path / str(name)).is_file():
                raise bad_file(file, "is missing, so the profile is cut short", _AGAIN)
            if _checksum(file) != expected:
                raise bad_file(file, "is cut short, or was changed", _AGAIN)
        vosk = VoskDir(self.path / "vosk") if (self.path / "vosk").exists() else None
        lang = Lang(self.path / "lang").as_stored(verifier_phones(self.path / "verifier"), path)
        self.dirs = BaseDirs(ModelDir(self.path / "am", None, mfcc_config), lang, vosk)
        self.speakers = [str(name) for name in content.get("speakers") or ()]
        self.has_graph = "graphs/base.fst" in content["files"]

    def read(self, made: Callable[[BaseDirs], Base] = BaseDirs.to_decode) -> Profile:
        """A profile whose graph is not stored gets the base that is ``made`` of its dirs."""
        base = (
            self.dirs.base(read_fst(self.path / "graphs/base.fst"), Origin.COMPILED)
            if self.has_graph
            else made(self.dirs)
        )
        try:
            return self._profile(self._content, base)
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            raise bad_file(self.index, f"an entry is missing or wrong ({error})", "Undo the edit") from None

    def _profile(self, content: dict[str, Any], base: Base) -> Profile:
        @cache
        def graph(name: str) -> Fst:
            return read_fst(self.path / "graphs" / f"{name}.fst")

        variations: dict[str, Variation] = {}

        def stack(name: str) -> Stack:
            entry, arrays = content["stacks"][name], _load(self.path / "arrays" / f"{name}_stack.npz")
            check_range(f"an lm_weight in {self.index}", entry["lm_weight"], 1, 1000)
            if (which := entry["graph"]) and which not in variations:
                variations[which] = Variation(_variants(arrays), graph(which))
            correction = entry["correction"] and Weights(**entry["correction"])
            return Stack(entry["lm_weight"], arrays.get("feature_weights"), variations.get(which), correction)

        shared = _load(self.path / "arrays" / "pool.npz")
        people = {
            str(name): Person(
                partial(self._voiceprint, base, int(entry["number"]), entry["adapted"]), entry["record"]
            )
            for name, entry in content["speakers"].items()
        }
        confusions = cache(lambda: load_model(self.path / "confusions", base.phonology.vocabulary))
        return Profile(
            base,
            read_verifier(self.path / "verifier"),
            SpeakerPrior(
                [str(name) for name in content["pool_speakers"]],
                _pool(shared),
                stack("pool"),
                partial(read_verifier, self.path / "pool_verifier"),
            ),
            stack("speakers"),
            people,
            confusions if "confusions/model.yaml" in content["files"] else None,
            graph("phones") if "graphs/phones.fst" in content["files"] else None,
            shared.get("cmvn"),
            [Step(**step) for step in content["held_out"]],
        )

    def _voiceprint(self, base: Base, number: int, is_adapted: bool) -> SpeakerParams:
        arrays = _load(self.path / "speakers" / f"{number}.npz")
        difference = base.change(arrays) if is_adapted else None
        graph = read_fst(self.path / name) if (name := _own_graph(number)) in self._content["files"] else None
        return SpeakerParams(arrays["cmvn"], difference, _variants(arrays), graph)
