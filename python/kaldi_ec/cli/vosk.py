"""The ``import-vosk`` command."""

from typing import Any

import kaldi_ec
from kaldi_ec.cli import options


@options.command("import-vosk", "vosk", "out")
def import_vosk(**arguments: Any) -> None:
    """Make OUT/am and OUT/lang, for the other commands, from a Vosk model folder.

    e.g.: kaldi-ec import-vosk vosk-model-small-en-us exp/vosk
    """
    kaldi_ec.import_vosk(**arguments)


COMMANDS = [import_vosk]
