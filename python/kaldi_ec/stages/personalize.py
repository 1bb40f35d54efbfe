"""The ``personalize`` stage: from a model and recordings to a profile."""

import filecmp
import logging
import shutil
import tempfile
from collections.abc import Collection, Container, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from kaldi_ec.adapt.decision import UNCHANGED
from kaldi_ec.data.cohort import read_cohort
from kaldi_ec.data.corpus import Corpus, open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Cohort
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.phrase_list import read_phrases
from kaldi_ec.jobs.caching import CachingExecutor, fingerprint, resume_dir
from kaldi_ec.jobs.launcher import split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.vosk.folder import is_vosk
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.phrases import Sentence, phrase_words
from kaldi_ec.profile.plan import OF_POOL, READING_MODEL, READING_RECORDINGS, WRITING, planned_steps
from kaldi_ec.profile.profile import make_profile, plain_profile
from kaldi_ec.profile.profile_dir import PROFILE_FILES, ProfileDir, is_profile, write_profile
from kaldi_ec.profile.reporting import write_profile_report
from kaldi_ec.profile.results import ACOUSTIC, BEFORE, results_table
from kaldi_ec.profile.screening import Screened, screened
from kaldi_ec.profile.steps.acoustic import AcousticStep
from kaldi_ec.profile.transcript_check import SHUFFLED
from kaldi_ec.progress import Callback, JobProgress, quietly

log = logging.getLogger(__name__)

TABLE = "RESULTS"
_REPORT = "report.html"
# The most that is learned from.
_SPEAKER_FRAMES = 200_000
_POOL_SPEAKER_FRAMES = 12_000
_POOL_SPEAKERS = 100


def personalize(
    am: PathLike,
    data: PathLike,
    profile: PathLike,
    *,
    lang: PathLike | None = None,
    pool: PathLike | None = None,
    words: PathLike | None = None,
    phrases: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
    progress: Callback | None = None,
) -> None:
    """Learn every speaker of ``data``, by every stage that held-out speech agrees to. A killed run resumes.

    Args:
        am: A Kaldi model dir, Gaussian or nnet3; or a Vosk model folder.
        data: A data dir with transcripts, or a folder of recordings with a ``.txt`` or ``.lab`` beside each
            and a subfolder for each speaker.
        profile: The directory to write. Its ``RESULTS`` says what each stage added, as does ``report.html``.
        lang: For a Kaldi model: a lang dir with the ``G.fst`` of use. By default that of ``pool``.
        pool: Other speakers, in the same forms as ``data``; or a profile of the same model, which saves
            learning them again. By default the speakers of ``data`` lean on each other.
        words: A lexicon of words to add, each with its phones, or with "=" and words that sound like it.
        phrases: A file of the commands that will be used. The profile learns for them, and listens for them.
        mfcc_config: MFCC options. By default the model's ``mfcc.conf``.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
        progress: Is called about every second, from any thread, with the step in plain words, the share of
            the job that is done, and the seconds left or None. What it raises ends the job at its next step.
    """
    split([am], nj)
    listed = read_phrases(phrases) if phrases else ()
    stored = ProfileDir(pool) if pool and is_profile(pool) else None
    if lang is None and stored and not is_vosk(am):
        lang = stored.dirs.lang.path
    with ExitStack() as stack:
        for each in (threadpool_limits(1), quietly("kaldi_ec.graph", "kaldi_ec.verify")):
            stack.enter_context(each)
        writes = [*PROFILE_FILES, TABLE, _REPORT]
        inputs = [am, data, lang, pool, words, phrases]
        out = stack.enter_context(output_dir(profile, "personalize", inputs, writes))
        job = stack.enter_context(
            JobProgress(planned_steps(bool(pool and not stored), bool(listed)), progress).running()
        )
        job.begin(READING_MODEL)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=out)))
        dirs = BaseDirs.given(am, lang, mfcc_config, scratch, stored.dirs.lang if stored else None)
        dirs = dirs.with_words(dirs.own_words(words), scratch)
        if stored is not None:
            _check_same_base(stored, dirs)
            dirs = dirs._replace(lang=dirs.lang.as_stored(set(stored.dirs.lang.bases.values())))
        job.begin(READING_RECORDINGS)
        speech = stack.enter_context(open_corpus(data, dirs.am))
        run = _Run(dirs, resume_dir(Path(profile).resolve()), out, nj, cmd)
        cohort = run.read(speech, _SPEAKER_FRAMES)
        if stored is None and pool is not None:
            job.prefix = OF_POOL
            stored = run.learned_pool(pool, cohort)
            job.prefix = ""
        start = stored.read() if stored else plain_profile(dirs.base(dirs.graphs()))
        commands = phrase_words(listed, start.base.lang, start.base.graphs.sayable) if listed else ()
        in_pool = cohort.keys() & set(start.pool_speakers)
        warn_count(log, in_pool, "speakers are in the pool too, so their held-out WER is too low")
        files = [Path(each) for each in (stored.index if stored else None, phrases) if each]
        executor, (cohort, _, mistranscribed) = run.prepared(
            "speakers", speech, cohort, start.base, files, commands
        )
        made, decodes = make_profile(executor, cohort, start, mistranscribed=mistranscribed, phrases=listed)
        for name, record in made.step(AcousticStep).records.items():
            if record["adaptation"] == UNCHANGED:
                which = "model for dictation" if listed else "acoustic model"
                log.warning("The %s is unchanged for %s: %s", which, name, record["reason"])
        job.begin(WRITING)
        write_profile(out, made, dirs, speech.left_out)
        (out / TABLE).write_text(results_table(made.results) + "\n", encoding="utf-8")
        write_profile_report(out / _REPORT, made, decodes, cohort, speech.left_out)
        log.info("Wrote %s, with its report in %s", profile, Path(profile, _REPORT))
    shutil.rmtree(run.home, ignore_errors=True)


