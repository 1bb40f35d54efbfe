"""What ``prompts`` is given: the recogniser, the recordings so far, commands and writing."""

import logging
import math
from pathlib import Path

from kaldi_ec.data.listing import is_data_dir, list_folder
from kaldi_ec.data.recordings import RecordingFolder, as_id
from kaldi_ec.errors import PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.data_dir import read_utt2spk
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.phrase_list import read_phrases
from kaldi_ec.formats.prose import read_prose, split_prose
from kaldi_ec.formats.text import require_dir, require_file
from kaldi_ec.formats.transcripts import read_transcripts
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.models.word_lookup import LangLookup, VoskLookup, WordLookup
from kaldi_ec.profile.profile_dir import ProfileDir, is_profile
from kaldi_ec.report.prompts import MAX_PROMPTS, Prompt
from kaldi_ec.report.sentences import as_prompts
from kaldi_ec.report.takes import MAX_COMMANDS, worth_recording

log = logging.getLogger(__name__)

_GIVE_A_MODEL = "a profile from kaldi-ec personalize, a Vosk model, or a model dir with --lang"


def open_recogniser(am: PathLike, lang: PathLike | None) -> tuple[WordLookup, ProfileDir | None]:
    """Its words, and the profile if it is one."""
    folder = require_dir(model_folder(am), _GIVE_A_MODEL)
    if is_vosk(folder) or is_profile(folder):
        if lang is not None:
            raise bad_file(am, "has its own lexicon and grammar", "Leave out --lang")
        if is_vosk(folder):
            return VoskLookup(VoskDir(folder)), None
        profile = ProfileDir(folder)
        return LangLookup(profile.dirs.lang), profile
    model = require_file(folder / "final.mdl", f"Give {_GIVE_A_MODEL}")
    if lang is None:
        raise bad_file(am, "is a Kaldi model dir, so it needs its lexicon and grammar", "Give --lang")
    language = Lang(lang)
    language.check_model(read_transition_model(model), model)
    return LangLookup(language), None


def profile_speaker(profile: ProfileDir | None, speaker: str | None) -> str | None:
    """The speaker as the profile names them. None for someone who is new to it."""
    known = profile.speakers if profile else []
    if speaker is None and len(known) == 1:
        return known[0]
    if speaker is not None and as_id(speaker) in known:
        return as_id(speaker)
    if known:
        log.warning("These prompts are for a new speaker. Give --speaker for one of %s", examples(known))
    return None


def _data_dir_transcripts(folder: Path) -> dict[str, tuple[str | None, list[str]]]:
    speakers = read_utt2spk(require_file(folder / "utt2spk", "A data dir needs it"))
    if not speakers:
        return {}
    text = read_transcripts(require_file(folder / "text", "Give a data dir with transcripts"), speakers)
    return {utt: (name, text[utt]) for utt, name in speakers.items() if utt in text}


def _folder_transcripts(folder: Path) -> dict[str, tuple[str | None, list[str]]]:
    """The speaker is None where the folder does not name one."""
    if not list_folder(folder).recordings:
        return {}
    recordings = RecordingFolder(folder)
    recordings.warn_of_passed_over()
    transcripts, faults = recordings.transcripts(list(recordings.recordings))
    warn_count(log, faults, f"recordings in {folder} have no readable transcript, and do not count")
    found = {}
    for utt, segments in transcripts.items():
        recording = recordings.recordings[utt]
        for number, segment in enumerate(segments, 1):
            name = as_id(segment.speaker) or (recording.speaker if recording.is_named else None)
            found[utt if len(segments) == 1 else f"{utt}-{number:04}"] = (name, list(segment.words))
    return found


def read_recorded(path: PathLike, speaker: str | None, is_given: bool) -> dict[str, list[str]]:
    """A speaker's transcripts by utterance id. Recordings that name no speaker count for anyone.

    Unless the speaker ``is_given`` by the user, a folder that lacks the name is taken to be all theirs.
    """
    folder = require_dir(path, "a folder of recordings or a Kaldi data dir, which may be empty")
    found = _data_dir_transcripts(folder) if is_data_dir(folder) else _folder_transcripts(folder)
    names = {name for name, _ in found.values() if name is not None}
    wanted = None if speaker is None else as_id(speaker)
    if wanted in names or is_given:
        if names and wanted not in names:
            log.warning("%s has no speaker %s, only %s", path, wanted, examples(names))
        return {utt: words for utt, (name, words) in found.items() if name in (None, wanted)}
    if len(names) > 1:
        log.warning("All speakers of %s count as one. Give --speaker for one of %s", path, examples(names))
    return {utt: words for utt, (_, words) in found.items()}


def read_commands(path: PathLike, lookup: WordLookup) -> list[Prompt]:
    """The commands to record, as they were written. They may have words that the lexicon lacks."""
    lines = []
    for phrase in read_phrases(path):
        sentences = as_prompts(map(" ".join, phrase.sentences(lookup.word_ids)), lookup)
        if not sentences:
            raise phrase.error("has no words", "Remove it")
        lines += [each.text for each in worth_recording(sentences)]
    commands = as_prompts(lines, lookup)
    if len(commands) > MAX_COMMANDS:
        raise bad_file(path, f"has {len(commands):,} commands to record", f"Give at most {MAX_COMMANDS:,}")
    return commands


def read_writing(path: PathLike, lookup: WordLookup) -> list[Prompt]:
    """The sentences of ordinary writing, or of a Kaldi ``text`` file. Of very many, an even sample."""
    sentences = list(dict.fromkeys(split_prose(read_prose(path), lookup.word_ids)))
    return as_prompts(sentences[:: math.ceil(len(sentences) / MAX_PROMPTS)], lookup)
