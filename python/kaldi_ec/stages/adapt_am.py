"""The ``adapt-am`` stage: a model adapted to transcribed speech."""

from kaldi_ec.data.corpus import open_corpus
from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import write_yaml
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.profile.adapted_model import write_adapted_model

_FORMAT_VERSION = 1
_RECORD = "adapt_am.yaml"


def adapt_am(
    data: PathLike,
    lang: PathLike,
    am: PathLike,
    out_am: PathLike,
    *,
    speaker: str | None = None,
    pool: PathLike | None = None,
    transform_dir: PathLike | None = None,
    mfcc_config: PathLike | None = None,
) -> None:
    """Write a model dir adapted to one speaker, or to several at once. It decodes with the graphs of ``am``.

    Held-out speech decides how far the model moves, and may leave it as it is.

    Args:
        data: A data dir with transcripts, or a folder of recordings with a ``.txt`` or ``.lab`` beside each
            and a subfolder for each speaker.
        lang: A lang dir with the ``G.fst`` of use.
        am: A Kaldi model dir, Gaussian or nnet3.
        out_am: The model dir to write.
        speaker: Adapt to this speaker of ``data`` alone. One speaker's model needs no fMLLR transforms.
        pool: Other speakers, in the same forms as ``data``, for one speaker to lean on as far as that fits.
        transform_dir: The fMLLR transforms that ``data`` is decoded with now. For a speaker-adapted
            model they are estimated if not given.
        mfcc_config: MFCC options, for data without ``feats.scp``. By default the model's ``mfcc.conf``.
    """
    language = Lang(lang)
    source = ModelDir(am, None, mfcc_config)
    language.check_model(source.acoustic.transitions, source.file)
    source.check_takes_transforms(transform_dir is not None)
    writes = [*source.files, _RECORD]
    if not source.is_neural:
        writes += ["final.mat", "splice_opts"]
    with (
        output_dir(out_am, "adapt_am", [data, lang, am, pool, transform_dir], writes) as out,
        open_corpus(data, source, speaker) as speech,
    ):
        if pool is not None and len(speech.data.spk2utt) > 1:
            raise bad_file(data, "has several speakers, and --pool is for one to lean on", "Give --speaker")
        found = write_adapted_model(speech, language, source, out, pool, transform_dir)
        record = {"format_version": _FORMAT_VERSION, "speakers": list(speech.data.spk2utt)}
        write_yaml(out / _RECORD, record | found | {"left_out": speech.left_out})
