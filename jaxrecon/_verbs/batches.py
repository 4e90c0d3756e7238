"""Batches that are too large for one device, or for memory."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._base.arrays import as_array, whole_number
from .._base.batching import pad_rows
from .._base.cores import inheriting
from .._base.errors import InputError
from .._base.progress import track
from .._base.sharding import (
    SHARED,
    Split,
    concrete_mesh,
    is_numbers,
    mesh_of,
    on_host,
    parts,
    placed,
    without_types,
)
from .._base.tracing import at_top_level, traced

_CHUNK_ENTRIES = 1 << 21
_ROWS = np.s_[:1]


def distribute(
    function: Callable[[PyTree], PyTree], devices: Sequence[Any] | Mesh | None = None
) -> Callable[[PyTree], PyTree]:
    """Compile `function` so that each device takes its share of a batch, with no traffic between them.

    The batch is an array, or any pytree of arrays that have one row per signal. The results are sharded by
    rows. JAX cannot do that if the devices do not divide their number, and each result is then sharded along
    its next axis that they do divide, or else replicated.

    After `jax.distributed.initialize` the devices span all hosts; each host then makes the same call, with
    the same arrays or with ones that are already sharded.

    Args:
        function: a plan, or any function whose input and results have the batch on their first axis.
        devices: a list, or a mesh. By default the mesh that is set, or that of the batch; else all devices.

    >>> from jaxrecon import plan, sampling
    >>> operator = plan(sampling.uniform(8), [0.25, 0.5])
    >>> distribute(operator)(np.zeros((5, 17))).shape
    (5, 2)
    """
    return functools.partial(_distributed, function, None if devices is None else as_mesh(devices))


def as_mesh(devices: Sequence[Any] | Mesh) -> Mesh:
    """The caller's `devices`, checked."""
    if isinstance(devices, Mesh):
        return devices
    flat = np.ravel(np.array(devices))
    if not len(flat) or not all(isinstance(device, jax.Device) for device in flat):
        raise InputError(f"`devices` is {devices!r}: give a list such as jax.devices(), or a mesh.")
    return Mesh(flat, ("batch",))


def _distributed(function: Callable[[PyTree], PyTree], mesh: Mesh | None, batch: PyTree) -> PyTree:
    batch = jax.tree.map(functools.partial(_as_rows, "batch"), _checked("batch", batch))
    count = len(jax.tree.leaves(batch)[0])
    if traced((function, batch)) or not at_top_level():
        split = _traced_split(mesh, batch)
        return _on_mesh(function, split, _padded(batch, split), count)

    own = concrete_mesh(batch)
    if own is not None and (mesh is None or set(mesh.devices.flat) == set(own.devices.flat)):
        mesh = own
    mesh = as_mesh(jax.devices()) if mesh is None else mesh
    given = Split.of(batch, _ROWS) if mesh is own else None
    split = Split(mesh.abstract_mesh, given.names if given and any(given.names) else (mesh.axis_names,))
    batch = placed(_padded(batch, split), NamedSharding(mesh, PartitionSpec(*split.names)))
    with jax.set_mesh(mesh):
        return _on_mesh(jax.tree.map(functools.partial(_moved, mesh), function), split, batch, count)


def _traced_split(mesh: Mesh | None, batch: PyTree) -> Split:
    """Under a transformation the batch cannot leave a mesh that it is on."""
    if (own := mesh_of(batch)) is None:
        flat = as_mesh(jax.devices() if mesh is None else list(mesh.devices.flat))
        return Split(flat, (flat.axis_names,))
    if mesh is not None and mesh.size != own.size:
        raise InputError(
            f"`devices` are {mesh.size}, but under `jit` or `grad` the batch stays on its mesh of {own.size} "
            "devices: leave `devices` out."
        )
    given = Split.of(batch, _ROWS) if own.explicit_axes else None
    return given if given and any(given.names) else Split(own, (own.explicit_axes + own.auto_axes,))


def _moved(mesh: Mesh, leaf: Any) -> Any:
    """An array that is committed to other devices is copied to these."""
    elsewhere = getattr(leaf, "committed", False) and getattr(leaf.sharding, "mesh", None) != mesh
    return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec())) if elsewhere else leaf


def _padded(batch: PyTree, split: Split) -> PyTree:
    return jax.tree.map(lambda a: pad_rows(a, len(a) + -len(a) % parts(split.mesh, split.names[0])), batch)


@eqx.filter_jit
def _on_mesh(function: Callable[[PyTree], PyTree], split: Split, batch: PyTree, count: int) -> PyTree:
    """The first `count` rows of the results."""
    # Arrays that are only closed over can break the derivative of a loop.
    arrays, rest = eqx.partition(function, eqx.is_array)
    try:
        results = split.run(
            lambda arrays, rows: _rowwise(eqx.combine(arrays, rest), rows), (arrays, batch), (SHARED, _ROWS)
        )
    except NotImplementedError:
        # `shard_map` refuses a function that closes over arrays on explicit axes. Types then do its job.
        if not split.mesh.explicit_axes:
            return jax.tree.map(lambda array: array[:count], _rowwise(function, batch))
        batch = jax.sharding.reshard(batch, NamedSharding(split.mesh, PartitionSpec(*split.names)))
        results = _rowwise(function, batch)

    def trimmed(array: jax.Array) -> jax.Array:
        names = split.names[0]
        even = [
            axis for axis, size in enumerate(array.shape) if axis and size % parts(split.mesh, names) == 0
        ]
        spec = PartitionSpec(*[None] * even[0], names) if even else PartitionSpec()
        return without_types(lambda a: jax.lax.with_sharding_constraint(a[:count], spec), spec)(array)

    with jax.sharding.use_abstract_mesh(split.mesh.abstract_mesh):
        return results if len(jax.tree.leaves(batch)[0]) == count else jax.tree.map(trimmed, results)


