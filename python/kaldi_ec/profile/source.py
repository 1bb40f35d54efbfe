"""What is to be recognised with: a profile, a model dir with its lang dir, or a Vosk folder."""

import logging
from dataclasses import replace
from pathlib import Path

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.data.corpus import as_id
from kaldi_ec.errors import PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import require_dir
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.vosk.derived import DerivedVosk
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.models.vosk.importer import write_outline
from kaldi_ec.profile.base_dirs import BaseDirs, vosk_graphs
from kaldi_ec.profile.graphs import Graphs
from kaldi_ec.profile.profile import Profile, plain_profile
from kaldi_ec.profile.profile_dir import ProfileDir, is_profile

log = logging.getLogger(__name__)


class ProfileSource:
    """A Vosk folder is decoded with its own graphs, and ``scratch`` gets the little else that takes.

    ``for_phrases`` says that its grammar will be replaced, which an HCLG does not allow.
    """

    def __init__(
        self,
        profile: PathLike,
        lang: PathLike | None,
        mfcc_config: PathLike | None,
        lm_weight: float | None,
        scratch: PathLike,
        for_phrases: bool = False,
    ) -> None:
        check_range("--lm-weight", 1 if lm_weight is None else lm_weight, 1, 1000)
        path = require_dir(
            model_folder(profile),
            "a profile from kaldi-ec personalize, a Vosk model, or a model dir with --lang",
        )
        is_plain = ((path / "final.mdl").exists() or is_vosk(path)) and not is_profile(path)
        self.stored = None if is_plain else ProfileDir(path, mfcc_config)
        if self.stored and (lang is not None or lm_weight is not None):
            raise bad_file(
                profile, "is a profile, which has its own --lang and --lm-weight", "Leave them out"
            )
        self.speakers = self.stored.speakers if self.stored else []
        self._lm_weight = lm_weight
        self._graphs: Graphs | None = None
        dirs = self.stored and self.stored.dirs
        if is_plain and is_vosk(path) and lang is None:
            vosk = VoskDir(path)
            if derived := DerivedVosk.of(vosk):
                dirs = BaseDirs.of_derived(derived, mfcc_config, Path(scratch), learns=False)
            elif not (for_phrases and vosk.find("graph/HCLG.fst")):
                dirs = self._outline(vosk, mfcc_config, Path(scratch, "outline"))
        self.dirs = dirs or BaseDirs.given(profile, lang, mfcc_config, Path(scratch))
        self.am = self.dirs.am

    def _outline(self, vosk: VoskDir, mfcc_config: PathLike | None, home: Path) -> BaseDirs | None:
        """Dirs with no lexicon, grammar or tree.

        None if the folder's own graphs cannot be searched, or if it takes a lexicon to tell where words end.
        """
        own = VoskGraphs.of(vosk)
        if not home.exists():
            write_outline(vosk, own, home)
        am = ModelDir(home / "am", None, mfcc_config)
        lang = Lang(home / "lang")
        own.check(vosk, am.acoustic.transitions)
        if not lang.marks.positions:
            return None
        self._graphs = vosk_graphs(own, lang, Hmms(None, am.acoustic.transitions, am.path / "tree"))
        return BaseDirs(am, lang, vosk) if self._graphs else None

    def read(self) -> Profile:
        if self.stored:
            return self.stored.read()
        base = self.dirs.base(self._graphs or self.dirs.graphs())
        if self._lm_weight is not None:
            base = replace(base, config=base.config._replace(plain_lm_weight=self._lm_weight))
        return plain_profile(base)

    def or_only(self, speaker: str | None) -> str | None:
        """The profile's speaker if it has only one, for recordings that do not say whose they are."""
        return self.speakers[0] if len(self.speakers) == 1 else speaker

    def warn_of_new_speakers(self, names: set[str]) -> None:
        known = f"speakers are not in the profile, which has {examples(self.speakers)}, and are new to it"
        warn_count(log, names - set(self.speakers) if self.speakers else (), known)

    def chosen(self, speaker: str | None) -> str | None:
        """Whose part of the profile to use for recordings of one speaker, who may not be named."""
        if speaker is not None:
            speaker = as_id(speaker)
            self.warn_of_new_speakers({speaker})
        elif (speaker := self.or_only(None)) is None and self.speakers:
            log.warning(
                "With no speaker named (one of %s), this is what suits anyone", examples(self.speakers)
            )
        return speaker
