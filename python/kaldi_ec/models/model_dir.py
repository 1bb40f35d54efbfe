"""A Kaldi model dir, and the feature options that it keeps."""

import shutil
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.gmm import read_mixtures, write_mixtures
from kaldi_ec.formats.matrices import read_matrix, write_matrix
from kaldi_ec.formats.nnet3 import is_nnet3
from kaldi_ec.formats.options import read_options
from kaldi_ec.formats.text import read_bytes, require_dir, require_file, write_rows
from kaldi_ec.formats.transitions import TransitionModel, frame_subsampling
from kaldi_ec.formats.tree import read_tree
from kaldi_ec.frontend.feature_pipeline import FeaturePipeline
from kaldi_ec.frontend.mfcc import FILTER_BANK_DEFAULTS, MFCC_DEFAULTS, Mfcc
from kaldi_ec.frontend.pipeline import FrontEnd
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.layout import IVECTOR_DIR, ModelLayout, self_contained
from kaldi_ec.models.nnet_dir import NEURAL_SETTINGS, read_neural_front_end, read_nnet_model

UNWEIGHTED = "unweighted.mdl"  # in a feature-weighted model dir, the model that it was made from
# The files that are copied along with the models into a derived model dir.
_SETTINGS = ("tree", "phones.txt", "final.mat", "full.mat", "final.occs", "frame_shift")
_OPTION_FILES = ("cmvn_opts", "splice_opts", "delta_opts")
_NEURAL_CONFIGS = ("mfcc_hires.conf", "mfcc.conf", "fbank_hires.conf", "fbank.conf")


def _is_filter_bank(config: Path) -> bool:
    return "fbank" in config.name


def read_mfcc(config: Path) -> Mfcc:
    """The feature extractor for a Kaldi config file: filter banks if its name has "fbank", else MFCCs."""
    is_fbank = _is_filter_bank(config)
    try:
        return Mfcc(read_options(config, FILTER_BANK_DEFAULTS if is_fbank else MFCC_DEFAULTS), is_fbank)
    except ValueError as error:
        raise bad_file(config, str(error), "Use the file the model was trained with") from None


def read_gmm_model(path: PathLike) -> GmmModel:
    return GmmModel(*read_mixtures(path))


def write_gmm_model(path: Path, model: GmmModel, binary: bool = True) -> None:
    write_mixtures(path, model.transitions, model.mixtures, binary)


def read_hmms(am: Path, transitions: TransitionModel) -> Hmms:
    """The tree of the model dir ``am`` with a transition model: what is needed to build H and C."""
    path = require_file(ModelLayout(am)["tree"], "Give the model dir as Kaldi's training left it")
    return Hmms(read_tree(path), transitions, path, frame_subsampling(am) > 1)


