"""The ``export`` stage: one speaker's model dir, lang dir and graph, for stock Kaldi."""

import logging
from pathlib import Path

from kaldi_ec.adapt.speaker.adapter import Adapted
from kaldi_ec.am.gmm import GmmFamily
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.personal.profile import CORRECTION, RERANKING, Profile
from kaldi_ec.progress import quietly
from kaldi_ec.stages.common.corpus import as_id
from kaldi_ec.stages.common.lang_files import copy_lang, write_lang
from kaldi_ec.stages.common.model_dir import UNWEIGHTED
from kaldi_ec.stages.common.output import output_dir
from kaldi_ec.stages.common.profile_dir import ProfileDir
from kaldi_ec.stages.make_graph import make_graph

log = logging.getLogger(__name__)


def export(profile: PathLike, out: PathLike, *, speaker: str | None = None) -> None:
    """Write one speaker's model dir, with ``lang`` and ``graph`` in it, which ``steps/decode.sh`` takes.

    Args:
        profile: From ``personalize``.
        out: The model dir to write.
        speaker: Whose model it is. It may be left out if the profile has only one.
    """
    stored = ProfileDir(profile)
    loaded, am = stored.read(), stored.am
    base, stack = loaded.base, loaded.stack
    _, difference, variants = loaded.people[_chosen(loaded, speaker, profile)].voiceprint()
    writes = [*am.files, UNWEIGHTED, "final.mat", "splice_opts", "lang", "graph"]
    with output_dir(out, "export", [profile], writes) as staging:
        model, matrix, _ = (
            difference.applied(base.family.target) if difference else Adapted(base.family.target)
        )
        family = GmmFamily(base.weighted(model, stack.feature_weights), base.family.unadapted, model)
        if matrix is not None:
            am.write_transformed(staging, family, matrix)
        else:
            am.write_changed(staging, family)
            if am.is_speaker_adapted:
                weighted = f" --adapt-model {Path(out, UNWEIGHTED)}" * (family.adapted is not model)
                log.warning("This speaker has no transform, so decode with steps/decode_fmllr.sh%s", weighted)
        if variants := variants or (stack.variation.variants if stack.variation else ()):
            write_lang(staging / "lang", base.lang, *base.phonology.lexicon(variants))
        else:
            copy_lang(base.lang, staging / "lang")
        with quietly("kaldi_ec.graph"):
            make_graph(staging / "lang", staging, staging / "graph")
        log.info("Decode with %s, and score at LM weight %g", Path(out, "graph"), stack.lm_weight)
        log.info("%s", _left_behind(loaded))


def _chosen(profile: Profile, speaker: str | None, path: PathLike) -> str:
    if speaker is None and len(profile.people) == 1:
        return next(iter(profile.people))
    if speaker is None or as_id(speaker) not in profile.people:
        problem = "has several speakers" if speaker is None else f"has no speaker {speaker}"
        raise bad_file(path, problem, f"Give --speaker with one of {examples(profile.people)}")
    return as_id(speaker)


def _left_behind(profile: Profile) -> str:
    kept = {step.name: step.wer for step in profile.steps if step.is_kept and step.wer is not None}
    always = "word confidences and adapting to new speech"
    if not (lost := [name for name in (CORRECTION, RERANKING) if name in kept]):
        return f"Every stage that was kept is in the export. Only transcribe adds {always}"
    with_kaldi, whole = list(kept.values())[-1 - len(lost)], list(kept.values())[-1]
    return (
        f"Left behind, since Kaldi cannot run it: {' and '.join(lost)}. The profile's held-out WER is "
        f"{with_kaldi:.1f} without, and {whole:.1f} with. Only transcribe adds that, and {always}"
    )