def _contents(cohort: Cohort) -> Iterator[bytes]:
    for each in (each for own in cohort.values() for each in own):
        yield repr((each.utt, each.speaker, each.words)).encode() + each.raw.tobytes()


def _check_same_base(pool: ProfileDir, dirs: BaseDirs) -> None:
    for name, path in dirs.files.items():
        if not (pool.path / name).is_file() or not filecmp.cmp(path, pool.path / name, shallow=False):
            fix = (
                "Give the model, lang dir and words that it was made with, or the pool's recordings as --pool"
            )
            raise bad_file(pool.path, f"was made with another {Path(name).name}", fix)


@dataclass(frozen=True)
class _Run:
    dirs: BaseDirs
    home: Path  # of what a killed run keeps
    out: Path
    nj: int
    cmd: str | None

    def read(self, speech: Corpus, most_frames: int) -> Cohort:
        features = Features(speech.data, self.dirs.am, any_rate=True)
        return read_cohort(speech, self.dirs.lang, features, most_frames)

    def prepared(
        self,
        name: str,
        speech: Corpus,
        cohort: Cohort,
        base: Base,
        files: Iterable[Path] = (),
        commands: Collection[Sentence] = (),
    ) -> tuple[CachingExecutor[Base], Screened]:
        """An executor, and the cohort without the recordings that do not fit their transcripts."""
        key = fingerprint([*self.dirs.files.values(), *files], _contents(cohort))
        executor = CachingExecutor(base, self.home / name, key, self.out, self.nj, self.cmd)
        found = screened(executor, cohort, commands)
        speech.leave_out(found.faults)
        if not found.cohort:
            raise bad_file(speech.source, "has no usable recording", "Mend those that the warnings name")
        return executor, found

    def learned_pool(self, path: PathLike, without: Container[str]) -> ProfileDir:
        """A profile of no speakers. Those ``without`` would hear their own held-out speech in it."""
        with open_corpus(path, self.dirs.am) as speech:
            if not (names := [name for name in speech.data.spk2utt if name not in without]):
                raise bad_file(path, "has no speaker but those to learn", "Give others, or leave --pool out")
            speech.data = speech.data.of_speakers({part[0] for part in split(names, _POOL_SPEAKERS)})
            log.info("First the pool: %d speakers", len(speech.data.spk2utt))
            cohort = self.read(speech, _POOL_SPEAKER_FRAMES)
            executor, found = self.prepared("pool", speech, cohort, self.dirs.base(self.dirs.graphs()))
        warn_count(log, found.mistranscribed, f"speakers of the pool are left out: {SHUFFLED}")
        cohort = {name: own for name, own in found.cohort.items() if name not in found.mistranscribed}
        if not cohort:
            raise bad_file(path, "has no usable speaker", "Mend its transcripts, or leave --pool out")
        done = executor.folder / "profile"
        if not done.exists():
            made, _ = make_profile(executor, cohort, plain_profile(executor.base), is_pool=True)
            if made.step(AcousticStep).pool is None:
                log.warning(
                    "%s has too few of the grammar's words to lean on without harm to the others", path
                )
            # A pool's speakers are decoded with adapted models only, so that is where its table starts.
            results = [each._replace(is_kept=each.is_kept or each.name == ACOUSTIC) for each in made.results]
            for line in results_table([each for each in results if each.name != BEFORE]).splitlines():
                log.info("The pool: %s", line)
            unfinished = executor.folder / "partial"
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir()
            write_profile(unfinished, made, self.dirs, speech.left_out)
            unfinished.rename(done)
        return ProfileDir(done)
