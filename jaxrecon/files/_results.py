"""Results as .npz, CSV, MATLAB or HDF5: named arrays, a format version, and settings as JSON."""

import contextlib
import dataclasses
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import __version__
from .._base.errors import InputError
from ._arrays import HDF5_SUFFIXES, open_archive
from ._disk import MAX_ENTRIES, PathLike, Unfailing, check_size, check_version, reading, replacing
from ._method import describe

if TYPE_CHECKING:
    from .._signal.methods.base import Result

_VERSION = 1
_CHOSEN = ("degree", "modes", "ridge", "alpha", "kappa", "shrinkage", "features", "carrier", "trust")
_GAUGED = ("noise", "size", "cycles", "detail")
_LIMITS = {".npz": MAX_ENTRIES, ".csv": 1 << 26, ".tsv": 1 << 26, ".mat": 10**8} | dict.fromkeys(
    HDF5_SUFFIXES, 1 << 40
)


def check_output(path: Path, shape: tuple[int, ...]) -> None:
    """Raise unless values of this shape can be written in the format that `path` names."""
    if path.suffix.lower() not in _LIMITS:
        raise InputError(
            f"The name {path} does not say which format to write: end it in .npz, .csv, .mat or .h5."
        )
    check_size(
        f"The result for {path}", shape, "use fewer points, or write .h5", _LIMITS[path.suffix.lower()]
    )


