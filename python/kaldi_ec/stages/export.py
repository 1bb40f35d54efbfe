"""The ``export`` stage: one speaker's recogniser, for stock Kaldi or for Vosk."""

import logging
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm
from kaldi_ec.am.gmm import GmmFamily
from kaldi_ec.data.corpus import as_id
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.formats.matrices import write_matrix
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.graph.grafting import takes_grafts
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst, with_pronunciations
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.lang_files import copy_lang, write_lang
from kaldi_ec.models.model_dir import UNWEIGHTED, ModelDir
from kaldi_ec.models.nnet_dir import GLOBAL_STATS
from kaldi_ec.models.user_words import UserWord, earlier_user_words
from kaldi_ec.models.vosk.export import write_compiled_graph, write_grafted_graph
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.profile.base_dirs import SHARED_WITH_VOSK, BaseDirs
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.profile.profile import CORRECTION, RERANKING, Profile, SpeakerParams
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.progress import quietly
from kaldi_ec.stages.make_graph import make_graph

log = logging.getLogger(__name__)


@quietly("kaldi_ec.graph")
def export(
    profile: PathLike, out: PathLike, *, speaker: str | None = None, words: PathLike | None = None
) -> None:
    """Write one speaker's recogniser, as the kind of directory that the profile was made from.

    Args:
        profile: From ``personalize``.
        out: The Vosk model to write; or the Kaldi model dir, with ``lang`` and ``graph`` in it.
        speaker: Whose model it is. It may be left out if the profile has only one.
        words: A lexicon of words to add, each with its phones, or with "=" and words that sound like it.
    """
    stored = ProfileDir(profile)
    loaded, (am, _, vosk) = stored.read(BaseDirs.without_graph), stored.dirs
    own = loaded.people[_chosen(loaded, speaker, profile)].voiceprint()
    if not own.variants and loaded.stack.variation:
        own = own._replace(variants=loaded.stack.variation.variants)
    if vosk:
        writes = ["am", "final.mdl", *(entry.name for entry in vosk.path.iterdir())]
    else:
        writes = [*am.files, UNWEIGHTED, "final.mat", "splice_opts", "lang", "graph"]
    with (
        output_dir(out, "export", [profile, words], writes) as staging,
        tempfile.TemporaryDirectory(dir=staging) as scratch,
    ):
        added = stored.dirs.own_words(words)
        if vosk and isinstance(loaded.base, NnetBase):
            _write_vosk(staging, vosk, stored.dirs, added, own.variants, Path(scratch))
            _write_network(staging / vosk.place("am/final.mdl"), loaded.base, own)
            log.info("Give %s to vosk.Model in place of the old folder", out)
        else:
            _write_model_dir(staging, Path(out), am, loaded, own)
            _write_lang_and_graph(staging, stored.dirs.with_words(added, Path(scratch)), own.variants)
            log.info("Decode with %s, and score at LM weight %g", Path(out, "graph"), loaded.stack.lm_weight)
        log.info("%s", _left_behind(loaded, "Vosk" if vosk else "Kaldi"))


def _write_vosk(
    out: Path,
    vosk: VoskDir,
    dirs: BaseDirs,
    own: Sequence[UserWord],
    variants: Sequence[Pronunciation],
    scratch: Path,
) -> None:
    """Its graph changes no more than it has to."""
    vosk.copy_to(out)
    for name, stored in SHARED_WITH_VOSK.items():
        if (dirs.am.path / stored).exists():
            (out / vosk.place(name)).parent.mkdir(exist_ok=True)
            shutil.copyfile(dirs.am.path / stored, out / vosk.place(name))
    every, hmms = [*earlier_user_words(dirs.lang), *own], dirs.am.hmms
    if variants or (every and not takes_grafts(hmms)):
        write_compiled_graph(out, vosk, dirs.with_words(own, scratch).lang, hmms, variants)
    elif every:
        write_grafted_graph(out, vosk, hmms, every)


def _write_network(path: Path, base: NnetBase, own: SpeakerParams) -> None:
    change: Any = own.difference
    path.write_bytes((change.applied(base.model) if change else base.model).stored(base.model))
    if change and isinstance(base.front_end.cmvn, OnlineCmvn):
        write_matrix(path.with_name(GLOBAL_STATS), base.input_stats(own.cmvn))


def _write_model_dir(out: Path, named: Path, am: ModelDir, profile: Profile, own: SpeakerParams) -> None:
    if isinstance(base := profile.base, NnetBase):
        am.copy_settings(out)
        _write_network(out / "final.mdl", base, own)
    elif isinstance(base, GmmBase):
        _write_gaussians(out, named, am, base, own.difference, profile.stack.feature_weights)


def _write_gaussians(
    out: Path, named: Path, am: ModelDir, base: GmmBase, change: Any, feature_weights: np.ndarray | None
) -> None:
    model, matrix, _ = change.applied(base.family.target) if change else AdaptedGmm(base.family.target)
    family = GmmFamily(base.weighted(model, feature_weights), base.family.unadapted, model)
    if matrix is not None:
        am.write_transformed(out, family, matrix)
        return
    am.write_changed(out, family)
    if am.is_speaker_adapted:
        weighted = f" --adapt-model {named / UNWEIGHTED}" * (family.adapted is not model)
        log.warning("This speaker has no transform, so decode with steps/decode_fmllr.sh%s", weighted)


def _write_lang_and_graph(out: Path, dirs: BaseDirs, variants: Sequence[Pronunciation]) -> None:
    if variants:
        write_lang(out / "lang", dirs.lang, *with_pronunciations(*split_lexicon_fst(dirs.lang), variants))
    else:
        copy_lang(dirs.lang, out / "lang")
    make_graph(out / "lang", out, out / "graph")


def _chosen(profile: Profile, speaker: str | None, path: PathLike) -> str:
    if speaker is None and len(profile.people) == 1:
        return next(iter(profile.people))
    if speaker is None or as_id(speaker) not in profile.people:
        problem = "has several speakers" if speaker is None else f"has no speaker {speaker}"
        raise bad_file(path, problem, f"Give --speaker with one of {examples(profile.people)}")
    return as_id(speaker)


def _left_behind(profile: Profile, decoder: str) -> str:
    kept = {step.name: step.wer for step in profile.steps if step.is_kept and step.wer is not None}
    always = "its word confidences" + ", and adapting to new speech" * isinstance(profile.base, GmmBase)
    if not (lost := [name for name in (CORRECTION, RERANKING) if name in kept]):
        return f"Every stage that was kept is in the export. Only transcribe adds {always}"
    with_kaldi, whole = list(kept.values())[-1 - len(lost)], list(kept.values())[-1]
    return (
        f"Left behind, since {decoder} cannot run it: {' and '.join(lost)}. The profile's held-out WER is "
        f"{with_kaldi:.1f} without, and {whole:.1f} with. Only transcribe adds that, and {always}"
    )
