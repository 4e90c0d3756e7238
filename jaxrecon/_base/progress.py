"""The progress bar."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

_T = TypeVar("_T")


def track(items: Sequence[_T], description: str, show: bool | None) -> Iterable[_T]:
    """`items`, with a bar on standard error. None shows it only in a terminal or a notebook."""
    from rich import console, progress

    stream = console.Console(stderr=True)
    show = (stream.is_terminal or stream.is_jupyter) and len(items) > 1 if show is None else show
    return progress.track(items, description, console=stream) if show else items
