"""What the page needs to know of a profile, from its ``profile.yaml`` and from a note of our own."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from kaldi_ec.formats.text import read_yaml
from kaldi_ec.profile.profile_dir import INDEX
from kaldi_ec.profile.results import PHRASES

_NOTE = "page.json"


@dataclass(frozen=True)
class Note:
    """What the page gave a profile to learn from. It is empty for a profile that was made elsewhere."""

    commands: list[str] = field(default_factory=list)
    inputs: str = ""  # a digest of the recordings and the lists of words


def identity(profile: Path) -> str | None:
    """A digest of the index, which has a checksum of every file. None if it is no profile."""
    try:
        return hashlib.sha256((profile / INDEX).read_bytes()).hexdigest()
    except OSError:
        return None


def write_note(profile: Path, note: Note) -> None:
    content = {"profile": identity(profile), **asdict(note)}
    (profile / _NOTE).write_text(json.dumps(content), encoding="utf-8")


def read_note(profile: Path) -> Note:
    try:
        content = json.loads((profile / _NOTE).read_bytes())
        is_own = content["profile"] == identity(profile)
        return Note(content["commands"], content["inputs"]) if is_own else Note()
    except (OSError, ValueError, KeyError, TypeError):
        return Note()


def speakers(am: Path) -> list[str]:
    """Those of a profile. A plain model has none."""
    return [str(name) for name in read_yaml(am / INDEX).get("speakers") or ()] if identity(am) else []


def summary(profile: Path, transcripts: Mapping[str, str]) -> dict[str, Any]:
    """The held-out WERs, each None if it could not be measured, and the recordings that were not used.

    Those go by their ``transcripts``, which are given by the file's name without its ending.
    """
    index = read_yaml(profile / INDEX)
    left_out = index.get("left_out") or {}
    rows = index.get("held_out") or []
    kept = [row for row in rows if row["is_kept"] and row["wer"] is not None]
    dictation = [row["wer"] for row in kept if row["name"] != PHRASES]
    is_measured = any(row["wer"] is not None for row in rows[1:] if row["name"] != PHRASES)
    return {
        "before": rows[0]["wer"] if rows else None,
        "after": dictation[-1] if is_measured and dictation else None,
        "commands": next((row["wer"] for row in kept if row["name"] == PHRASES), None),
        "left_out": [
            [transcripts.get(Path(name).stem) or Path(name).name, why] for name, why in left_out.items()
        ],
        "has_report": (profile / "report.html").is_file(),
        "learned": (profile / INDEX).stat().st_mtime,
    }
