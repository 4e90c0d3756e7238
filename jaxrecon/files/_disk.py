"""What all formats share: limits on size, clear errors, and atomic writing."""

import contextlib
import errno
import io
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._base.errors import InputError

PathLike = str | os.PathLike[str]

MAX_FREQUENCIES = 1 << 22
MAX_POINTS = 1 << 24
MAX_ENTRIES = 1 << 28  # of an array that is held in memory: 4 GiB if it is complex
MAX_SIGNALS = 1 << 30
MAX_TEXT_BYTES = 1 << 29
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def check_size(what: str, shape: tuple[int, ...], remedy: str, limit: int = MAX_ENTRIES) -> None:
    """Refuse an array before it is allocated."""
    if math.prod(shape) > limit:
        raise InputError(f"{what} has shape {shape}, above the limit of {limit:,} entries: {remedy}.")


def check_version(path: Path, version: object, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{path} has format version {version!r}, and this release reads up to {newest}: upgrade jaxrecon."
        )


def quoted(text: object) -> str:
    """Text from a file, shortened and escaped for a message."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def with_ending(path: Path, old: str, *new: str) -> Path:
    """The file beside `path` that has one of the `new` endings, in any case; if none has, the first."""
    stem = path.name[: len(path.name) - len(old)]
    spellings = [
        path.with_name(stem + case(ending)) for ending in new for case in (str.lower, str.upper, str.title)
    ]
    return next((other for other in [path] * (old in new) + spellings if other.exists()), spellings[0])


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a missing or damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = (
            getattr(error, "strerror", None)
            or f"it is damaged, or not what its name says ({str(error)[:200]})"
        )
        raise InputError(f"Cannot read {path}: {cause}.") from error


def check_target(path: Path) -> None:
    """Raise if a file cannot be put at `path`."""
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}, which is not a plain file: give a file name.")
    folder = path.resolve().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is missing or read-only.")


@contextlib.contextmanager
def replacing(path: Path, like: Path | None = None) -> Iterator[Path]:
    """A temporary file that takes the place of `path` only once it is complete.

    It gets the mode of the file that it replaces, or else that of `like`, if there is one.
    """
    check_target(path)
    target = path.resolve()
    model = next((other for other in (target, like) if other is not None and other.exists()), None)
    temporary = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.partial")
    # Until it has the mode of the file that it replaces, it is the owner's alone.
    try:
        temporary.touch(0o666 if model is None else 0o600, exist_ok=False)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if model is not None:
            shutil.copymode(model, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.errno in _NO_ROOM and error.filename in (None, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


class Unfailing(io.FileIO):
    """A file for HDF5 to write to. It crashes after a failed write, so `check` raises in its place."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        with self._noting_failure():
            while len(left) and self.failure is None:
                left = left[super().write(left) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        """Raise what a write met."""
        if self.failure is not None:
            raise self.failure

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as failure:  # a signal's too
            self.failure = self.failure or failure
