"""The ``export`` stage: one speaker's recogniser, for stock Kaldi or for Vosk."""

import logging
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from kaldi_ec.adapt.gmm.delta import GmmDelta
from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.data.corpus import as_id
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.formats.matrices import write_matrix
from kaldi_ec.formats.text import require_file
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst, with_pronunciations
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.lang_files import copy_lang, write_lang
from kaldi_ec.models.model_dir import UNWEIGHTED, ModelDir
from kaldi_ec.models.nnet_dir import GLOBAL_STATS
from kaldi_ec.models.user_words import UserWord, added_user_words
from kaldi_ec.models.vosk.export import write_compiled_graph, write_grafted_graph
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.profile.adapted_model import write_gaussians
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.base_dirs import SHARED_WITH_VOSK, BaseDirs
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.profile import Profile
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.results import CORRECTION, RERANKING
from kaldi_ec.progress import quietly
from kaldi_ec.stages.make_graph import make_graph

log = logging.getLogger(__name__)


@quietly("kaldi_ec.graph")
def export(
    profile: PathLike, out: PathLike, *, speaker: str | None = None, words: PathLike | None = None
) -> None:
    """Write one speaker's recogniser, as the kind of directory that the profile was made from.

    Args:
        profile: From ``personalize``; or a Vosk model, which then gains only the ``words``.
        out: The Vosk model to write; or the Kaldi model dir, with ``lang`` and ``graph`` in it.
        speaker: Whose model it is. It may be left out if the profile has only one.
        words: A lexicon of words to add, each with its phones, or with "=" and words that sound like it.
    """
    if is_vosk(profile):
        _export_plain(VoskDir(profile), out, speaker, words)
        return
    if (model_folder(profile) / "final.mdl").exists():
        fix = "Give a profile from kaldi-ec personalize, or a Vosk model"
        raise bad_file(profile, "is a Kaldi model dir, which has no lexicon or grammar to export", fix)
    stored = ProfileDir(profile)
    stored.check_holds_its_files()
    loaded = stored.read(with_graphs=False)
    base = loaded.base
    am, _, vosk = stored.dirs
    params = loaded.params(_chosen(loaded, speaker, profile))
    variants = params.variation.variants if params.variation else ()
    if vosk:
        writes = _vosk_entries(vosk)
    else:
        writes = [*am.files, UNWEIGHTED, "final.mat", "splice_opts", "lang", "graph"]
    with (
        output_dir(out, "export", [stored.path, words], writes) as staging,
        tempfile.TemporaryDirectory(dir=staging) as scratch,
    ):
        added = stored.dirs.own_words(words)
        if vosk and isinstance(base, NnetBase):
            _write_vosk(staging, vosk, stored.dirs, added, variants, Path(scratch), stored.has_hclg)
            _write_network(staging / vosk.place("am/final.mdl"), base, params)
            log.info("Give %s to vosk.Model in place of the old folder", out)
        else:
            _write_model_dir(staging, Path(out), am, base, params)
            _write_lang_and_graph(staging, stored.dirs.with_words(added, Path(scratch)), variants)
            log.info("Decode with %s, and score at LM weight %g", Path(out, "graph"), params.lm_weight)
        log.info("%s", _left_behind(loaded, "Vosk" if vosk else "Kaldi"))


def _export_plain(vosk: VoskDir, out: PathLike, speaker: str | None, words: PathLike | None) -> None:
    """A Vosk model with the user's words, and nothing learned."""
    if speaker is not None:
        raise bad_file(vosk.path, "is a Vosk model, which has no speakers", "Leave out --speaker")
    with (
        output_dir(out, "export", [vosk.path, words], _vosk_entries(vosk)) as staging,
        tempfile.TemporaryDirectory(dir=staging) as scratch,
    ):
        if words is None:
            log.warning("With neither a profile nor --words, the export is only a copy of the model")
            vosk.copy_to(staging)
        else:
            require_file(words)
            vosk.check_takes_words()
            dirs = BaseDirs.given(vosk.path, None, None, Path(scratch))
            _write_vosk(staging, vosk, dirs, dirs.own_words(words), (), Path(scratch))
        log.info("Give %s to vosk.Model in place of the old folder", out)


