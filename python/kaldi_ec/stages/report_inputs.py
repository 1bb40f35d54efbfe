"""What ``report`` is given as DATA and as LANG, which may be whatever the other commands take."""

from functools import cached_property
from pathlib import Path

from kaldi_ec.data.corpus import as_id, folder_transcripts
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import require_dir
from kaldi_ec.jobs.manifest import recorded_models
from kaldi_ec.jobs.scratch import lasting_temp_dir
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.vosk.folder import is_vosk
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.profile_dir import INDEX, ProfileDir


def read_speech(
    path: PathLike, profile: ProfileDir | None, with_text: bool
) -> tuple[DataDir, dict[str, list[str]]]:
    """The speakers of a data dir or of a folder of recordings, and the transcripts that it has.

    A data dir's are read only ``with_text``. As in ``transcribe``, recordings that do not say whose they are
    are those of a profile's only speaker.
    """
    folder = require_dir(path, "a Kaldi data dir, or a folder of recordings")
    if (folder / "utt2spk").exists() or (folder / "text").is_file():
        data = read_data_dir(folder)
        return data, data.transcripts() if with_text and (folder / "text").exists() else {}
    text, utt2spk = folder_transcripts(folder)
    if profile and len(profile.speakers) == 1:
        unnamed = as_id(folder.resolve().name)
        utt2spk = {utt: profile.speakers[0] if name == unnamed else name for utt, name in utt2spk.items()}
    return DataDir(folder, utt2spk), text


def open_profile(path: PathLike) -> ProfileDir | None:
    """None for anything but a profile, or a zip of one, or the folder around one."""
    folder = model_folder(path)
    is_profile = (folder / INDEX).exists() or (folder / "arrays").is_dir()
    return ProfileDir(folder) if is_profile else None


def is_plain_model(path: PathLike) -> bool:
    """Whether this is a Kaldi or a Vosk model, which has learned nothing of any speaker."""
    return is_vosk(path) or (model_folder(path) / "final.mdl").exists()


class LangSource:
    """A lang dir; or a profile, a Vosk model or an output of ``import-vosk`` or ``export``, which has one."""

    def __init__(self, path: PathLike) -> None:
        is_lang_dir = Path(path, "words.txt").exists() and not Path(path, "final.mdl").exists()
        self.path = Path(path) if is_lang_dir else model_folder(path)
        require_dir(self.path, "a Kaldi lang dir, a Vosk model or a profile")
        self.profile = None if is_lang_dir else open_profile(self.path)

    @cached_property
    def lang(self) -> Lang:
        """A Vosk model's is recovered from its graph, which is slow."""
        if self.profile:
            return self.profile.dirs.lang
        if is_vosk(self.path):
            return BaseDirs.given(self.path, None, None, lasting_temp_dir()).lang
        if (self.path / "words.txt").exists():
            return Lang(self.path)
        if (self.path / "final.mdl").exists() and not (self.path / "lang").is_dir():
            raise bad_file(
                self.path, "is a Kaldi model dir, which has no lexicon", "Give its lang dir as LANG"
            )
        return Lang(self.path / "lang" if (self.path / "lang").is_dir() else self.path)

    @property
    def is_model(self) -> bool:
        return is_plain_model(self.path)


def model_behind(hyp: PathLike) -> str:
    """The models that wrote a decode dir, or its ``text`` or ``ctm``. Empty if that is not known."""
    path = Path(hyp).absolute()
    folder = path if path.is_dir() else path.parent
    if names := recorded_models(folder, None if path.is_dir() else path.name):
        return " and ".join(names)
    is_kaldis = any(folder.glob("lat.*")) and (folder.parent / "final.mdl").exists()
    return folder.parent.resolve().name if is_kaldis else ""
