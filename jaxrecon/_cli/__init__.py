"""The command `jaxrecon`: its entry point, and how a failure becomes one line.

`commands` is the interface, and imports nothing heavy; `jobs` does the work.
"""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import typer

from .._base.errors import InputError
from . import cache
from .commands import app
from .stopping import stopping_on_signals
from .terminal import say


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command, and exit: with 0, with 1 if only some signals failed, or else with 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file's name may be more than the console can encode
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:  # Python would take a second at the end to look through JAX's objects for garbage
        atexit.register(gc.freeze)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with stopping_on_signals(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            sys.exit(app(arguments or ["--help"], prog_name="jaxrecon", standalone_mode=False) or 0)
    except typer.TyperException as error:
        say(f"error: {error.format_message()} See --help.")
    except (InputError, OSError) as error:
        say(f"error: {error}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        say("error: There is not enough memory: use fewer points, or stream a batch from and to HDF5.")
    sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.mended(str(message)):
        say(f"warning: {message}")
