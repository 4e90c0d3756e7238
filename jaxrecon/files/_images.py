"""Images on disk: as named arrays, like any result, or as BART's pair, or as NIfTI."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._base.errors import InputError
from . import _bart
from ._arrays import HDF5_SUFFIXES
from ._disk import PathLike, check_size
from ._method import describe
from ._nifti import write_nifti
from ._nifti_file import has_nifti_name
from ._results import writing
from ._scan import Index, Layout

if TYPE_CHECKING:
    from .._image.result import Image

Arrays = Mapping[str, np.ndarray]
Put = Callable[[Index, Arrays], None]
_SPARE_AXES = ("slice", "contrast", "repetition", "phase", "average", "set")  # for a batch with no names
_MOST_CFL_ENTRIES = 1 << 36


@dataclasses.dataclass(frozen=True)
class Extent:
    """What is about to be written."""

    batch: Index
    channels: Index  # () if the values have no such axis
    x: tuple[Float[np.ndarray, " _"], ...]
    dtype: Any
    layout: Layout
    places: Arrays = dataclasses.field(
        default_factory=dict
    )  # `positions` and `directions`, if they are known

    @property
    def pixels(self) -> Index:
        """The shape of one image."""
        return tuple(map(len, self.x))


def check_image_name(path: Path) -> None:
    """Raise unless the name says which format to write."""
    if not (has_nifti_name(path) or path.suffix.lower() in (".npz", ".mat", ".cfl", *HDF5_SUFFIXES)):
        raise InputError(
            f"The name {path} does not say which format to write: "
            "end it in .npz, .mat, .h5, .cfl, .nii or .nii.gz."
        )


def holds_edges(path: Path) -> bool:
    """Whether the format has room for them."""
    return not (has_nifti_name(path) or path.suffix.lower() == ".cfl")


def image_arrays(image: "Image") -> dict[str, np.ndarray]:
    """All of an image but its axes. `Auto`'s choices are named chosen_smoothing and so on."""
    arrays = {name: getattr(image, name) for name in ("values", "magnitude", "edges", "status", "residual")}
    if image.noise is not None:
        arrays["noise"] = image.noise
        for name in (*image.method.tunable, "denoise"):
            arrays[f"chosen_{name}"] = np.broadcast_to(getattr(image.method, name), image.noise.shape)
    return {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def write_image(path: PathLike, image: "Image", **settings: Any) -> None:
    """Write what `reconstruct_image` returned, in the format that the suffix names.

    .npz, .mat and .h5 hold all of it, and `settings`, which must suit JSON; `read_result` reads them.
    .cfl holds the values, and NIfTI the magnitude.
    """
    from .._base.settings import holds_network
    from .._methods.auto import Auto

    arrays, batch = image_arrays(image), image.status.shape
    x = tuple(map(np.asarray, image.x))
    extent = Extent(batch, image.values.shape[len(batch) : -len(x)], x, image.values.dtype, Layout())
    method = image.method if image.noise is None else Auto(denoise=arrays["chosen_denoise"].flat[0])
    described = {"method": type(method).__name__} if holds_network(method) else describe(method)
    settings = {"method": described} | settings
    with writing_images(Path(path), extent, settings) as put:
        for index in np.ndindex(batch):
            put(index, {name: array[index] for name, array in arrays.items()})


def writing_images(
    path: Path, extent: Extent, settings: Mapping[str, Any]
) -> contextlib.AbstractContextManager[Put]:
    """A function that takes one image's arrays. The file appears when the block ends without an error."""
    check_image_name(path)
    if has_nifti_name(path):
        return _nifti(path, extent)
    return _cfl(path, extent) if path.suffix.lower() == ".cfl" else _named_arrays(path, extent, settings)


@contextlib.contextmanager
def _named_arrays(path: Path, extent: Extent, settings: Mapping[str, Any]) -> Iterator[Put]:
    with writing(path, (*extent.batch, *extent.channels, *extent.pixels), extent.dtype, settings) as output:
        output.arrays |= {f"x{axis}": centres for axis, centres in enumerate(extent.x)} | dict(extent.places)
        targets = {"values": output.values}

        def put(index: Index, arrays: Arrays) -> None:
            for name, array in arrays.items():
                if name not in targets:
                    targets[name] = output.reserve(name, (*extent.batch, *array.shape), array.dtype)
                targets[name][index] = array
            output.check()

        yield put


@contextlib.contextmanager
def _cfl(path: Path, extent: Extent) -> Iterator[Put]:
    plane = extent.layout.plane if len(extent.x) == 2 else (0, 1, 2)
    names = extent.layout.axes or _SPARE_AXES[: len(extent.batch)]
    if len(names) < len(extent.batch):
        raise InputError(f"The batch {extent.batch} has too many axes for {path}: write .npz or .h5.")
    axes = [3 - sum(plane) if name == "depth" else _bart.AXES.index(name) for name in names]
    axes += [_bart.AXES.index("coil")] * len(extent.channels) + list(plane)
    sizes = dict(zip(axes, (*extent.batch, *extent.channels, *extent.pixels), strict=True))
    shape = tuple(sizes.get(axis, 1) for axis in range(len(_bart.AXES)))
    check_size(f"The result for {path}", shape, "give a smaller --size", _MOST_CFL_ENTRIES)
    # BART counts with the first axis fastest.
    order = np.argsort(axes[: len(extent.batch)])[::-1].tolist()
    sections = {name.title(): np.moveaxis(a, order, range(len(order))) for name, a in extent.places.items()}
    with _bart.writing_array(path, shape, sections) as array:
        ours = np.moveaxis(array, axes, range(len(axes)))[..., *[0] * (len(shape) - len(axes))]
        yield lambda index, arrays: ours.__setitem__(index, arrays["values"])


@contextlib.contextmanager
def _nifti(path: Path, extent: Extent) -> Iterator[Put]:
    """An image that came from NIfTI keeps its sign or its phase."""
    if extent.layout.stacks is not None:
        raise InputError(
            f"{extent.layout.stacks}, and a NIfTI file can place only one: choose it with --stack, or write "
            ".h5, which holds each slice's position."
        )
    check_size(
        f"The result for {path}", (*extent.batch, *extent.pixels), "give a smaller --size, or write .h5"
    )
    name = "magnitude" if extent.layout.nifti is None else "values"
    is_complex = name == "values" and np.dtype(extent.dtype).kind == "c"
    images = np.empty((*extent.batch, *extent.pixels), np.complex64 if is_complex else np.float32)
    yield lambda index, arrays: images.__setitem__(index, arrays[name])
    write_nifti(path, images, extent.x, extent.layout)
