"""An acoustic model of the Montreal Forced Aligner: Kaldi's GMM files, with the settings in ``meta.json``."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.text import read_text, read_yaml
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.jobs.scratch import lasting_text_file

_AGAIN = "Download the model again"
# Each MFCC setting, with Kaldi's option for it and the value that MFA takes if the model gives none.
_MFCC = {
    "sample_frequency": ("sample-frequency", 16000),
    "frame_shift": ("frame-shift", 10),
    "frame_length": ("frame-length", 25),
    "dither": ("dither", 0.0001),
    "preemphasis_coefficient": ("preemphasis-coefficient", 0.97),
    "snip_edges": ("snip-edges", True),
    "num_mel_bins": ("num-mel-bins", 23),
    "low_frequency": ("low-freq", 20),
    "high_frequency": ("high-freq", 7800),
    "num_coefficients": ("num-ceps", 13),
    "use_energy": ("use-energy", False),
    "energy_floor": ("energy-floor", 1),
    "raw_energy": ("raw-energy", True),
    "cepstral_lifter": ("cepstral-lifter", 22),
    "allow_downsample": ("allow-downsample", True),
    "allow_upsample": ("allow-upsample", True),
}
_SPLICING = {"splice_left_context": ("left-context", 3), "splice_right_context": ("right-context", 3)}
_POSITIONS = ("_B", "_E", "_I", "_S")


def mfa_files(folder: Path) -> dict[str, Path]:
    """What stands for the files of a Kaldi model dir, by their names there. Empty for any other model."""
    path = next((folder / name for name in ("meta.json", "meta.yaml") if (folder / name).is_file()), None)
    if path is None or "architecture" not in (meta := _read_meta(path)):
        return {}
    features = _features(meta, path)
    texts = {"mfcc.conf": _options(features, _MFCC, path)}
    found = {}
    if not features.get("uses_cmvn", True):
        texts["cmvn_opts"] = "--norm-means=false\n"
    if (folder / "lda.mat").exists():
        found["final.mat"] = folder / "lda.mat"
        texts["splice_opts"] = _options(features, _SPLICING, path)
    elif not features.get("uses_deltas", features.get("deltas", True)):
        texts["delta_opts"] = "--delta-order=0\n"
    if not (folder / "phones.txt").exists() and (phones := _phone_ids(meta, folder)):
        texts["phones.txt"] = "".join(f"{name} {index}\n" for name, index in phones.items())
    return found | {name: lasting_text_file(name, text) for name, text in texts.items()}


def _read_meta(path: Path) -> dict[str, Any]:
    if path.suffix == ".yaml":
        return read_yaml(path)
    try:
        meta = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise bad_file(path, "is cut short, or is not JSON", _AGAIN, error.lineno) from None
    return meta if isinstance(meta, dict) else {}


def _features(meta: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """The settings that the model gives. The first releases give only the text "mfcc+deltas"."""
    given = meta.get("features")
    features = {k: v for k, v in given.items() if v is not None} if isinstance(given, dict) else {}
    kind = features.get("feature_type", features.get("type", "mfcc"))
    if any(features.get(name) for name in ("use_pitch", "pitch", "use_voicing")):
        kind = "pitch"
    if kind != "mfcc":
        raise bad_file(path, f"the model needs {kind} features, which kaldi-ec lacks", "Give another model")
    return features


def _options(features: Mapping[str, Any], table: Mapping[str, tuple[str, float]], path: Path) -> str:
    lines = []
    for setting, (option, default) in table.items():
        value = features.get(setting, default)
        if not isinstance(value, int | float):
            raise bad_file(path, f"{setting} is '{value}'", _AGAIN)
        text = str(bool(value)).lower() if isinstance(default, bool) else f"{value:g}"
        lines.append(f"--{option}={text}\n")
    return "".join(lines)


def _phone_ids(meta: Mapping[str, Any], folder: Path) -> dict[str, int]:
    """The phone table of a model that has no ``phones.txt``. Empty if it cannot be told.

    Older releases number silence and then the sorted phones, each with or without its positions. The
    model's number of phones tells which silence phones it has, and whether there are positions.
    """
    if isinstance(mapping := meta.get("phone_mapping"), dict):
        return {"<eps>": 0} | mapping
    speech = sorted(map(str, meta["phones"])) if isinstance(meta.get("phones"), list) else []
    size = len(read_transition_model(folder / "final.mdl").topology)
    for silence in (["sil", "spn"], ["sil", "sp", "spn"]):
        tagged = [phone + tag for phone in silence for tag in ("", *_POSITIONS)]
        tagged += [phone + tag for phone in speech for tag in _POSITIONS]
        for names in (tagged, silence + speech):
            if len(names) == size:
                return {name: index for index, name in enumerate(["<eps>", *names])}
    return {}
