"""The ``export`` stage: one speaker's recogniser, for stock Kaldi or for Vosk."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.am.nnet3.model import CHAIN_SCALE, NnetModel
from kaldi_ec.data.corpus import as_id
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.formats.matrices import write_matrix
from kaldi_ec.formats.text import require_file
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.layout import PERSONALIZED
from kaldi_ec.models.model_dir import UNWEIGHTED
from kaldi_ec.models.nnet_dir import GLOBAL_STATS
from kaldi_ec.models.user_words import UserWord
from kaldi_ec.models.vosk.export import add_word_costs
from kaldi_ec.models.vosk.folder import VoskDir, is_vosk
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.profile import Profile
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.results import CORRECTION, PHRASES, RERANKING
from kaldi_ec.profile.search_weights import SearchWeights, with_scaled_output
from kaldi_ec.progress import quietly
from kaldi_ec.stages.export_kaldi import write_gmm_dir, write_lang_and_graph, write_tempo
from kaldi_ec.stages.export_vosk import at_lm_weight, write_pace, write_vosk_copy

log = logging.getLogger(__name__)

_MARK = "kaldi-ec export, version 1. To teach this model more, give its profile to kaldi-ec personalize.\n"
_FOR_PHRASES = (
    "This model is for the profile's phrases, so give them to the decoder as its grammar; for other speech, "
    "export with --dictate. Only transcribe compares speech with the recordings of them, and rejects by that"
)


@quietly("kaldi_ec.graph")
def export(
    profile: PathLike,
    out: PathLike,
    *,
    speaker: str | None = None,
    words: PathLike | None = None,
    dictate: bool = False,
) -> None:
    """Write one speaker's recogniser, as the kind of directory that the profile was made from.

    Args:
        profile: From ``personalize``; or a Vosk model, which then gains only the ``words``.
        out: The Vosk model to write; or the Kaldi model dir, with ``lang`` and ``graph`` in it.
        speaker: Whose model it is. It may be left out if the profile has only one.
        words: A lexicon of words to add, each with its phones, or with "=" and words that sound like it.
        dictate: Write the model for dictation, though the profile was made with phrases.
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
    is_for_phrases = bool(params.phrases) and not dictate
    if is_for_phrases:
        params = replace(params.for_commands(), point=None, correction=None)
    if vosk:
        writes = _vosk_entries(vosk)
    else:
        writes = [
            *am.files,
            UNWEIGHTED,
            "final.mat",
            "splice_opts",
            "frame_shift",
            "lang",
            "graph",
            PERSONALIZED,
        ]
    with (
        output_dir(out, "export", [stored.path, words], writes) as staging,
        tempfile.TemporaryDirectory(dir=staging) as scratch,
    ):
        added = stored.dirs.own_words(words)
        if vosk and isinstance(base, NnetBase):
            _write_vosk(staging, vosk, stored, base, params, added, Path(scratch))
            log.info("Give %s to vosk.Model in place of the old folder", out)
        else:
            _write_kaldi(staging, Path(out), stored.dirs.with_words(added, Path(scratch)), base, params)
        if params.speaker is not None:
            (staging / (vosk.place(f"am/{PERSONALIZED}") if vosk else PERSONALIZED)).write_text(
                _MARK, "utf-8"
            )
        log.info(
            "%s",
            _FOR_PHRASES if is_for_phrases else _left_behind(loaded, params, "Vosk" if vosk else "Kaldi"),
        )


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
            write_vosk_copy(staging, vosk, dirs, dirs.own_words(words), (), Path(scratch))
        log.info("Give %s to vosk.Model in place of the old folder", out)


def _vosk_entries(vosk: VoskDir) -> list[str]:
    return ["am", "final.mdl", PERSONALIZED, *(entry.name for entry in vosk.path.iterdir())]


def _variants(params: SpeakerParams) -> Sequence[Pronunciation]:
    return params.variation.variants if params.variation else ()


def _network(base: NnetBase, params: SpeakerParams) -> NnetModel:
    return base.applied(cast(NnetDelta, params.delta)) if params.delta else base.model


