"""The ``import-vosk`` stage: a model dir and a lang dir from a Vosk model."""

import logging
import shutil
from pathlib import Path

from kaldi_ec.errors import PathLike
from kaldi_ec.formats.fst import write_fst
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.models.vosk.importer import write_imported

log = logging.getLogger(__name__)


def import_vosk(vosk: PathLike, out: PathLike) -> None:
    """Write a model dir and a lang dir that the other commands take. What Vosk's files lack is recovered.

    Args:
        vosk: An unpacked Vosk model, with ``HCLG.fst``, or with ``HCLr.fst`` and ``Gr.fst``.
        out: Gets ``am`` and ``lang``; and ``graph`` if the model has an ``HCLG.fst``.
    """
    source = VoskDir(vosk)
    with output_dir(out, "import_vosk", [vosk], ["am", "lang", "graph"]) as staging:
        write_imported(source, staging)
        graph = source.read_hclg()
        if graph is not None:
            (staging / "graph").mkdir()
            write_fst(staging / "graph/HCLG.fst", graph)
            shutil.copyfile(staging / "lang/words.txt", staging / "graph/words.txt")
            log.info("Decode with %s, the model's own graph", Path(out, "graph"))
        log.info("The pronunciations are in %s", Path(out, "lang", "lexiconp.txt"))
