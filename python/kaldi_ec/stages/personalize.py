"""The ``personalize`` stage: from a model and recordings to a profile."""

import logging
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from kaldi_ec.data.cohort import read_cohort
from kaldi_ec.data.corpus import Corpus, is_empty, open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Cohort
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.phrase_list import read_phrases
from kaldi_ec.jobs.caching import resume_dir
from kaldi_ec.jobs.launcher import split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.vosk.folder import is_vosk
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.plan import OF_POOL, READING_MODEL, READING_RECORDINGS, WRITING, planned_steps
from kaldi_ec.profile.profile_dir import PROFILE_FILES, ProfileDir, is_profile, write_profile
from kaldi_ec.profile.reporting import write_profile_report
from kaldi_ec.profile.results import results_table
from kaldi_ec.profile.speech import Joined, has_speech, joined, repeated_recordings, stored_speech
from kaldi_ec.progress import Callback, JobProgress, quietly
from kaldi_ec.stages.personalize_again import (
    check_has_old_recordings,
    fitted_to_pool,
    is_export,
    name_speaker,
    without_promise,
)
from kaldi_ec.stages.personalize_run import Learned, Learning
from kaldi_ec.stages.personalize_words import Additions

log = logging.getLogger(__name__)

TABLE = "RESULTS"
_REPORT = "report.html"
_SPEAKER_FRAMES = 200_000  # the most that is learned from


def personalize(
    am: PathLike,
    data: PathLike,
    profile: PathLike,
    *,
    lang: PathLike | None = None,
    pool: PathLike | None = None,
    words: PathLike | None = None,
    phrases: PathLike | None = None,
    text: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
    progress: Callback | None = None,
) -> None:
    """Learn every speaker of ``data``, by every stage that held-out speech agrees to. A killed run resumes.

    Args:
        am: A Kaldi model dir, Gaussian or nnet3; or a Vosk model folder; or an earlier profile, whose
            recordings are then learned again together with the new ones.
        data: A data dir with transcripts, or a folder of recordings with a ``.txt`` or ``.lab`` beside each
            and a subfolder for each speaker. With ``text``, ``words`` or ``phrases``, it may be empty.
        profile: The directory to write. Its ``RESULTS`` says what each stage added, as does ``report.html``.
        lang: For a Kaldi model: a lang dir with the ``G.fst`` of use. By default that of ``pool``.
        pool: Other speakers, in the same forms as ``data``; or a profile of the same model, which saves
            learning them again. By default the speakers of ``data`` lean on each other, though with a
            network only if they are ten or more.
        words: A list of words to add: each alone, with its phones, or with "=" and words that sound like it.
        phrases: A file of the commands that will be used. The profile learns for them, and listens for them.
        text: A file of writing like what will be said, to mix into the grammar.
        mfcc_config: MFCC options. By default the model's ``mfcc.conf``.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
        progress: Is called about every second, from any thread, with the step in plain words, the share of
            the job that is done, and the seconds left or None. What it raises ends the job at its next step.
    """
    split([am], nj)
    listed = read_phrases(phrases) if phrases else None
    earlier = _earlier_profile(am, lang, mfcc_config)
    stored_pool = ProfileDir(pool) if pool and is_profile(pool) else None
    if lang is None and stored_pool and not earlier and not is_vosk(am):
        lang = stored_pool.dirs.lang.path
    with ExitStack() as stack:
        for each in (threadpool_limits(1), quietly("kaldi_ec.graph", "kaldi_ec.verify")):
            stack.enter_context(each)
        inputs = [am, data, lang, pool, words, phrases, text]
        out = stack.enter_context(
            output_dir(profile, "personalize", inputs, [*PROFILE_FILES, TABLE, _REPORT])
        )
        steps = planned_steps(bool(pool and not stored_pool), bool(listed), bool(earlier))
        job = stack.enter_context(JobProgress(steps, progress).running())
        job.begin(READING_MODEL)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=out)))
        names_from = stored_pool.dirs.lang if stored_pool else None
        dirs = earlier.dirs if earlier else BaseDirs.given(am, lang, mfcc_config, scratch, names_from)
        if stored_pool:
            dirs = fitted_to_pool(dirs, stored_pool, scratch)
        additions = Additions(dirs, scratch, words, listed or (), text)

        job.begin(READING_RECORDINGS)
        may_be_empty = any(each is not None for each in (words, phrases, text))
        speech = None if may_be_empty and is_empty(data) else stack.enter_context(open_corpus(data, dirs.am))
        if speech:
            additions.add_transcribed(speech.data.transcripts().values())
        dirs = additions.with_words()
        found = _all_speech(speech, data, earlier, dirs)
        dirs = additions.final(dirs, found.cohort)
        if stored_pool:
            dirs = dirs._replace(lang=dirs.lang.as_stored(set(stored_pool.dirs.lang.bases.values())))

        home = resume_dir(Path(profile).resolve())
        run = Learning(dirs, home, out, nj, cmd)
        if pool is not None and not stored_pool and found.cohort:
            job.prefix = OF_POOL
            stored_pool = run.learned_pool(pool, found.cohort)
            job.prefix = ""
        learned = run.learned(speech, found, earlier, stored_pool, listed)
        made = learned.profile
        made = replace(made, spellings={**made.spellings, **additions.listed.spellings})
        if not earlier and is_export(am):
            made = without_promise(made)

        job.begin(WRITING)
        _write(out, learned._replace(profile=made), dirs, earlier, speech.left_out if speech else {})
        log.info(
            "Wrote %s",
            f"{profile}, with its report in {Path(profile, _REPORT)}" if learned.decodes else profile,
        )
    shutil.rmtree(home, ignore_errors=True)


