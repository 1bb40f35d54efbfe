"""The ``kaldi-ec`` command."""

import atexit
import errno
import gc
import importlib
import logging
import os
import pkgutil
import sys

import click

import kaldi_ec
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.jobs.stopping import stop_quietly_on_sigterm


class _Commands(click.Group):
    """The command group, which collects the ``COMMANDS`` list of every module in this package."""

    def __init__(self) -> None:
        super().__init__(
            "kaldi-ec",
            help="Fit a Kaldi recogniser to a speaker. Start with personalize, then transcribe or export.",
            context_settings={
                "help_option_names": ["-h", "--help"],
                "max_content_width": 100,
                "token_normalize_func": lambda name: name.replace("_", "-"),
            },
        )
        click.version_option(kaldi_ec.__version__, prog_name="kaldi-ec")(self)
        for module in pkgutil.iter_modules([os.path.dirname(__file__)]):
            for command in getattr(importlib.import_module(f"kaldi_ec.cli.{module.name}"), "COMMANDS", ()):
                self.add_command(command)


def _is_full_disk(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _hush_full_disk() -> None:
    """Closing a temporary file fails again after its writing has, and that is not to be reported twice."""
    unraisable = sys.unraisablehook
    uncaught = sys.excepthook
    sys.unraisablehook = lambda report: None if _is_full_disk(report.exc_value) else unraisable(report)
    sys.excepthook = lambda kind, error, trace: None if _is_full_disk(error) else uncaught(kind, error, trace)


def _explain(error: OSError) -> str:
    name = (_is_full_disk(error) and error.filename2) or error.filename  # a copy names its source first
    where = f"{name}: " if name else ""
    if _is_full_disk(error):
        return f"{where}{error.strerror}. Free some space (in $TMPDIR too) and run the command again."
    return f"{where}{error.strerror or error}. Check the path and its permissions."


def main() -> None:
    # Work is spread by --nj; BLAS threads on top of that only fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # spares the collections at exit, which take a tenth of a short command
    stop_quietly_on_sigterm()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("kaldi-ec: %(levelname)s: %(message)s"))
    log = logging.getLogger("kaldi_ec")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    logging.raiseExceptions = False  # a full disk is reported once, not by each log line
    _hush_full_disk()
    try:
        _Commands().main(prog_name="kaldi-ec")
    except KaldiEcError as error:
        log.error("%s", error)
    except OSError as error:
        log.error("%s", _explain(error))
    except MemoryError:
        log.error("Out of memory. Lower --nj or the beams, or give the job more memory.")
    sys.exit(1)