def _rowwise(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    results = function(batch)
    if any(np.shape(leaf)[:1] != jax.tree.leaves(batch)[0].shape[:1] for leaf in jax.tree.leaves(results)):
        raise InputError(
            "`function` must return arrays with one row per signal: of a Result, return `values` and "
            "`status`, and `edges` only if each signal has its own."
        )
    return results


def stream(
    function: Callable[[PyTree], PyTree],
    samples: Any,
    *,
    out: PyTree = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> PyTree:
    """Apply `function` to a batch chunk by chunk, so that only a few chunks are in memory at a time.

    While the device works on one chunk, the last one's results are written and the next one is read.
    `function` is compiled once, so `reconstruct` reports through `status` and raises nothing.

    Args:
        function: as for `distribute`, whose result may be passed here.
        samples: anything with a `shape` whose first axis can be sliced, such as an HDF5 dataset; or a pytree
            of such, with one row per signal in each.
        out: where to write the results, arranged as `function` returns them: HDF5 datasets, say, or
            memory maps. By default new NumPy arrays.
        chunk_size: the most signals per chunk. By default about two million numbers' worth.
        progress: show a progress bar. By default only in a terminal or a notebook.

    >>> from jaxrecon import plan, sampling
    >>> operator = plan(sampling.uniform(8), [0.25, 0.5])
    >>> stream(operator, np.zeros((5, 17)), chunk_size=2).shape
    (5, 2)
    """
    samples = _checked("samples", samples)
    shapes = [leaf.shape for leaf in jax.tree.leaves(samples)]
    count, usual = shapes[0][0], _CHUNK_ENTRIES // max(sum(math.prod(shape[1:]) for shape in shapes), 1)
    size = max(usual, 1) if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    if any(np.shape(target)[:1] != (count,) for target in jax.tree.leaves(out)):
        raise InputError(f"`out` must have one row for each of the {count} signals: check its shape.")

    # `distribute` has compiled its function already, and places each chunk itself.
    is_compiled = getattr(function, "func", None) is _distributed
    run = function if is_compiled else functools.partial(eqx.filter_jit(_rowwise), function)
    work = inheriting(lambda chunk: jax.tree.map(on_host, run(chunk)))

    def write(rows: slice, running: Future[PyTree]) -> None:
        nonlocal out
        results = running.result()
        if out is None:
            out = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), results)
        for target, array in _paired(out, results):
            target[rows] = array[: rows.stop - rows.start]

    # A call may hold up its thread until the device is done. Files stay with this one, as some must.
    with ThreadPoolExecutor(1) as device:
        last = None
        for rows, chunk in chunks(samples, size, progress):
            last, before = (rows, device.submit(work, chunk)), last
            if before is not None:
                write(*before)
        if last is not None:
            write(*last)
    return out


def _paired(out: PyTree, results: PyTree) -> list[tuple[Any, np.ndarray]]:
    """Each result with its target, if that can hold it."""
    targets, arrays = jax.tree.leaves(out), jax.tree.leaves(results)
    wanted, given = ([tuple(leaf.shape[1:]) for leaf in leaves] for leaves in (arrays, targets))
    if wanted != given:
        raise InputError(
            f"The rows of `out` have the shapes {given}, but the results' have {wanted}: change it."
        )
    for target, array in zip(targets, arrays, strict=True):
        if not np.can_cast(array.dtype, target.dtype, "same_kind"):
            raise InputError(f"`out` holds {target.dtype}, but the results are {array.dtype}: change it.")
    return list(zip(targets, arrays, strict=True))


def chunks(samples: PyTree, size: int, progress: bool | None) -> Iterator[tuple[slice, PyTree]]:
    """At most `size` rows at a time. The last chunk is padded, so that all have one shape."""
    count, devices = jax.tree.leaves(samples)[0].shape[0], jax.device_count()
    step = devices if size >= devices and count > size else 1  # so that `distribute` gets even shards
    size = step * math.ceil(count / math.ceil(count / (size - size % step)) / step)
    samples = jax.tree.map(lambda a: on_host(a) if is_numbers(a) else a, samples)

    def read(source: Any, rows: slice) -> Any:
        part = pad_rows(_as_rows("samples", source[rows]), size)
        return part if isinstance(source, np.ndarray) else part.copy()  # a reader may fill one buffer again

    for start in track(range(0, count, size), "Working", progress):
        rows = slice(start, min(start + size, count))
        yield rows, jax.tree.map(functools.partial(read, rows=rows), samples)


def _as_rows(name: str, rows: Any) -> Any:
    return rows if isinstance(rows, jax.Array) else as_array(name, rows, complex_ok=True)


def _checked(name: str, batch: Any) -> PyTree:
    """A pytree whose leaves have one number of rows. Sequences of plain numbers count as arrays."""

    def is_table(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(np.isscalar(entry) for entry in jax.tree.leaves(node))

    batch = jax.tree.map(lambda a: a if hasattr(a, "shape") else _as_rows(name, a), batch, is_leaf=is_table)
    leaves = jax.tree.leaves(batch)
    shapes = [tuple(leaf.shape) for leaf in leaves]
    one_signal = len(leaves) == 1 and len(shapes[0]) == 1 and np.iscomplexobj(leaves[0])
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)) or one_signal:
        raise InputError(
            f"`{name}` has shape {' and '.join(map(str, shapes)) or '()'}: give a batch, with one row per "
            "signal in each array. What all signals share belongs in `function`."
        )
    return batch
