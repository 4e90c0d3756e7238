"""The command's cache of compiled programs."""

import contextlib
import os
import re
from pathlib import Path

_MOST_BYTES = 1 << 28  # about a hundred programs
_COMPLAINT = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '([\w.-]+)'")


def switch_on() -> None:
    """In the user's folder for caches, unless JAX has been given another."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # without a cache the command is only slower
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrecon"
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                trim(cache, _MOST_BYTES)
                jax.config.update("jax_compilation_cache_dir", str(cache))


def trim(cache: Path, most: int) -> None:
    """Remove the compiled programs that were used longest ago, down to `most` bytes.

    JAX's own `jax_compilation_cache_max_size` needs `filelock`, and reads the whole folder at every write.
    """
    entries = [(entry.stat(), entry) for entry in cache.glob("*-cache")]
    for state, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
        most -= state.st_size
        if most < 0:
            entry.unlink(missing_ok=True)


def mended(warning: str) -> bool:
    """Whether JAX warned of a damaged entry, and it has been removed. JAX never writes over one.

    The warning names the program but not the entry, so those of its other shapes go too.
    """
    if (complaint := _COMPLAINT.match(warning)) is None:
        return False
    import jax

    try:
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{complaint[1]}-*-cache"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True