def _vosk_entries(vosk: VoskDir) -> list[str]:
    return ["am", "final.mdl", *(entry.name for entry in vosk.path.iterdir())]


def _write_vosk(
    out: Path,
    vosk: VoskDir,
    dirs: BaseDirs,
    added: Sequence[UserWord],
    variants: Sequence[Pronunciation],
    scratch: Path,
    has_hclg: bool = False,
) -> None:
    """Its graph changes no more than it has to, and in the way that the profile's own does.

    ``has_hclg`` says that the profile compiles its variants into a whole graph.
    """
    vosk.copy_to(out)
    for name, place in SHARED_WITH_VOSK.items():
        if (dirs.am.path / place).exists():
            (out / vosk.place(name)).parent.mkdir(exist_ok=True)
            shutil.copyfile(dirs.am.path / place, out / vosk.place(name))
    words = [*added_user_words(dirs.lang), *added]
    hmms = dirs.am.hmms
    if not (words or variants):
        return
    if dirs.takes_grafts and not (variants and has_hclg):
        write_grafted_graph(out, vosk, dirs.lang, hmms, words, variants)
    else:
        write_compiled_graph(out, vosk, dirs.with_words(added, scratch).lang, hmms, variants)


def _write_network(path: Path, base: NnetBase, params: SpeakerParams) -> None:
    model = base.applied(cast(NnetDelta, params.delta)) if params.delta else base.model
    path.write_bytes(model.stored(base.model))
    if params.delta and params.cmvn is not None and base.front_end.is_online:
        write_matrix(path.with_name(GLOBAL_STATS), params.cmvn)


def _write_model_dir(out: Path, named: Path, am: ModelDir, base: Base, params: SpeakerParams) -> None:
    """``named`` is what the user calls ``out``."""
    if isinstance(base, NnetBase):
        am.copy_settings(out)
        _write_network(out / "final.mdl", base, params)
        return
    assert isinstance(base, GmmBase)
    model = base.applied(cast(GmmDelta, params.delta or GmmDelta()))
    write_gaussians(out, am, base, model, params.feature_weights)
    if model.transform is None and am.is_speaker_adapted:
        option = f" --adapt-model {named / UNWEIGHTED}" if (out / UNWEIGHTED).exists() else ""
        log.warning("This speaker has no transform, so decode with steps/decode_fmllr.sh%s", option)


def _write_lang_and_graph(out: Path, dirs: BaseDirs, variants: Sequence[Pronunciation]) -> None:
    if variants:
        write_lang(out / "lang", dirs.lang, *with_pronunciations(*split_lexicon_fst(dirs.lang), variants))
    else:
        copy_lang(dirs.lang, out / "lang")
    make_graph(out / "lang", out, out / "graph")


def _chosen(profile: Profile, speaker: str | None, path: PathLike) -> str:
    if speaker is None and len(profile.speakers) == 1:
        return profile.speakers[0]
    if speaker is None or as_id(speaker) not in profile.speakers:
        problem = "has several speakers" if speaker is None else f"has no speaker {speaker}"
        raise bad_file(path, problem, f"Give --speaker with one of {examples(profile.speakers)}")
    return as_id(speaker)


def _left_behind(profile: Profile, decoder: str) -> str:
    kept = {step.name: step.wer for step in profile.results if step.is_kept and step.wer is not None}
    always = "its word confidences"
    if isinstance(profile.base, GmmBase):
        always += ", and adapting to new speech"
    if not (lost := [name for name in (CORRECTION, RERANKING) if name in kept]):
        return f"Every stage that was kept is in the export. Only transcribe adds {always}"
    with_kaldi = list(kept.values())[-1 - len(lost)]
    whole = list(kept.values())[-1]
    return (
        f"Left behind, since {decoder} cannot run it: {' and '.join(lost)}. The profile's held-out WER is "
        f"{with_kaldi:.1f} without, and {whole:.1f} with. Only transcribe adds that, and {always}"
    )
