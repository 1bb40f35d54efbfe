"""``personalize`` from what was learned before: an earlier profile, a pool's, or an export."""

import filecmp
import logging
from dataclasses import replace
from pathlib import Path

from kaldi_ec.correct.confusion_dir import learned_utterances
from kaldi_ec.data.corpus import Corpus
from kaldi_ec.data.utterance import Cohort
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.jobs.manifest import was_written_by_release
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.layout import PERSONALIZED
from kaldi_ec.models.own_text import has_own_text
from kaldi_ec.models.user_words import added_user_words
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.profile import Profile, plain_profile
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.results import StepResult
from kaldi_ec.profile.steps.commands import CommandsStep
from kaldi_ec.profile.steps.variants import VariantsStep

log = logging.getLogger(__name__)

_OF_EXPORT = "too low if the export learned from these recordings"


def is_export(am: PathLike) -> bool:
    """Whether the model is one that ``export`` wrote for a speaker."""
    folder = model_folder(am)
    found = any((folder / each / PERSONALIZED).exists() for each in (".", "am")) or was_written_by_release(
        folder, "export"
    )
    if found:
        log.warning(
            "%s is an export, which has learned from recordings already. Held-out figures are %s, so none is "
            "promised. Give its profile in its place, with only the new recordings",
            *(am, _OF_EXPORT),
        )
    return found


def without_promise(profile: Profile) -> Profile:
    return replace(
        profile, results=[*profile.results, StepResult("the model is an export", None, True, _OF_EXPORT)]
    )


def name_speaker(speech: Corpus, earlier: ProfileDir) -> None:
    """Recordings that do not say whose they are belong to a profile's only speaker."""
    if speech.unnamed is None or speech.unnamed in earlier.speakers or not earlier.speakers:
        return
    if len(earlier.speakers) > 1:
        fix = f"Put them in a subfolder with their speaker's name, such as {examples(earlier.speakers)}"
        raise bad_file(
            speech.source, f"has recordings of no named speaker, and {earlier.path} has several", fix
        )
    (name,) = earlier.speakers
    utt2spk = {utt: name if own == speech.unnamed else own for utt, own in speech.data.utt2spk.items()}
    speech.data = DataDir(speech.data.path, utt2spk)


def check_has_old_recordings(earlier: ProfileDir, data: PathLike, cohort: Cohort) -> None:
    """For a profile that kept no speech. Its recordings must be given again, under their old names."""
    learned = learned_utterances(earlier.path / "confusions")
    for name in earlier.speakers:
        given = {each.utt for each in cohort.get(name, ())}
        missing = [utt for utt in learned.get(name, ()) if not _is_among(utt, given)]
        if not given or 2 * len(missing) > len(learned.get(name, ())):
            problem = f"is of format version 1, which kept no recordings, and {data} lacks {name}'s old ones"
            raise bad_file(
                earlier.path, problem, "Give the old recordings together with the new ones, this once"
            )


def _is_among(utt: str, given: set[str]) -> bool:
    """An id gains its folders' names once two files have the same."""
    return utt in given or any(each.endswith(f"-{utt}") for each in given)


def _differing(stored: ProfileDir, dirs: BaseDirs) -> list[str]:
    """The files that decide what is heard, and are not the same in both."""
    theirs = stored.dirs.files
    ours = dirs.files
    same = {
        name for name in theirs.keys() & ours.keys() if filecmp.cmp(theirs[name], ours[name], shallow=False)
    }
    return [name for name in ours | theirs if name not in same]


def has_same_base(stored: ProfileDir, dirs: BaseDirs) -> bool:
    return not _differing(stored, dirs)


def fitted_to_pool(dirs: BaseDirs, pool: ProfileDir, scratch: Path) -> BaseDirs:
    """With the words that were added for the pool, so that its word ids hold. Refuses another model's."""
    theirs = pool.dirs.lang
    added = added_user_words(theirs)
    fix = "Give the model and lang dir that it was made with, or the pool's recordings as --pool"
    for name in _differing(pool, dirs):
        has_additions = any(added_user_words(lang) or has_own_text(lang) for lang in (theirs, dirs.lang))
        if not (name.startswith("lang/") and has_additions):
            raise bad_file(pool.path, f"was made with another {Path(name).name}", fix)
    ours = set(added_user_words(dirs.lang))
    if theirs.bases.keys() == dirs.lang.bases.keys():
        dirs = dirs.with_words([each for each in added if each not in ours], scratch)
    if not theirs.word_ids.items() <= dirs.lang.word_ids.items():
        raise bad_file(pool.path, "was made with another words.txt", fix)
    return dirs


def read_for(stored: ProfileDir, dirs: BaseDirs, base: Base | None = None) -> Profile:
    """On the base of ``dirs``. If that has more words or text, only a pool's variants are carried over."""
    if has_same_base(stored, dirs):
        return stored.read_onto(base) if base else stored.read()
    profile = stored.read_onto(base or dirs.base(dirs.graphs()))
    variation = profile.step(VariantsStep).from_pool
    variants = VariantsStep(variation and profile.base.graphs.variation(variation.variants))
    return replace(
        profile, steps=[variants if isinstance(each, VariantsStep) else each for each in profile.steps]
    )


def starting_point(earlier: Profile | None, base: Base) -> Profile:
    """Learning starts again from the base model, and from a pool only if that is of other speakers."""
    if earlier and not set(earlier.pool_speakers) <= set(earlier.speakers):
        return earlier
    return plain_profile(base)


def kept_old(old: Profile, new: Profile, has_other_graph: bool) -> Profile:
    """The earlier profile, but for the steps that belong to other words or other phrases."""
    renewed: list[type] = [VariantsStep] if has_other_graph else []
    texts = ([each.text for each in profile.step(CommandsStep).phrases] for profile in (old, new))
    if next(texts) != next(texts):
        renewed.append(CommandsStep)
    return replace(
        old, steps=[later if type(step) in renewed else step for step, later in zip(old.steps, new.steps)]
    )
