"""Stop in good order when told to, so that partial files are removed."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, NoReturn

_RETRY = 0.02  # seconds, by when the code that ignored a stop has returned


class _Stop(SystemExit):
    """With the exit code that a shell gives for this signal."""

    def __init__(self, number: int):
        super().__init__(128 + number)
        self.number = signal.Signals(number)


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `SystemExit` on SIGTERM and SIGHUP, unless they are ignored, as under `nohup`.

    Python drops what is raised in a finaliser or in a callback of the garbage collector, which JAX has. A
    signal that arrives there, Ctrl-C too, is repeated.
    """

    def stop(number: int, _: Any) -> NoReturn:
        raise _Stop(number)

    def repeat(dropped: Any) -> None:
        if not isinstance(error := dropped.exc_value, _Stop | KeyboardInterrupt):
            return usual(dropped)
        number = error.number if isinstance(error, _Stop) else signal.SIGINT
        threading.Timer(_RETRY, _thread.interrupt_main, [number]).start()

    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)
    usual, sys.unraisablehook = sys.unraisablehook, repeat
    try:
        yield
    finally:
        sys.unraisablehook = usual