def details(result: "Result") -> dict[str, np.ndarray]:
    """All of a result but its values. What was chosen or gauged is named chosen_degree and so on."""
    arrays = {"edges": result.edges, "status": result.status, "residual": result.residual}
    if result.noise is not None:
        arrays |= {"noise": result.noise, "weights": result.weights}
        arrays |= {f"chosen_{name}": getattr(result.method, name) for name in _CHOSEN}
    elif all(getattr(result.method, name, None) is not None for name in _GAUGED):
        arrays |= {f"chosen_{name}": getattr(result.method, name) for name in _GAUGED}
    arrays |= {"error_bars": result.error_bars, "edge_error_bars": result.edge_error_bars}
    return {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def write_result(path: PathLike, x: ArrayLike, result: "Result", **settings: Any) -> None:
    """Write what `reconstruct` returned for `x`, in the format that the suffix names.

    `settings`, such as domain=(0, 1), are stored beside the method; they must suit JSON.
    """
    import jax

    from .._base.settings import replace
    from .._methods.auto import Auto

    values, x = np.asarray(result.values), np.asarray(x)
    if x.shape != values.shape[-1:]:
        raise InputError(f"`x` has shape {x.shape}, and the values {values.shape}: give the same points.")
    method = result.method if result.noise is None else Auto()
    if axes := np.ndim(getattr(method, "size", 0)):  # what each signal has of its own is among the arrays
        first = jax.tree.map(lambda setting: np.asarray(setting)[(0,) * axes], method)
        method = replace(first, **dict.fromkeys(_GAUGED))
    settings = {"method": describe(method)} | settings
    with writing(Path(path), values.shape, values.dtype, settings) as output:
        output.values[...] = values
        output.arrays |= {"x": x} | details(result)


@dataclasses.dataclass
class Output:
    """A result that is being written. Fill in `values`, which may be on disk, and add `arrays`."""

    values: Any
    arrays: dict[str, np.ndarray]
    file: Any = None  # if it is HDF5
    check: Callable[[], None] = lambda: None  # raises if the disk is full already

    def reserve(self, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
        """A further array to fill in."""
        if self.file is not None:
            return self.file.create_dataset(name, shape, dtype)
        return self.arrays.setdefault(name, np.empty(shape, dtype))


@contextlib.contextmanager
def writing(path: Path, shape: tuple[int, ...], dtype: Any, settings: Mapping[str, Any]) -> Iterator[Output]:
    """The file appears when the block ends without an error."""
    check_output(path, shape)
    suffix, text = path.suffix.lower(), json.dumps({"jaxrecon": __version__, **settings})
    header = {"format_version": _VERSION, "settings": text}
    with replacing(path) as temporary:
        if suffix in HDF5_SUFFIXES:
            import h5py

            with Unfailing(temporary, "r+") as stream, h5py.File(stream, "w") as file:
                output = Output(file.create_dataset("values", shape, dtype), {}, file, stream.check)
                yield output
                file.update(header | output.arrays)
            stream.check()
            return
        output = Output(np.empty(shape, dtype), {})
        yield output
        arrays: dict[str, Any] = header | output.arrays | {"values": output.values}
        with temporary.open("wb") as file:
            if suffix == ".npz":
                np.savez(file, **arrays)
            elif suffix == ".mat":
                from scipy.io import savemat

                # MATLAB has no vectors or scalars, so the shapes are kept to restore them.
                savemat(
                    file, arrays | {"shapes": json.dumps({name: np.shape(a) for name, a in arrays.items()})}
                )
            else:
                _write_table(file, arrays, path)


def companion(path: Path) -> Path:
    """The file beside a table that holds its other arrays."""
    return path.with_name(path.name + ".json")


def _write_table(file: Any, arrays: dict[str, Any], path: Path) -> None:
    """A header, then x and one or two columns per signal."""
    x, values, delimiter = (
        arrays.pop("x"),
        arrays.pop("values"),
        "," if path.suffix.lower() == ".csv" else "\t",
    )
    parts = {"real": values.real, "imag": values.imag} if np.iscomplexobj(values) else {"real": values}
    names = ["_".join(map(str, (part, *index))) for index in np.ndindex(values.shape[:-1]) for part in parts]
    columns = np.stack(list(parts.values()), axis=-2).reshape(len(names), len(x))
    np.savetxt(
        file, np.vstack([x, columns]).T, "%.17g", delimiter, header=delimiter.join(["x", *names]), comments=""
    )
    notes = {name: np.asarray(array).tolist() for name, array in (arrays | {"shape": values.shape}).items()}
    with replacing(companion(path), like=path) as temporary:
        temporary.write_text(json.dumps(notes | {"settings": json.loads(notes["settings"])}) + "\n")


def read_result(path: PathLike) -> dict[str, Any]:
    """Read what `write_result`, `write_image` or the command wrote: its arrays by name, and "settings"."""
    path = Path(path)
    with open_archive(path) as archive, reading(path):
        arrays = _read_table(path) if archive is None else {name: archive[name][:] for name in archive.names}
        if not {"format_version", "settings", "values"} <= arrays.keys():
            raise InputError(f"{path} is not a result of jaxrecon: for samples, use `read_samples`.")
        check_version(path, np.asarray(arrays.pop("format_version")).item(), _VERSION)
        shapes = json.loads(arrays.pop("shapes").item()) if "shapes" in arrays else {}
        settings = json.loads(arrays.pop("settings").item())
        return {name: a.reshape(shapes.get(name, a.shape)) for name, a in arrays.items()} | {
            "settings": settings
        }


def _read_table(path: Path) -> dict[str, np.ndarray]:
    header, *lines = path.read_text(encoding="utf-8-sig").splitlines()
    # The other arrays are in comments, as the first release wrote them, or else in the file beside.
    notes = {
        match[1]: json.loads(match[2])
        for line in lines
        if (match := re.match(r"# (\w+): ([\[{\d].*|NaN)", line))
    }
    if not notes and re.match(r"x[,\t]real", header):
        if not companion(path).exists():
            raise InputError(f"{path} needs {companion(path).name} beside it: keep the two files together.")
        notes = json.loads(companion(path).read_bytes())
    if "shape" not in notes:
        return {}
    shape, notes["settings"] = notes.pop("shape"), json.dumps(notes["settings"])
    x, *columns = np.loadtxt(lines, delimiter="\t" if "\t" in header else ",", ndmin=2).T
    parts = np.reshape(columns, (math.prod(shape[:-1]), -1, len(x)))
    values = (parts[:, 0] + 1j * parts[:, 1] if "imag" in header else parts).reshape(shape)
    return {name: np.array(note) for name, note in notes.items()} | {"x": x, "values": values}
