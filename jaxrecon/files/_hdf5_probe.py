"""A script that walks through an HDF5 file, and is killed if a step takes too long.

On a damaged file the HDF5 library can crash, or spin where no signal reaches it. Both happen in what it has
to parse: the tree, attributes and data of variable length. So a process of its own reads those first.
"""

import contextlib
import signal
import sys
from typing import Any

_SECONDS = 4  # of the processor, for one step. Waiting for a slow disk does not count
_ROWS, _MOST_ROWS = 128, 1 << 21  # in a step; and in all, beyond which the readers refuse a dataset


def _step() -> None:
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, _SECONDS)


def _read(item: Any) -> None:
    """Errors are left for the readers to report."""
    _step()
    for name in item.attrs:
        with contextlib.suppress(Exception):
            item.attrs[name]
    if not hasattr(item, "shape") or item.external or item.is_virtual:
        return
    if item.chunks:
        item.id.get_num_chunks()
    if item.dtype.hasobject and item.size <= _MOST_ROWS:
        for start in range(0, len(item) if item.shape else 1, _ROWS):
            _step()
            with contextlib.suppress(Exception):
                item[slice(start, start + _ROWS) if item.shape else ()]


def _visit(_: str, item: Any) -> None:
    with contextlib.suppress(Exception):
        _read(item)


if __name__ == "__main__":
    with contextlib.suppress(Exception):
        import h5py

        _step()
        with h5py.File(sys.argv[1], "r") as file:
            file.visititems(_visit)
