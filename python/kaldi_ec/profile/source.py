"""What is to be recognised with: a profile, a model dir with its lang dir, or a Vosk folder."""

import logging
from dataclasses import replace
from pathlib import Path

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.data.corpus import as_id
from kaldi_ec.errors import PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import require_dir
from kaldi_ec.graph.grafting import takes_grafts
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.user_words import earlier_user_words
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.models.vosk.importer import write_outline
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.learn import plain_profile
from kaldi_ec.profile.profile import Profile
from kaldi_ec.profile.profile_dir import ProfileDir, is_profile
from kaldi_ec.search.composition import Composition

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
            profile, "a profile from kaldi-ec personalize, a Vosk model, or a model dir with --lang"
        )
        is_plain = ((path / "final.mdl").exists() or is_vosk(path)) and not is_profile(path)
        self.stored, self._lm_weight = None if is_plain else ProfileDir(path, mfcc_config), lm_weight
        if self.stored and (lang is not None or lm_weight is not None):
            raise bad_file(
                profile, "is a profile, which has its own --lang and --lm-weight", "Leave them out"
            )
        self._composition: Composition | None = None
        self._for_phrases, self.speakers = for_phrases, self.stored.speakers if self.stored else []
        outline = None
        if is_plain and is_vosk(path) and lang is None and self._is_searched(vosk := VoskDir(path)):
            outline = self._outline(vosk, mfcc_config, Path(scratch, "outline"))
        self.dirs = (
            self.stored.dirs
            if self.stored
            else outline or BaseDirs.given(profile, lang, mfcc_config, Path(scratch))
        )
        self.am = self.dirs.am

    def _is_searched(self, vosk: VoskDir) -> bool:
        return not (self._for_phrases and vosk.find("graph/HCLG.fst"))

    def _outline(self, vosk: VoskDir, mfcc_config: PathLike | None, home: Path) -> BaseDirs | None:
        graphs = VoskGraphs.of(vosk)
        if not home.exists():
            write_outline(vosk, graphs, home)
        dirs = BaseDirs(ModelDir(home / "am", None, mfcc_config), Lang(home / "lang"), vosk)
        graphs.check(vosk, dirs.am.acoustic.transitions)
        self._composition = graphs.composition()
        return dirs if self._composition else None

    def _of_stored(self) -> Composition | None:
        """For a profile that holds no compiled graph."""
        (am, lang, vosk), own = self.dirs, earlier_user_words(self.dirs.lang)
        if vosk is None or not self._is_searched(vosk) or (own and not takes_grafts(am.hmms)):
            return None
        return VoskGraphs.of(vosk).with_words(vosk, lang, am.hmms, own).composition()

    def read(self) -> Profile:
        composition = self._of_stored() if self.stored and not self.stored.has_graph else self._composition
        made = BaseDirs.without_graph if composition else BaseDirs.to_decode
        found = self.stored.read(made) if self.stored else plain_profile(made(self.dirs), self._lm_weight)
        vosk = self.dirs.vosk
        return replace(found, composition=composition, beam=vosk.beam) if composition and vosk else found

    def or_only(self, speaker: str | None) -> str | None:
        """For recordings that do not say whose they are."""
        return self.speakers[0] if len(self.speakers) == 1 else speaker

    def tell_strangers(self, names: set[str]) -> None:
        known = f"speakers are not in the profile, which has {examples(self.speakers)}, and are new to it"
        warn_count(log, names - set(self.speakers) if self.speakers else (), known)

    def chosen(self, speaker: str | None) -> str | None:
        """Whose part of the profile to use for recordings of one speaker, who may not be named."""
        if speaker is not None:
            self.tell_strangers({speaker := as_id(speaker)})
        elif (speaker := self.or_only(None)) is None and self.speakers:
            log.warning(
                "With no speaker named (one of %s), this is what suits anyone", examples(self.speakers)
            )
        return speaker
