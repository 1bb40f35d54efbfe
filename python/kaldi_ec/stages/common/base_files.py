"""The base recogniser of a profile: from a model dir and a lang dir, and back into a pair of them."""

import shutil
from pathlib import Path

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hclg import word_graph
from kaldi_ec.personal.base import Base
from kaldi_ec.stages.common.lang_files import copy_lang
from kaldi_ec.stages.common.model_dir import ModelDir
from kaldi_ec.verify.features import Cepstra

_DECISIVE = ("words.txt", "phones.txt", "L_disambig.fst", "G.fst")


def open_base(am: ModelDir, lang: Lang, graph: Fst | None = None) -> Base:
    lang.check_model(am.model.transitions, am.file)
    cepstra = Cepstra()
    if am.mfcc_config:
        given = am.mfcc(am.path).given
        cepstra = Cepstra(given["cepstral-lifter"], given["num-mel-bins"], given["use-energy"])
    return Base(am.family, am.front_end, cepstra, lang, am.hmms, graph or word_graph(lang, am.hmms))


def frame_seconds(am: ModelDir) -> float:
    return float(am.mfcc(am.path).given["frame-shift"]) / 1000 if am.mfcc_config else 0.01


def base_files(am: ModelDir, lang: Lang) -> dict[str, Path]:
    """Those that decide what the recogniser hears, by their names in a profile."""
    models = {f"am/{name}": path for name, path in am.sources.items() if name != "mfcc.conf"}
    return models | {f"lang/{name}": lang.file(name) for name in _DECISIVE}


def copy_base(am: ModelDir, lang: Lang, out: Path) -> None:
    """Into ``out/am`` and ``out/lang``."""
    copy_lang(lang, out / "lang")
    (out / "am").mkdir()
    am.copy_settings(out / "am")
    for name in am.files:
        if name.endswith("mdl"):
            shutil.copyfile(am.path / name, out / "am" / name)