def _write_network(path: Path, model: NnetModel, base: NnetBase, params: SpeakerParams) -> None:
    path.write_bytes(model.stored(base.model))
    if params.delta and params.cmvn is not None and base.front_end.is_online:
        write_matrix(path.with_name(GLOBAL_STATS), params.cmvn)


def _write_vosk(
    out: Path,
    source: VoskDir,
    stored: ProfileDir,
    base: NnetBase,
    params: SpeakerParams,
    added: Sequence[UserWord],
    scratch: Path,
) -> None:
    """If nothing was learned, the model keeps its own LM weight and beams."""
    write_vosk_copy(out, source, stored.dirs, added, _variants(params), scratch, stored.has_hclg)
    vosk = VoskDir(out)
    weights = SearchWeights.of(params)
    model = _network(base, params)
    is_reweighted = weights.has_penalties or weights.lm_weight != base.config.plain_lm_weight
    if params.delta or _variants(params) or is_reweighted:
        beams = base.config.beams if stored.has_hclg else base.config.beams._replace(beam=source.beam)
        model = at_lm_weight(vosk, model, weights.lm_weight, beams)
    _write_network(out / vosk.place("am/final.mdl"), model, base, params)
    if weights.has_penalties:
        costs = weights.word_costs(stored.dirs.lang)
        for word, phones in added:
            costs.setdefault(word, weights.cost(stored.dirs.lang.bases[phone] for phone in phones))
        log.info("%s has %s", add_word_costs(vosk, costs).name, weights.penalties_text)
    write_pace(vosk, params.pace, base.frame_seconds)


def _write_kaldi(out: Path, named: Path, dirs: BaseDirs, base: Base, params: SpeakerParams) -> None:
    """``named`` is what the user calls ``out``."""
    weights = SearchWeights.of(params)
    lm_weight = weights.lm_weight
    if isinstance(base, NnetBase):
        dirs.am.copy_settings(out)
        model = _network(base, params)
        if model.is_chain and (scaled := with_scaled_output(model, CHAIN_SCALE / lm_weight)):
            model = scaled
            lm_weight = CHAIN_SCALE
        _write_network(out / "final.mdl", model, base, params)
    else:
        write_gmm_dir(out, named, dirs.am, cast(GmmBase, base), params)
    write_tempo(out, named, base, params.pace.tempo)
    write_lang_and_graph(out, dirs.lang, _variants(params), weights)
    log.info("Decode with %s, and score at LM weight %.3g", named / "graph", lm_weight)


def _chosen(profile: Profile, speaker: str | None, path: PathLike) -> str | None:
    if speaker is None and len(profile.speakers) < 2:
        return next(iter(profile.speakers), None)
    if speaker is None or as_id(speaker) not in profile.speakers:
        problem = "has several speakers" if speaker is None else f"has no speaker {speaker}"
        raise bad_file(
            path,
            problem,
            f"Give --speaker with one of {examples(profile.speakers)}"
            if profile.speakers
            else "Leave out --speaker",
        )
    return as_id(speaker)


def _left_behind(profile: Profile, params: SpeakerParams, decoder: str) -> str:
    kept = {step.name: step.wer for step in profile.results if step.is_kept and step.wer is not None}
    kept.pop(PHRASES, None)
    always = "its word confidences"
    if isinstance(profile.base, GmmBase):
        always += ", and adapting to new speech"
    has_error_model = bool(params.correction and params.correction.scale)
    if params.correction and not has_error_model and decoder == "Kaldi":  # Vosk makes its own
        always = f"its minimum-risk choice of words, {always}"
    stages = (CORRECTION, RERANKING) if has_error_model else (RERANKING,)
    if not (lost := [name for name in stages if name in kept]):
        return f"Every stage that was kept is in the export. Only transcribe adds {always}"
    with_kaldi = list(kept.values())[-1 - len(lost)]
    whole = list(kept.values())[-1]
    return (
        f"Left behind, since {decoder} cannot run it: {' and '.join(lost)}. The profile's held-out WER is "
        f"{with_kaldi:.1f} without, and {whole:.1f} with. Only transcribe adds that, and {always}"
    )
