"""A lang dir whose words are the phones, for a phone decode with stock Kaldi."""

import shutil

from kaldi_ec.data.bigram_source import read_phone_bigram
from kaldi_ec.errors import PathLike
from kaldi_ec.formats.fst import Fst, write_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_folder
from kaldi_ec.models.lang_files import LANG_FILES


def make_phone_lang(
    source: PathLike, lang: PathLike, am: PathLike, out_lang: PathLike, bigram_scale: float | None = None
) -> None:
    """Write the lang dir. Its G is a bigram from ``source``: an alignment dir, or a transcribed data dir."""
    language = Lang(lang)
    model_file = model_folder(am) / "final.mdl"
    model = read_transition_model(model_file)
    language.check_model(model, model_file)
    with output_dir(out_lang, "make_phone_lang", [source, lang, am], LANG_FILES) as out:
        write_fst(out / "G.fst", read_phone_bigram(source, language, model, bigram_scale).sorted_by("ilabel"))
        loop = Fst.from_arcs([(0, 0, phone, phone, 0.0) for phone in sorted(model.topology)], {0: 0.0})
        for name in ("L.fst", "L_disambig.fst"):
            write_fst(out / name, loop)
        for name in ("phones.txt", "words.txt"):
            shutil.copyfile(language.file("phones.txt"), out / name)
        (out / "phones").mkdir()
        for path in language.path.glob("phones/*"):
            if path.stem in ("silence", "nonsilence", "optional_silence", "disambig"):
                shutil.copyfile(path, out / "phones" / path.name)