def _earlier_profile(am: PathLike, lang: PathLike | None, mfcc_config: PathLike | None) -> ProfileDir | None:
    if not is_profile(am):
        return None
    if lang is not None:
        raise bad_file(am, "is a profile, which has its own lexicon and grammar", "Leave out --lang")
    earlier = ProfileDir(am, mfcc_config)
    earlier.check_holds_its_files()
    return earlier


def _all_speech(speech: Corpus | None, data: PathLike, earlier: ProfileDir | None, dirs: BaseDirs) -> Joined:
    """The given recordings, each once, and those that an earlier profile has kept."""
    more: Cohort = {}
    if speech:
        if earlier:
            name_speaker(speech, earlier)
        more = read_cohort(speech, dirs.lang, Features(speech.data, dirs.am, any_rate=True), _SPEAKER_FRAMES)
        copies = repeated_recordings(more)
        speech.leave_out(
            {utt: f"the same recording as {speech.names.get(first, first)}" for utt, first in copies.items()}
        )
        more = {name: [each for each in own if each.utt not in copies] for name, own in more.items()}
    if earlier and has_speech(earlier.store):
        dim = next((own[0].raw.shape[1] for own in more.values()), None)
        return joined(stored_speech(earlier.store, dirs.lang, dim), more, _SPEAKER_FRAMES)
    if earlier:
        check_has_old_recordings(earlier, data, more)
    return joined({}, more, _SPEAKER_FRAMES)._replace(new=set())


def _write(
    out: Path, learned: Learned, dirs: BaseDirs, earlier: ProfileDir | None, left_out: Mapping[str, str]
) -> None:
    made, cohort, decodes, comparison = learned
    write_profile(out, made, dirs, cohort, left_out)
    table = (
        results_table(made.results) if made.results else "There are no recordings, so there are no figures"
    )
    (out / TABLE).write_text("\n\n".join(filter(None, [table, comparison])) + "\n", encoding="utf-8")
    if decodes:
        write_profile_report(out / _REPORT, made, decodes, cohort, left_out)
    elif earlier and (earlier.path / _REPORT).is_file() and not (earlier.path / _REPORT).is_symlink():
        shutil.copyfile(earlier.path / _REPORT, out / _REPORT)
