"""The speech that a profile keeps, so that it can be learned again with more: features and transcripts."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.data.utterance import Cohort, Utterance, count_frames
from kaldi_ec.decoder.aligner import Transcriber
from kaldi_ec.errors import bad_file, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.profile.store import AGAIN, Store

log = logging.getLogger(__name__)

_HALF_PRECISION = 1e-3  # the relative error of a stored feature


def save_speech(store: Store, cohort: Cohort) -> None:
    for name, own in cohort.items():
        frames = np.concatenate([each.raw for each in own])
        file = store.speech_file(name)
        store.add_arrays(
            file,
            frames=frames.astype(np.float16) if np.abs(frames).max() < np.finfo(np.float16).max else frames,
            sizes=np.array([len(each.raw) for each in own]),
            batches=np.array([each.batch for each in own]),
        )
        file.parent.mkdir(exist_ok=True)
        write_rows(file.with_suffix(".txt"), ([each.utt, *each.reference] for each in own))


def has_speech(store: Store) -> bool:
    """Profiles of version 1 kept none."""
    return all(store.has(f"speech/{store.speech_file(name).name}") for name in store.speakers)


def stored_transcripts(store: Store, speaker: str) -> dict[str, list[str]]:
    return read_table(store.speech_file(speaker).with_suffix(".txt")) if has_speech(store) else {}


def stored_speech(store: Store, lang: Lang, dim: int | None) -> Cohort:
    """With the word ids of ``lang``. ``dim`` is that of the model's raw features, if it is known."""
    transcriber = Transcriber(lang)
    cohort = {}
    for name in store.speakers:
        arrays = store.arrays(file := store.speech_file(name))
        frames, sizes, batches = (arrays[each] for each in ("frames", "sizes", "batches"))
        text = stored_transcripts(store, name)
        is_whole = (
            frames.ndim == 2 and sizes.dtype.kind == "i" and sizes.shape == batches.shape == (len(text),)
        )
        if not (
            is_whole
            and sizes.min(initial=1) > 0
            and sizes.sum() == len(frames)
            and dim in (None, frames.shape[1])
        ):
            raise bad_file(file, "does not fit its transcripts, or the model", AGAIN)
        raws = np.split(frames.astype(np.float32), np.cumsum(sizes)[:-1])
        cohort[name] = [
            Utterance(
                utt,
                name,
                lang.ids(said),
                lang.speller.spell_all(said),
                transcriber(said) or [],
                raw,
                batch=batch,
            )
            for (utt, said), raw, batch in zip(text.items(), raws, batches.tolist())
        ]
    return cohort


def _same_recording(utterance: Utterance, others: Iterable[Utterance]) -> Utterance | None:
    raw = utterance.raw
    alike = (each for each in others if each.raw.shape == raw.shape)
    return next(
        (each for each in alike if np.allclose(each.raw, raw, _HALF_PRECISION, _HALF_PRECISION)), None
    )


def repeated_recordings(cohort: Cohort) -> dict[str, str]:
    """Each utterance that is a copy of an earlier one of its speaker's, with that one's id."""
    found = {}
    for own in cohort.values():
        for at, each in enumerate(own):
            if first := _same_recording(each, own[:at]):
                found[each.utt] = first.utt
    return found


class Joined(NamedTuple):
    cohort: Cohort
    new: set[str]  # the ids of the recordings that were not there before
    given_ids: Mapping[str, str]  # for those, and for the corrected ones, the id that they came with


def _latest(utterances: Sequence[Utterance], most_frames: int) -> list[Utterance]:
    kept = sorted(utterances, key=lambda each: each.batch)
    while count_frames(kept) > most_frames and kept[0].batch < kept[-1].batch:
        del kept[0]
    return sorted(kept, key=lambda each: each.utt)


def joined(earlier: Cohort, more: Cohort, most_frames: int) -> Joined:
    """A recording in both counts once, with its later transcript. Beyond ``most_frames``, old ones go."""
    batch = 1 + max((each.batch for own in earlier.values() for each in own), default=-1)
    speech = {name: {each.utt: each for each in own} for name, own in earlier.items()}
    taken = {utt for own in speech.values() for utt in own}
    new = set()
    given_ids = {}
    repeated = []
    for name, each in ((name, each) for name, own in more.items() for each in own):
        if old := _same_recording(each, earlier.get(name, ())):
            if list(old.reference) == list(each.reference):
                repeated.append(each.utt)
                continue
            log.info("%s corrects the transcript '%s'", each.utt, " ".join(old.reference))
            utterance = each._replace(utt=old.utt, batch=old.batch)
        else:
            utt = each.utt
            while utt in taken:
                utt += f"-{batch + 1}"
            utterance = each._replace(utt=utt, batch=batch)
            new.add(utt)
            taken.add(utt)
        given_ids[utterance.utt] = each.utt
        speech.setdefault(name, {})[utterance.utt] = utterance
    warn_count(log, repeated, "recordings are in the profile already, and count once")
    cohort = {name: _latest(list(own.values()), most_frames) for name, own in sorted(speech.items())}
    dropped = [name for name in cohort if len(cohort[name]) < len(speech[name])]
    warn_count(
        log, dropped, f"speakers have over {most_frames:,} frames, so their oldest recordings are let go"
    )
    return Joined(cohort, new, given_ids)
