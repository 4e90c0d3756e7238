"""Telling the user which signals failed, and which are doubtful."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Int

from .._base.errors import InputError
from .._base.status import Status
from .terminal import say

_LISTED = 10


def label(index: tuple[int, ...] | np.ndarray) -> str:
    """A signal's index in its batch."""
    return str(index[0]) if len(index) == 1 else str([int(i) for i in index])


def announce(
    status: Int[np.ndarray, "*batch"],
    culprits: Mapping[Status, str] | None = None,
    messages: Mapping[Status, str] | None = None,
    item: str = "signal",
) -> int:
    """One line for each bit that is set. Returns the exit code, and raises if all signals failed."""
    failed = status & Status.ERROR != 0
    if failed.all():
        raise InputError(Status(int(status.flat[0]) & Status.ERROR).message)
    for bit in Status:
        hit = (status & bit != 0) & (failed if bit & Status.ERROR else ~failed)
        if hit.any():
            where = np.argwhere(hit)
            listed = ", ".join(map(label, where[:_LISTED] if hit.ndim else []))
            more = f" and {len(where) - _LISTED} more" if len(where) > _LISTED else ""
            which = "" if hit.all() else f"{item}{'s' * (len(where) > 1)} {listed}{more}: "
            kind, culprit = "error" if bit & Status.ERROR else "warning", (culprits or {}).get(bit, "")
            say(f"{kind}: {which}{culprit}{(messages or {}).get(bit, bit.message)}")
    return int(failed.any())
