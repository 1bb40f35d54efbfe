"""Kaldi data dirs."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_map, require_dir, require_file
from kaldi_ec.formats.transcripts import read_transcripts


@dataclass(frozen=True)
class DataDir:
    """The utterances that a stage works on, in Kaldi's order. ``text`` is read only on request."""

    path: Path
    utt2spk: dict[str, str]

    @property
    def utterances(self) -> list[str]:
        return list(self.utt2spk)

    @property
    def spk2utt(self) -> dict[str, list[str]]:
        return by_speaker(self.utt2spk.items())

    def of_speakers(self, speakers: Container[str]) -> "DataDir":
        return DataDir(self.path, {utt: name for utt, name in self.utt2spk.items() if name in speakers})

    def of_speaker(self, speaker: str | None) -> "DataDir":
        """The part that a ``--speaker`` option selects: all for None. An unknown speaker is an error."""
        if speaker is None:
            return self
        known = self.spk2utt
        if nfc(speaker) not in known:
            raise bad_file(
                self.path / "utt2spk", f"has no speaker {speaker}", f"Give one of {examples(known)}"
            )
        return self.of_speakers({nfc(speaker)})

    def transcripts(self) -> dict[str, list[str]]:
        """The tokens of every utterance that has a line in ``text``."""
        path = require_file(self.path / "text", "This stage needs transcripts: lines of 'utterance words'")
        text = read_transcripts(path, self.utt2spk)
        if not text.keys() & self.utt2spk.keys():
            raise bad_file(path, "has none of the utterances of utt2spk", "Use the same ids in both")
        return {utt: text[utt] for utt in self.utt2spk if utt in text}


def by_speaker(utt2spk: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for utt, speaker in utt2spk:
        groups.setdefault(speaker, []).append(utt)
    return dict(sorted(groups.items()))


def read_utt2spk(path: PathLike) -> dict[str, str]:
    utt2spk = {}
    for utt, (line, speaker) in read_map(path).items():
        if len(speaker.split()) != 1:
            problem = f"expected an utterance and one speaker, found '{f'{utt} {speaker}'.strip()}'"
            raise bad_file(path, problem, "Separate the two ids by a space, and use none inside them", line)
        utt2spk[utt] = nfc(speaker)
    return dict(sorted(utt2spk.items()))


def read_data_dir(path: PathLike) -> DataDir:
    path = require_dir(path, "a Kaldi data dir")
    source = require_file(path / "utt2spk", "A data dir needs it: lines of 'utterance speaker'")
    utt2spk = read_utt2spk(source)
    if not utt2spk:
        raise bad_file(source, "lists no utterances", "Add lines of 'utterance speaker'")
    return DataDir(path, utt2spk)
