"""The coils' sensitivities, from a file of their own."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from .._base.errors import InputError
from . import _bart
from ._disk import PathLike, check_size
from ._plain import only_array
from ._samples import numbers
from ._scan import Scan
from ._scans import WIDEST, arrays_in

_NAMES = "sensitivities", "maps", "mps", "sens", "csm"


def read_sensitivities(path: PathLike, scan: Scan) -> Complex[np.ndarray, "..."]:
    """The coils' maps over `scan.fov`, for each image of the scan, and whitened as its channels are.

    Their shape is (*batch, channels, *size). In the file, BART's and MATLAB's have the channels after the
    grid, and all others before it. Of several sets from ESPIRiT the first is taken. One set may serve every
    image, or there is one for each slice.
    """
    path, own = Path(path), -1 - len(scan.fov)  # the channels' axis
    maps = _from_bart(path, scan) if _bart.is_bart(path) else _from_arrays(path, scan)
    if (shown := scan._layout.shown) and math.prod(maps.shape[:own]) == scan._layout.depth:
        maps = maps.reshape(-1, *maps.shape[own:])[shown.start : shown.stop]
    sets, slices, one_set = math.prod(maps.shape[:own]), math.prod(scan.batch[:1]), maps.shape[own:]
    if one_set[0] != scan.channels or sets not in (1, slices) or not maps.size:
        raise InputError(
            f"{path} holds {sets} sets of {one_set[0]} maps, but the scan has {scan.channels} channels: "
            "give one set, or one for each slice."
        )
    maps = maps.reshape(sets, *one_set).astype(np.complex64)
    maps = maps if scan.whitening is None else np.einsum("ab,sb...->sa...", scan.whitening, maps)
    maps = maps.reshape(*(sets, *[1] * len(scan.batch))[: len(scan.batch)], *one_set)
    return np.broadcast_to(maps, (*scan.batch, *one_set))


def _from_bart(path: Path, scan: Scan) -> np.ndarray:
    maps = _bart.read_array(path)[:, :, :, :, 0]
    check_size(str(path), maps.shape, "use a coarser grid")
    axes = scan._layout.plane if len(scan.fov) == 2 else (0, 1, 2)
    if len(axes) == 2 and min(maps.shape[axis] for axis in axes) == 1:
        axes = np.argsort(np.equal(maps.shape[:3], 1), kind="stable")[:2].tolist()
    return np.moveaxis(np.array(maps), (3, *axes), range(-1 - len(axes), 0))


def _from_arrays(path: Path, scan: Scan) -> np.ndarray:
    count = len(scan.fov)
    with arrays_in(path) as archive:
        stored = only_array(archive, _NAMES, "rename it")
        maps = numbers(stored, stored[:], real=False)
        maps = maps.reshape(maps.shape + (1,) * (count + 1 - maps.ndim))
        if maps.shape[count] == scan.channels and (archive.matlab or maps.shape[-1 - count] != scan.channels):
            maps = np.moveaxis(maps, (count, *range(count)), range(-1 - count, 0))
        return _over_encoded_space(maps.swapaxes(-1, -count), scan) if "xml" in archive else maps


def _over_encoded_space(maps: np.ndarray, scan: Scan) -> np.ndarray:
    """Arrays in an ISMRMRD file cover the recon space. Beyond it they are taken to be 0."""
    sides = zip(maps.shape[-len(scan.fov) :], scan.fov, scan.view, strict=True)
    wholes = [(n, int(np.clip(round(n * fov / view), n, WIDEST * n))) for n, fov, view in sides]
    padding = [(whole // 2 - n // 2, whole - n - (whole // 2 - n // 2)) for n, whole in wholes]
    return np.pad(maps, [(0, 0)] * (maps.ndim - len(wholes)) + padding)