class ModelDir:
    """A Kaldi model dir, GMM or nnet3, whose files are read on first use.

    ``model`` is a file to use in place of ``final.mdl``, and ``mfcc_config`` overrides the search for the
    feature options.
    """

    def __init__(self, path: PathLike, model: PathLike | None = None, mfcc_config: PathLike | None = None):
        self.path = require_dir(
            path if model and Path(path).is_dir() else model_folder(path),
            "a Kaldi model dir, such as exp/tri3",
        )
        fix = "Give a dir with a trained model"
        if (self.path / "am/final.mdl").exists():
            fix = "Give its am folder; for a Vosk model, the one that kaldi-ec import-vosk writes"
        self.file = require_file(model or self.path / "final.mdl", fix)
        self.layout = ModelLayout(self.path)
        self._mfcc_config = require_file(mfcc_config) if mfcc_config else None

    @cached_property
    def is_neural(self) -> bool:
        return is_nnet3(self.file)

    @cached_property
    def model(self) -> GmmModel:
        """The model as a GMM. See ``acoustic`` for code that also takes networks."""
        return read_gmm_model(self.file)

    @cached_property
    def network(self) -> NnetModel:
        return read_nnet_model(self.file, self.path)

    @property
    def acoustic(self) -> AcousticModel:
        """The network or the GMM, whichever the model file holds."""
        return self.network if self.is_neural else self.model

    @cached_property
    def neural_front_end(self) -> FeaturePipeline:
        return read_neural_front_end(self.path, self.network)

    @property
    def is_speaker_adapted(self) -> bool:
        """Whether this is a SAT model, which expects fMLLR features."""
        return self.file.suffix != ".alimdl" and self.layout["final.alimdl"].exists()

    @cached_property
    def unadapted_model(self) -> GmmModel:
        """The model for features without fMLLR: ``final.alimdl`` if there is one."""
        return self._read_sibling("final.alimdl") if self.is_speaker_adapted else self.model

    @cached_property
    def family(self) -> GmmFamily:
        """The three GMMs that fMLLR estimation uses."""
        target = self._read_sibling(UNWEIGHTED) if (self.path / UNWEIGHTED).exists() else self.model
        family = GmmFamily(self.model, self.unadapted_model, target)
        if not all(np.array_equal(each.mixtures.first, target.mixtures.first) for each in family):
            problem = "its models differ in their numbers of Gaussians"
            raise bad_file(self.path, problem, "Copy all from one model dir")
        return family

    @cached_property
    def hmms(self) -> Hmms:
        return read_hmms(self.path, self.acoustic.transitions)

    def defer_tree(self) -> None:
        """Has ``hmms`` parse the tree only if a graph is built. With no tree, they serve ready graphs."""
        path = self.layout["tree"]
        tree = partial(read_tree, path, read_bytes(path)) if path.exists() else None
        self.hmms = Hmms(tree, self.acoustic.transitions, path, frame_subsampling(self.path) > 1)

    @cached_property
    def front_end(self) -> FrontEnd:
        """A GMM's feature pipeline: CMVN, then deltas, or splicing and LDA."""
        cmvn = read_options(self.layout["cmvn_opts"], {"norm-means": True, "norm-vars": False})
        left, right = read_options(
            self.layout["splice_opts"], {"left-context": 4, "right-context": 4}
        ).values()
        order, window = read_options(
            self.layout["delta_opts"], {"delta-order": 2, "delta-window": 2}
        ).values()
        if not window:
            raise bad_file(self.layout["delta_opts"], "--delta-window is 0", "Give at least 1")
        lda = read_matrix(self.layout["final.mat"]) if self.layout["final.mat"].exists() else None
        if lda is not None and len(lda) != self.model.dim:
            problem = f"makes {len(lda)} features, and the dimension of {self.file} is {self.model.dim}"
            raise bad_file(self.layout["final.mat"], problem, "Copy both from one model dir")
        return FrontEnd(cmvn["norm-means"], cmvn["norm-vars"], (order, window), (left, right), lda)

    def _read_sibling(self, name: str) -> GmmModel:
        """Another GMM of this dir, which must have the main model's dimension and pdfs."""
        other = read_gmm_model(self.layout[name])
        if (other.dim, other.num_pdfs) != (self.model.dim, self.model.num_pdfs):
            raise bad_file(self.layout[name], f"does not fit {self.file}", "Copy both from one model dir")
        return other

    def require_transforms(self, transform_dir: PathLike | None, hint: str = "") -> None:
        """Refuse a SAT model without transforms. ``hint`` ends the advice in the error message."""
        if self.is_speaker_adapted and transform_dir is None:
            fix = "Give --transform-dir with these speakers' trans.*" + (
                hint or ", which kaldi-ec align --fmllr and recognize --fmllr write"
            )
            raise bad_file(
                self.file, "is speaker-adapted (it has a final.alimdl) and needs fMLLR transforms", fix
            )

    def check_takes_transforms(self, are_given: bool) -> None:
        if are_given and self.is_neural:
            fix = "Leave out --fmllr and --transform-dir"
            raise bad_file(self.file, "is a network, and fMLLR is for Gaussian models", fix)

    def check_fmllr_options(self, transform_dir: PathLike | None, fmllr: bool) -> None:
        if fmllr and transform_dir is not None:
            raise KaldiEcError("--fmllr estimates transforms and --transform-dir reads them. Give only one.")
        self.check_takes_transforms(fmllr or transform_dir is not None)
        if not fmllr:
            self.require_transforms(transform_dir, ", or --fmllr to estimate them")

    @cached_property
    def mfcc_config(self) -> Path | None:
        """The feature config: the given one, the model dir's, or that of the recipe around the model dir."""
        if config := self._mfcc_config or self.layout.feature_config():
            return config
        # A GMM is in RECIPE/exp/tri3, and a network may be a level deeper, in RECIPE/exp/chain/tdnn.
        recipes = self.path.absolute().parents[1 : 3 if self.is_neural else 2]
        places = [self.path, self.path / "conf", *(each / "conf" for each in recipes), Path("conf")]
        names = _NEURAL_CONFIGS if self.is_neural else ("mfcc.conf",)
        found = (place / name for place in places for name in names if (place / name).is_file())
        # A recipe has options for its Gaussian models too, and those make fewer features.
        return next((each for each in found if not self.is_neural or self._may_be_network_config(each)), None)

    def _may_be_network_config(self, config: Path) -> bool:
        return config.parent == self.path or read_mfcc(config).dim == self.network.network.dim

    def mfcc(self, data: Path | None = None) -> Mfcc:
        """The feature extractor. ``data`` is only named in the error if there is no config."""
        if (config := self.mfcc_config) is None:
            fix = "Give the model's MFCC options with --mfcc-config, or copy them there as mfcc.conf"
            name = "mfcc.conf or fbank.conf" if self.is_neural else "mfcc.conf"
            problem = f"has no {name}, and {data} has no feats.scp" if data else f"has no {name}"
            raise bad_file(self.path, problem, fix)
        return read_mfcc(config)

    def misfit(self, dim: int) -> str | None:
        """None if the model takes raw features of this dimension; else the end of an error message."""
        if self.is_neural:
            needed = self.network.network.dim
            return None if dim == needed else f"and {self.path} needs {needed}"
        expanded = self.front_end.copies * dim
        if (lda := self.front_end.lda) is None:
            step = "deltas make"
            needed = self.model.dim
            fits = expanded == needed
        else:
            step = "splicing makes"
            needed = lda.shape[1]
            fits = expanded in (needed, needed - 1)  # an affine transform has an extra column
        return None if fits else f"which {step} {expanded}, and {self.path} needs {needed}"

    def checked_mfcc(self, data: Path | None = None) -> Mfcc:
        """As ``mfcc``, but checks that the model takes features of that dimension."""
        self.layout.check_features()
        mfcc = self.mfcc(data)
        if misfit := self.misfit(mfcc.dim):
            fix = "Give the options that the model was trained with, with --mfcc-config"
            raise bad_file(
                self.mfcc_config or self.path, f"makes features of dimension {mfcc.dim}, {misfit}", fix
            )
        return mfcc

    @property
    def _settings(self) -> dict[str, Path]:
        """The files other than models that a derived model dir needs, keyed by their names in it."""
        names = _SETTINGS + _OPTION_FILES + (NEURAL_SETTINGS if self.is_neural else ())
        found = {name: self.layout[name] for name in names}
        if config := self.mfcc_config:
            found["fbank.conf" if _is_filter_bank(config) else "mfcc.conf"] = config
        if self.is_neural and self.network.network.ivector_dim:
            found |= {f"{IVECTOR_DIR}/{name}": path for name, path in self.layout.extractor.items()}
        return {name: self_contained(path) for name, path in found.items() if path.is_file()}

    @property
    def models(self) -> dict[str, Path]:
        """The model files, keyed by their names in a copy of this model dir."""
        found = {name: self.layout[name] for name in ("final.mdl", "final.alimdl", UNWEIGHTED)}
        return {name: path for name, path in found.items() if path.is_file()}

    @property
    def sources(self) -> dict[str, Path]:
        """All the files that a copy of this model dir needs, keyed by their names in it."""
        return self.models | self._settings

    @property
    def files(self) -> list[str]:
        """The top-level entries of a model dir that is derived from this one."""
        return list(dict.fromkeys(name.split("/")[0] for name in self.sources))

    def copy_settings(self, out: Path) -> None:
        for name, path in self._settings.items():
            (out / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(path, out / name)

    def copy_models(self, out: Path) -> None:
        for name, path in self.models.items():
            shutil.copyfile(path, out / name)

    def write_changed(self, out: Path, family: GmmFamily) -> None:
        """Write a copy of this model dir with the GMMs of ``family``, in the same binary or text format."""
        self.copy_settings(out)
        binary = read_bytes(self.file).startswith(b"\0B")
        write_gmm_model(out / "final.mdl", family.adapted, binary)
        if self.is_speaker_adapted:
            write_gmm_model(out / "final.alimdl", family.unadapted, binary)
        if family.target is not family.adapted:
            write_gmm_model(out / UNWEIGHTED, family.target, binary)

    def write_transformed(self, out: Path, family: GmmFamily, matrix: np.ndarray) -> None:
        """As ``write_changed``, with one speaker's fMLLR ``matrix`` folded into ``final.mat``.

        The result decodes that speaker as an ordinary LDA system, with no transforms.
        """
        self.write_changed(out, family)
        for name in ("final.alimdl", "full.mat", "delta_opts"):
            (out / name).unlink(missing_ok=True)
        front_end = self.front_end.followed_by(matrix)
        write_matrix(out / "final.mat", front_end.lda)
        left, right = front_end.splice
        write_rows(out / "splice_opts", [[f"--left-context={left}", f"--right-context={right}"]])
