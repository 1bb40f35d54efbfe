"""The ``serve`` command."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from kaldi_ec.cli import options
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.server.limits import MAX_CONNECTIONS

_PATH = click.Path(path_type=Path)
_PORT = click.IntRange(0, 65535)


@options.command("serve", "am")
@click.option("--home", type=_PATH, help="The folder for the page's recordings and profile; it may be new.")
@click.option("--host", default="127.0.0.1", help="The address to listen on. Any other needs a token.")
@click.option("--port", type=_PORT, default=2700, help="For the page and Vosk clients; 0 takes a free one.")
@click.option("--wyoming", type=_PORT, metavar="PORT", help="Also serve Home Assistant, on this port.")
@click.option("--language", default="en", help="The model's language, as Home Assistant is told it.")
@click.option("--speaker", help="Whose speech it is, if the profile or the home has several speakers.")
@click.option("--lang", type=_PATH, help="For a Kaldi model dir: its lang dir.")
@click.option("--phrases", type=_PATH, help="Sentences to recognise, one a line; anything else is rejected.")
@click.option("--dictate", is_flag=True, help="Take any words, also beside --phrases.")
@click.option(
    "--strictness",
    type=click.FloatRange(0, 100),
    default=1.0,
    help="With phrases: above 1 more is rejected, below 1 less.",
)
@click.option("--token", envvar="KALDI_EC_TOKEN", show_envvar=True, help="The page's; by default it is made.")
@click.option(
    "--certificate", type=_PATH, help="A PEM file, for HTTPS. Another device's microphone needs it."
)
@click.option("--key", type=_PATH, help="The certificate's key, if that is a file of its own.")
@click.option("--allow-host", multiple=True, metavar="NAME", help="Another name that the server goes by.")
@click.option("--allow-origin", multiple=True, metavar="URL", help="A site that may be a Vosk client.")
@click.option(
    "--max-connections",
    type=click.IntRange(min=1),
    default=MAX_CONNECTIONS,
    help="The most clients that may send audio at once.",
)
@options.nj
def serve(am: str, **arguments: Any) -> None:
    """Record, learn and speak in a browser, and recognise for Vosk clients and Home Assistant.

    AM is a Vosk model, a profile, or a Kaldi model dir with --lang. Without --home, the page can only
    show what is said.

    e.g.: kaldi-ec serve --home my-voice vosk-model
    """
    if missing := [name for name in ("aiohttp", "wyoming") if find_spec(name) is None]:
        fix = "Install the extra: pip install '.[serve]' in kaldi-ec's checkout"
        raise KaldiEcError(f"serve needs {' and '.join(missing)}. {fix}.")
    from kaldi_ec.server import app
    from kaldi_ec.server.settings import Settings

    app.serve(Settings(Path(am), **arguments))


COMMANDS = [serve]
