"""Finds a model dir's files by their usual names, in the layouts that keep them elsewhere.

Those are a chain2 dir, a dir from ``prepare_online_decoding.sh``, and a Montreal Forced Aligner model.
"""

from functools import cached_property
from pathlib import Path

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.options import Option, all_options, options_by_name, own_options
from kaldi_ec.formats.text import read_bytes
from kaldi_ec.formats.transitions import chain2_info, stated_subsampling
from kaldi_ec.jobs.scratch import lasting_text_file
from kaldi_ec.models.mfa import mfa_files

GLOBAL_STATS = "global_cmvn.stats"
PERSONALIZED = "personalized.txt"  # beside the model of an export, which was adapted to a speaker
IVECTOR_DIR = "ivector"
IVECTOR_OPTIONS = "ivector_extractor.conf"
EXTRACTOR_FILES = (
    *("final.ie", "final.dubm", "final.mat", GLOBAL_STATS, "online_cmvn.conf", "online_cmvn_iextractor"),
    *("splice.conf", "splice_opts", IVECTOR_OPTIONS),
)
# The options that name an extractor's files, with the usual names of those.
EXTRACTOR_OPTIONS = {
    "ivector-extractor": "final.ie",
    "diag-ubm": "final.dubm",
    "lda-matrix": "final.mat",
    "global-cmvn-stats": GLOBAL_STATS,
    "cmvn-config": "online_cmvn.conf",
    "splice-config": "splice.conf",
}


def self_contained(path: Path) -> Path:
    """The file itself; or, for options that have a ``--config``, a file with those of that written out."""
    is_options = path.name.endswith(("_opts", ".conf"))
    if not is_options or all(option.name != "config" for option in own_options(path)):
        return path
    return lasting_text_file(path.name, "".join(f"{text}\n" for text in _texts(path)))


def _texts(path: Path) -> list[str]:
    options = all_options(path)
    for option in options:
        if not option.text.startswith("--"):
            raise bad_file(
                option.path, "expected --name=value", "Give a file of Kaldi's options", option.line
            )
    return [option.text for option in options]


class ModelLayout:
    """``layout["tree"]`` is the file that serves as ``tree``. It does not exist if there is none."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __getitem__(self, name: str) -> Path:
        own = self.path / name
        return self._named_online.get(name) or (own if own.exists() else self._stand_ins.get(name, own))

    @cached_property
    def _stand_ins(self) -> dict[str, Path]:
        """For the usual files, where the dir lacks them."""
        found = mfa_files(self.path)
        info = chain2_info(self.path)
        trees = [self.path / f"{lang}.tree" for lang in info.get("langs", ["default"])]
        if len(trees) == 1 and trees[0].exists():
            found["tree"] = trees[0]
        if info.get("final.ie.id"):
            found["final.ie.id"] = lasting_text_file("final.ie.id", f"{info['final.ie.id'][0]}\n")
        if not (self.path / "frame_subsampling_factor").exists() and (
            factor := stated_subsampling(self.path)
        ):
            found["frame_subsampling_factor"] = lasting_text_file("frame_subsampling_factor", f"{factor}\n")
        if (self.path / "final.oalimdl").exists():
            found["final.alimdl"] = self.path / "final.oalimdl"
        return found

    @cached_property
    def _online(self) -> dict[str, Option]:
        options = options_by_name(self.path / "conf/online.conf")
        return {name: option for name, option in options.items() if option.value or name == "add-pitch"}

    @cached_property
    def _named_online(self) -> dict[str, Path]:
        """The network's online CMVN, if ``online.conf`` asks for it."""
        if "cmvn-config" not in self._online:
            return {}
        found = {}
        if _texts(config := self._online["cmvn-config"].file()) != _texts(self.path / "cmvn_opts"):
            found["cmvn_opts"] = config
        if "global-cmvn-stats" in self._online:
            found[GLOBAL_STATS] = self._online["global-cmvn-stats"].file()
        if not (self.path / "online_cmvn").exists():
            found["online_cmvn"] = lasting_text_file("online_cmvn", "")
        return found

    def feature_config(self) -> Path | None:
        """The MFCC or filter-bank options that ``online.conf`` or an MFA model's metadata give."""
        kind = self._online["feature-type"].value if "feature-type" in self._online else "mfcc"
        option = self._online.get(f"{kind}-config")
        if kind not in ("mfcc", "fbank") or not option or not (config := option.find_file()):
            return None if (self.path / "mfcc.conf").exists() else self._stand_ins.get("mfcc.conf")
        if ("fbank" in config.name) == (kind == "fbank"):
            return config
        return lasting_text_file(f"{kind}.conf", "".join(f"{text}\n" for text in _texts(config)))

    def check_features(self) -> None:
        """Refuse to compute features for a model whose ``online.conf`` asks for others than we have."""
        fix = "Give another model, or a data dir with Kaldi's feats.scp"
        if (kind := self._online.get("feature-type")) and kind.value not in ("mfcc", "fbank"):
            raise bad_file(kind.path, f"kaldi-ec lacks {kind.value} features", fix, kind.line)
        if (pitch := self._online.get("add-pitch")) and pitch.is_true:
            raise bad_file(pitch.path, "kaldi-ec lacks pitch features", fix, pitch.line)

    @cached_property
    def extractor(self) -> dict[str, Path]:
        """The i-vector extractor's files that exist, by their names in ``EXTRACTOR_FILES``."""
        folder = self._extractor_dir()
        found = {name: folder / name for name in EXTRACTOR_FILES if (folder / name).is_file()}
        if folder.name == IVECTOR_DIR and IVECTOR_OPTIONS in found:  # a copy, whose options name the original
            return found
        if option := self._online.get("ivector-extraction-config"):
            config = option.file()
        else:
            config = found.get(IVECTOR_OPTIONS, self.path / "conf" / IVECTOR_OPTIONS)
        if config.is_file():
            found |= {IVECTOR_OPTIONS: config, **self._named_extractor_files(config, found)}
        return found

    def _extractor_dir(self) -> Path:
        """In the model dir, or nearby with the id that Kaldi's scripts copy from the extractor's dir."""
        places = [self.path / IVECTOR_DIR, self.path / "ivector_extractor"]
        if self["final.ie.id"].is_file() and not any((each / "final.ie").is_file() for each in places):
            wanted = read_bytes(self["final.ie.id"]).strip()
            for exp in self.path.resolve().parents[:2]:
                others = sorted([*exp.glob("extractor*/final.ie.id"), *exp.glob("*/extractor*/final.ie.id")])
                places += [each.parent for each in others if read_bytes(each).strip() == wanted]
        return next((each for each in places if (each / "final.ie").is_file()), places[0])

    @staticmethod
    def _named_extractor_files(config: Path, own: dict[str, Path]) -> dict[str, Path]:
        """The files that ``config`` names. The extractor's ``own`` serve if those are lost, or the same."""
        found = {}
        for name, option in options_by_name(config).items():
            if name not in EXTRACTOR_OPTIONS or not option.value:
                continue
            usual = EXTRACTOR_OPTIONS[name]
            copy = own.get(usual) or (own.get("splice_opts") if name == "splice-config" else None)
            if copy is None:
                found[usual] = option.file()
            elif name.endswith("-config") and (named := option.find_file()) and _texts(named) != _texts(copy):
                found[usual] = named
        return found
