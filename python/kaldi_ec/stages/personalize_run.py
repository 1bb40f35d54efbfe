"""The learning of ``personalize``, once its inputs are read: the pool, the speakers, the comparison."""

import logging
import shutil
from collections.abc import Collection, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.adapt.decision import UNCHANGED
from kaldi_ec.data.cohort import read_cohort
from kaldi_ec.data.corpus import Corpus, open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Cohort
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.jobs.caching import CachingExecutor, fingerprint
from kaldi_ec.jobs.launcher import split
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.comparison import compared
from kaldi_ec.profile.held_out import HeldOutDecodes, Sentence
from kaldi_ec.profile.phrases import phrase_words
from kaldi_ec.profile.pool_folds import warn_if_small
from kaldi_ec.profile.profile import Profile, make_profile, plain_profile
from kaldi_ec.profile.profile_dir import ProfileDir, write_profile
from kaldi_ec.profile.results import ACOUSTIC, BEFORE, results_table
from kaldi_ec.profile.screening import Screened, screened
from kaldi_ec.profile.speech import Joined
from kaldi_ec.profile.steps.acoustic import AcousticStep
from kaldi_ec.profile.steps.commands import CommandsStep
from kaldi_ec.profile.transcript_check import SHUFFLED
from kaldi_ec.stages.personalize_again import kept_old, read_for, same_phrases, starting_point

log = logging.getLogger(__name__)

# The most that is learned from.
_POOL_SPEAKER_FRAMES = 12_000
_POOL_SPEAKERS = 100


class Learned(NamedTuple):
    profile: Profile
    cohort: Cohort  # the speech for it to keep
    decodes: HeldOutDecodes | None = None  # None if it was not learned from that speech
    comparison: str = ""  # with the earlier profile, as a table


def _contents(cohort: Cohort) -> Iterator[bytes]:
    for each in (each for own in cohort.values() for each in own):
        yield repr((each.utt, each.speaker, each.words, each.batch)).encode() + each.raw.tobytes()


@dataclass(frozen=True)
class Learning:
    dirs: BaseDirs
    home: Path  # of what a killed run keeps
    out: Path
    nj: int
    cmd: str | None

    def _prepared(
        self,
        name: str,
        cohort: Cohort,
        base: Base,
        files: Iterable[Path] = (),
        commands: Collection[Sentence] = (),
    ) -> tuple[CachingExecutor[Base], Screened]:
        """An executor, and the cohort without the recordings that do not fit their transcripts."""
        key = fingerprint(
            [*self.dirs.files.values(), *files], [*_contents(cohort), repr(sorted(commands)).encode()]
        )
        executor = CachingExecutor(base, self.home / name, key, self.out, self.nj, self.cmd)
        return executor, screened(executor, cohort, commands)

    def learned_pool(self, path: PathLike, without: Container[str]) -> ProfileDir:
        """A profile of no speakers. Those ``without`` would hear their own held-out speech in it."""
        dirs = self.dirs
        with open_corpus(path, dirs.am) as speech:
            if not (names := [name for name in speech.data.spk2utt if name not in without]):
                raise bad_file(path, "has no speaker but those to learn", "Give others, or leave --pool out")
            speech.data = speech.data.of_speakers({part[0] for part in split(names, _POOL_SPEAKERS)})
            log.info("First the pool: %d speakers", len(speech.data.spk2utt))
            features = Features(speech.data, dirs.am, any_rate=True)
            cohort = read_cohort(speech, dirs.lang, features, _POOL_SPEAKER_FRAMES)
            executor, found = self._prepared("pool", cohort, dirs.base(dirs.graphs()))
            speech.leave_out(found.faults)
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
            write_profile(unfinished, made, dirs, {}, speech.left_out)
            unfinished.rename(done)
        return ProfileDir(done)

    def learned(
        self,
        speech: Corpus | None,
        every: Joined,
        earlier: ProfileDir | None,
        pool: ProfileDir | None,
        phrases: Sequence[Phrase] | None,
    ) -> Learned:
        """``speech`` is where the recordings that are not the ``earlier`` profile's came from."""
        old = read_for(earlier, self.dirs) if earlier else None
        if pool:
            start = read_for(pool, self.dirs, old.base if old else None)
            warn_if_small(start.base, len(start.pool_speakers))
        else:
            start = starting_point(old, old.base if old else self.dirs.base(self.dirs.graphs()))
        base = start.base
        phrases = phrases or (old.step(CommandsStep).phrases if old else ())
        commands = set(phrase_words(phrases, base.lang, base.graphs.sayable)) if phrases else ()
        if old and not (every.given_ids or pool) and same_phrases(old, phrases):  # there is nothing to learn
            return Learned(old, every.cohort)
        if not every.cohort:
            steps = [
                CommandsStep(phrases) if isinstance(each, CommandsStep) else each.as_pool()
                for each in start.steps
            ]
            return Learned(
                Profile(base, steps, (), start.pool_speakers, (), old.spellings if old else {}), {}
            )
        in_pool = every.cohort.keys() & set(start.pool_speakers)
        warn_count(log, in_pool, "speakers are in the pool too, so their held-out WER is too low")
        indexes = [each.index for each in (earlier, pool) if each]
        executor, (cohort, faults, mistranscribed) = self._prepared(
            "speakers", every.cohort, base, indexes, commands
        )
        _leave_out(faults, speech, every)
        if not cohort:
            raise bad_file(
                speech.source if speech else self.out,
                "has no usable recording",
                "Mend those that the warnings name",
            )
        made, decodes = make_profile(executor, cohort, start, mistranscribed=mistranscribed, phrases=phrases)
        for name, record in made.step(AcousticStep).records.items():
            if record["adaptation"] == UNCHANGED:
                which = "model for dictation" if phrases else "acoustic model"
                log.warning("The %s is unchanged for %s: %s", which, name, record["reason"])
        if not old:
            return Learned(made, cohort, decodes)
        made = replace(made, spellings=old.spellings)
        if (found := compared(executor, old, made, cohort, every.new, decodes)) is None:
            return Learned(made, cohort, decodes)
        if found.new <= found.old:
            return Learned(made, cohort, decodes, found.table(False))
        if made.speakers != old.speakers:
            return Learned(made, cohort, decodes, found.table(False, "only it has all the speakers"))
        made = kept_old(old, made)
        return Learned(made, cohort, None, found.table(True, "the new recordings are stored for next time"))


def _leave_out(faults: dict[str, str], speech: Corpus | None, every: Joined) -> None:
    given = {every.given_ids[utt]: fault for utt, fault in faults.items() if utt in every.given_ids}
    if speech:
        speech.leave_out(given)
    warn_count(
        log,
        faults.keys() - every.given_ids.keys(),
        "earlier recordings do not fit their transcripts, and are let go",
    )
