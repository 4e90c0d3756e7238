"""NIfTI on disk: one file or a pair, packed or not, under a name in any letter case."""

import contextlib
import gzip
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .._base.errors import InputError
from ._disk import check_size, reading, with_ending

_HEADER_SIZES = {348: "Nifti1", 540: "Nifti2"}  # with which a header begins
_PAIR_ENDINGS = ".hdr", ".img", ".hdr.gz", ".img.gz"
_GZIP = b"\x1f\x8b"
_MOST_PACKING = 1100  # gzip cannot shrink anything further
_SPARE = 1 << 24  # bytes that may follow the voxels
_SILENT = logging.CRITICAL + 1


def has_nifti_name(path: Path) -> bool:
    """Of a single file."""
    return path.name.lower().endswith((".nii", ".nii.gz"))


def nifti_files(path: Path) -> tuple[Path, Path] | None:
    """The header's and the voxels', if it is NIfTI. A .hdr may also be BART's, so its content decides."""
    if has_nifti_name(path):
        return path, path
    for ending in filter(path.name.lower().endswith, _PAIR_ENDINGS):
        header, voxels = (with_ending(path, ending, new, new + ".gz") for new in (".hdr", ".img"))
        with contextlib.suppress(InputError), reading(header), _unpacked(header) as file:
            return (header, voxels) if _version(file) else None
    return None


def _unpacked(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if _is_packed(path) else path.open("rb")


def _is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_GZIP)) == _GZIP


def _version(file: IO[bytes] | gzip.GzipFile) -> str | None:
    start = file.read(4)
    file.seek(0)
    return _HEADER_SIZES.get(int.from_bytes(start, "little")) or _HEADER_SIZES.get(
        int.from_bytes(start, "big")
    )


@contextlib.contextmanager
def opened(header: Path, voxels: Path) -> Iterator[Any]:
    """nibabel's image, of which only the header has been read. Its sizes are sound."""
    import nibabel

    log = logging.getLogger("nibabel.global")
    with contextlib.ExitStack() as stack, reading(voxels):
        stack.callback(log.setLevel, log.level)
        log.setLevel(_SILENT)  # it would print what it raises
        files = {path: stack.enter_context(_unpacked(path)) for path in dict.fromkeys((header, voxels))}
        if (version := _version(files[header])) is None:
            raise InputError(
                f"{header} does not begin as NIfTI does: it is damaged, or not what its name says."
            )
        kind = getattr(nibabel, version + ("Image" if header == voxels else "Pair"))
        image = kind.from_file_map(
            kind.make_file_map({"header": files[header], "image": files[voxels]}), mmap=False
        )
        dtype, shape = image.get_data_dtype(), tuple(map(int, image.shape))
        if dtype.kind not in "iufc" or min(shape, default=0) < 1:
            raise InputError(f"{header} holds {dtype} in the shape {shape}: give an image of plain numbers.")
        check_size(str(header), shape, "split it")
        if math.prod(shape) * dtype.itemsize > voxels.stat().st_size * (
            _MOST_PACKING if _is_packed(voxels) else 1
        ):
            raise InputError(f"{voxels} declares the shape {shape}, but holds less: the file is damaged.")
        yield image
        for path, file in files.items():
            # gzip compares its checksum only at the end of the stream.
            if isinstance(file, gzip.GzipFile) and len(file.read(_SPARE)) == _SPARE:
                raise InputError(f"{path} holds far more than it declares: the file is damaged.")


def as_bytes(image: Any, path: Path) -> bytes:
    """The content of a single file of this name."""
    return gzip.compress(image.to_bytes(), 1) if path.suffix.lower() == ".gz" else image.to_bytes()
