"""Writes the files of a Vosk folder for ``export``."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path

from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.formats.options import set_options
from kaldi_ec.live.endpoints import Endpointing
from kaldi_ec.models.own_text import has_own_text
from kaldi_ec.models.user_words import UserWord, added_user_words
from kaldi_ec.models.vosk.export import write_compiled_graph, write_grafted_graph
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.profile.base_dirs import SHARED_WITH_VOSK, BaseDirs
from kaldi_ec.profile.pace import Pace
from kaldi_ec.profile.search_weights import with_scaled_output
from kaldi_ec.search.viterbi import Beams

log = logging.getLogger(__name__)

_GRAPH_SCALE = 0.9  # Vosk scales a lattice's graph costs by this before it chooses the words
_VOSK_FRAME_SECONDS = 0.03  # Vosk's word times take every frame of a lattice to be this long
_PAUSE_MARGIN = 1.25  # an utterance ends only on a silence this many times a speaker's long pause
# Kaldi's defaults, which hold where model.conf is silent.
_DEFAULTS = {
    "acoustic-scale": 0.1,
    "beam": 16.0,
    "lattice-beam": 10.0,
    "max-active": 2.0**31,
    "endpoint.rule1.min-trailing-silence": 5.0,
    "endpoint.rule2.min-trailing-silence": 0.5,
    "endpoint.rule3.min-trailing-silence": 1.0,
    "endpoint.rule4.min-trailing-silence": 2.0,
    "endpoint.rule5.min-utterance-length": 20.0,
}
_SHORTEST_SILENCE = "endpoint.rule2.min-trailing-silence"


def write_vosk_copy(
    out: Path,
    vosk: VoskDir,
    dirs: BaseDirs,
    added: Sequence[UserWord],
    variants: Sequence[Pronunciation],
    scratch: Path,
    has_hclg: bool = False,
) -> None:
    """Copy the model, with more words and variants.

    Its graph changes no more than it has to, and in the way that the profile's own does. ``has_hclg`` says
    that the profile compiles its variants into a whole graph.
    """
    vosk.copy_to(out)
    for name, place in SHARED_WITH_VOSK.items():
        if (dirs.am.path / place).exists():
            (out / vosk.place(name)).parent.mkdir(exist_ok=True)
            shutil.copyfile(dirs.am.path / place, out / vosk.place(name))
    words = [*added_user_words(dirs.lang), *added]
    hmms = dirs.am.hmms
    if not (words or variants or has_own_text(dirs.lang)):
        return
    if dirs.takes_grafts and not (variants and has_hclg):
        write_grafted_graph(out, vosk, dirs.lang, hmms, words, variants)
    else:
        write_compiled_graph(out, vosk, dirs.with_words(added, scratch).lang, hmms, variants)


def _own(vosk: VoskDir, name: str) -> float:
    return vosk.number(name, _DEFAULTS[name])


def _raise_options(vosk: VoskDir, least: dict[str, float], what: str) -> None:
    """Raise the options of ``model.conf`` that are lower than ``least``."""
    raised = {name: round(value, 2) for name, value in least.items() if round(value, 2) > _own(vosk, name)}
    if not raised:
        return
    if config := vosk.model_config:
        set_options(config, raised)
        log.info("model.conf has %s: %s", what, ", ".join(f"{name}={raised[name]:g}" for name in raised))
    else:
        log.warning("Left behind, since Vosk reads no model.conf in a folder without am and conf: %s", what)


def at_lm_weight(vosk: VoskDir, model: NnetModel, lm_weight: float, beams: Beams) -> NnetModel:
    """The network that Vosk weighs as we do at ``lm_weight``. The options of ``vosk`` are changed to match.

    The weight goes into the last layer where it can, since every decoder and every layout then has it.
    """
    scale = _GRAPH_SCALE * model.scale / lm_weight
    scaled = with_scaled_output(model, scale)
    if config := vosk.model_config:
        wanted = 1.0 if scaled else scale
        if _own(vosk, "acoustic-scale") != wanted:
            set_options(config, {"acoustic-scale": wanted})
    if scaled or config:
        log.info("LM weight %.3g is in %s", lm_weight, "the network's last layer" if scaled else "model.conf")
    else:
        log.warning("Left behind, since neither the network nor the folder can hold it: the LM weight")
    widening = max(1.0, scale / (beams.acwt * model.scale))  # larger scores need a wider beam
    least = {
        "beam": widening * beams.beam,
        "lattice-beam": beams.lattice_beam,
        "max-active": beams.max_active,
    }
    _raise_options(vosk, least, "the profile's beams")
    return scaled or model


def write_pace(vosk: VoskDir, pace: Pace, frame_seconds: float) -> None:
    """Give ``vosk`` a speaker's tempo, and rules that wait out their pauses.

    Kaldi's endpointing counts seconds by the frame shift, so its rules are in true time at any tempo.
    """
    silence = _PAUSE_MARGIN * pace.pause
    if pace.tempo != 1:
        shift = frame_seconds * pace.tempo
        set_options(vosk.feature_config, {"frame-shift": 1000 * shift})
        log.warning(
            "Tempo %g is in %s, as --frame-shift=%g. Vosk's word times are then too short: "
            "multiply them by %.4g. Those of kaldi-ec transcribe are true",
            *(pace.tempo, vosk.feature_config.name, 1000 * shift),
            shift * vosk.subsampling / _VOSK_FRAME_SECONDS,
        )
        silence = max(silence, pace.tempo * _DEFAULTS[_SHORTEST_SILENCE])
    least = {"endpoint.rule5.min-utterance-length": pace.tempo * Endpointing().long} if pace.tempo > 1 else {}
    if silence > _own(vosk, _SHORTEST_SILENCE):
        ours = Endpointing().for_pauses(pace.pause)
        for rule, seconds in enumerate((ours.unfinished, ours.complete, ours.likely, ours.unfinished), 1):
            least[f"endpoint.rule{rule}.min-trailing-silence"] = max(seconds, silence)
    _raise_options(vosk, least, "endpointing for this speaker's pace")
