"""The ``personalize`` stage: from a model and recordings to a profile."""

import filecmp
import logging
import shutil
from collections.abc import Container, Iterable
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.personal.base import Base
from kaldi_ec.personal.profile import Profile, steps_table
from kaldi_ec.personal.recipe import make_profile
from kaldi_ec.personal.screening import screened
from kaldi_ec.personal.speech import Cohort
from kaldi_ec.personal.steps.confidence import blank_verifier
from kaldi_ec.progress import quietly
from kaldi_ec.stages.common.base_files import base_files, open_base
from kaldi_ec.stages.common.cohort import read_cohort
from kaldi_ec.stages.common.corpus import Corpus, open_corpus
from kaldi_ec.stages.common.jobs import split
from kaldi_ec.stages.common.model_dir import ModelDir
from kaldi_ec.stages.common.output import output_dir
from kaldi_ec.stages.common.profile_dir import PROFILE_FILES, ProfileDir, is_profile, write_profile
from kaldi_ec.stages.common.profile_report import write_profile_report
from kaldi_ec.stages.common.workshop import Workshop, fingerprint, resume_dir

log = logging.getLogger(__name__)

TABLE = "RESULTS"
_REPORT = "report.html"
_SPEAKER_FRAMES, _POOL_SPEAKER_FRAMES, _POOL_SPEAKERS = 200_000, 12_000, 100  # at most


def personalize(
    am: PathLike,
    data: PathLike,
    profile: PathLike,
    *,
    lang: PathLike | None = None,
    pool: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Learn every speaker of ``data``, by every stage that held-out speech agrees to. A killed run resumes.

    Args:
        am: A Kaldi model dir of Gaussian mixtures.
        data: A data dir with transcripts, or a folder of recordings with a ``.txt`` or ``.lab`` beside each
            and a subfolder for each speaker.
        profile: The directory to write. Its ``RESULTS`` says what each stage added, as does ``report.html``.
        lang: A lang dir with the ``G.fst`` of use. By default that of a profile given as ``pool``.
        pool: Other speakers, in the same forms as ``data``; or a profile of the same model, which saves
            learning them again. By default the speakers of ``data`` lean on each other.
        mfcc_config: MFCC options. By default the model's ``mfcc.conf``.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    split([am], nj)
    source, stored = ModelDir(am, None, mfcc_config), ProfileDir(pool) if pool and is_profile(pool) else None
    if (language := Lang(lang) if lang is not None else stored.lang if stored else None) is None:
        raise KaldiEcError(f"{am} is a Kaldi model dir, so it needs its lexicon and grammar. Give --lang.")
    language.check_model(source.model.transitions, source.file)
    if stored is not None:
        _check_same_base(stored, source, language)
    with (
        threadpool_limits(1),
        quietly("kaldi_ec.graph", "kaldi_ec.verify"),
        output_dir(profile, "personalize", [am, data, lang, pool], [*PROFILE_FILES, TABLE, _REPORT]) as out,
        open_corpus(data, source) as speech,
    ):
        cohort = read_cohort(speech, language, source, _SPEAKER_FRAMES)
        run = _Run(source, resume_dir(Path(profile).resolve()), out, nj, cmd)
        if stored is None and pool is not None:
            stored = run.learned_pool(pool, open_base(source, language), cohort)
        start = stored.read() if stored else _plain(open_base(source, language))
        warn_count(
            log,
            cohort.keys() & set(start.common.speakers),
            "speakers are in the pool too, so their held-out WER is too low",
        )
        crew, cohort = run.prepared("speakers", speech, cohort, start.base, [stored.index] if stored else [])
        made = make_profile(crew, cohort, start)
        for name, person in made.profile.people.items():
            if person.voiceprint().difference is None:
                log.warning("The acoustic model is unchanged for %s: %s", name, person.record["reason"])
        write_profile(out, made.profile, source, speech.left_out)
        (out / TABLE).write_text(steps_table(made.profile.steps) + "\n", encoding="utf-8")
        write_profile_report(out / _REPORT, made, cohort, speech.left_out)
        log.info("Wrote %s, with its report in %s", profile, Path(profile, _REPORT))
    shutil.rmtree(run.home, ignore_errors=True)


def _plain(base: Base) -> Profile:
    return Profile(base, blank_verifier(base))


def _check_same_base(pool: ProfileDir, am: ModelDir, lang: Lang) -> None:
    for name, path in base_files(am, lang).items():
        if not (pool.path / name).is_file() or not filecmp.cmp(path, pool.path / name, shallow=False):
            fix = "Give the model and lang dir that it was made with, or the pool's recordings as --pool"
            raise bad_file(pool.path, f"was made with another {Path(name).name} than {path}", fix)


@dataclass(frozen=True)
class _Run:
    am: ModelDir
    home: Path  # of what a killed run keeps
    out: Path
    nj: int
    cmd: str | None

    def prepared(
        self, name: str, speech: Corpus, cohort: Cohort, base: Base, files: Iterable[Path] = ()
    ) -> tuple[Workshop, Cohort]:
        """A crew for the cohort, and the cohort without the recordings that do not fit their transcripts."""
        key = fingerprint([*base_files(self.am, base.lang).values(), *files], cohort)
        crew = Workshop(base, self.home / name, key, self.out, self.nj, self.cmd)
        cohort, faults = screened(crew, cohort)
        speech.leave_out(faults)
        if not cohort:
            raise bad_file(speech.source, "has no usable recording", "Mend those that the warnings name")
        return crew, cohort

    def learned_pool(self, path: PathLike, base: Base, without: Container[str]) -> ProfileDir:
        """A profile of no speakers. Those ``without`` would hear their own held-out speech in it."""
        with open_corpus(path, self.am) as speech:
            if not (names := [name for name in speech.data.spk2utt if name not in without]):
                raise bad_file(path, "has no speaker but those to learn", "Give others, or leave --pool out")
            speech.data = speech.data.of_speakers({part[0] for part in split(names, _POOL_SPEAKERS)})
            log.info("First the pool: %d speakers", len(speech.data.spk2utt))
            cohort = read_cohort(speech, base.lang, self.am, _POOL_SPEAKER_FRAMES)
            crew, cohort = self.prepared("pool", speech, cohort, base)
        if not (done := crew.folder / "profile").exists():
            made = make_profile(crew, cohort, _plain(base), is_pool=True).profile
            if made.common.pool is None:
                log.warning(
                    "%s has too few of the grammar's words to lean on without harm to the others", path
                )
            for line in steps_table(
                [step._replace(is_kept=True) for step in made.steps[1:2]] + [*made.steps[2:]]
            ).splitlines():
                log.info("The pool: %s", line)
            shutil.rmtree(partial := crew.folder / "partial", ignore_errors=True)
            partial.mkdir()
            write_profile(partial, made, self.am, speech.left_out)
            partial.rename(done)
        log.info("Now the speakers")
        return ProfileDir(done)
