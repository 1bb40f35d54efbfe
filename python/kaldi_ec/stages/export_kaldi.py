"""Writes the files of a Kaldi model dir for ``export``."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

from kaldi_ec.adapt.gmm.delta import GmmDelta
from kaldi_ec.formats.fst import read_fst, write_fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.options import set_options
from kaldi_ec.formats.text import write_rows
from kaldi_ec.graph.lexicon_fst import split_lexicon_fst, with_pronunciations
from kaldi_ec.models.lang_files import copy_lang, write_lang
from kaldi_ec.models.model_dir import UNWEIGHTED, ModelDir
from kaldi_ec.profile.adapted_model import write_gaussians
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.search_weights import SearchWeights
from kaldi_ec.stages.make_graph import make_graph

log = logging.getLogger(__name__)


def write_gmm_dir(out: Path, named: Path, am: ModelDir, base: GmmBase, params: SpeakerParams) -> None:
    """``named`` is what the user calls ``out``."""
    model = base.applied(cast(GmmDelta, params.delta or GmmDelta()))
    write_gaussians(out, am, base, model, params.feature_weights)
    if model.transform is None and am.is_speaker_adapted:
        option = f" --adapt-model {named / UNWEIGHTED}" if (out / UNWEIGHTED).exists() else ""
        log.warning("This speaker has no transform, so decode with steps/decode_fmllr.sh%s", option)


def write_tempo(out: Path, named: Path, base: Base, tempo: float) -> None:
    """Lengthen the frame shift of the model dir ``out``, for its features and for Kaldi's word times."""
    if tempo == 1:
        return
    shift = base.frame_seconds * tempo
    write_rows(out / "frame_shift", [[f"{shift * base.subsampling:g}"]])
    option = f"--frame-shift={1000 * shift:g}"
    for name in ("mfcc.conf", "fbank.conf"):
        if (out / name).exists():
            set_options(out / name, {"frame-shift": 1000 * shift})
            option += f", as in {named / name}"
    log.warning("The model is for tempo %g. Make features and any i-vectors anew, with %s", tempo, option)


def write_lang_and_graph(
    out: Path, lang: Lang, variants: Sequence[Pronunciation], weights: SearchWeights
) -> None:
    """Penalties go into the lexicon, so that they outlast a new grammar and LM rescoring."""
    if variants:
        write_lang(out / "lang", lang, *with_pronunciations(*split_lexicon_fst(lang), variants))
    else:
        copy_lang(lang, out / "lang")
    if weights.has_penalties:
        costs = np.zeros(max(lang.words) + 1, np.float32)
        for word, cost in weights.word_costs(lang).items():
            costs[lang.word_ids[word]] = cost
        for path in filter(Path.exists, (out / "lang/L.fst", out / "lang/L_disambig.fst")):
            lexicon = read_fst(path)
            lexicon.arcs["weight"] += costs[lexicon.arcs["olabel"]]
            write_fst(path, lexicon)
        log.info("The lexicon and the graph have %s, so add no penalty in scoring", weights.penalties_text)
    make_graph(out / "lang", out, out / "graph")
