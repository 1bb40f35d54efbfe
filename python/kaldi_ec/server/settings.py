"""The options of ``kaldi-ec serve``."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    """``kaldi-ec serve --help`` explains each."""

    am: Path
    host: str
    port: int
    wyoming: int | None
    language: str
    home: Path | None
    speaker: str | None
    lang: Path | None
    phrases: Path | None
    dictate: bool
    strictness: float
    token: str | None
    certificate: Path | None
    key: Path | None
    allow_host: tuple[str, ...]
    allow_origin: tuple[str, ...]
    max_connections: int
    nj: int
