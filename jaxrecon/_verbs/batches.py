"""Batches that are too large for one device, or for memory."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from .._base.arrays import whole_number
from .._base.batching import pad_rows
from .._base.errors import InputError
from .._base.progress import track

_CHUNK_ENTRIES = 1 << 21


def distribute(
    function: Callable[[PyTree], PyTree], devices: Sequence[Any] | None = None
) -> Callable[[PyTree], PyTree]:
    """Compile `function` so that each device takes its share of a batch, with no traffic between them.

    The batch may have any size. After `jax.distributed.initialize` the devices span all hosts; each
    host then makes the same call, with the same array or with one that is already sharded.

    Args:
        function: a plan, or any function whose input and results have the batch on their first axis.
        devices: by default all of them.

    >>> from jaxrecon import plan, sampling
    >>> operator = plan(sampling.uniform(8), [0.25, 0.5])
    >>> distribute(operator)(np.zeros((5, 17))).shape
    (5, 2)
    """
    mesh = Mesh(np.ravel(np.array(jax.devices() if devices is None else devices)), ("batch",))
    return functools.partial(_on_mesh, function, mesh)


@eqx.filter_jit
def _on_mesh(function: Callable[[PyTree], PyTree], mesh: Mesh, batch: PyTree) -> PyTree:
    if any(np.ndim(leaf) < 2 for leaf in jax.tree.leaves(batch)):
        raise InputError("`distribute` needs a batch: give an array of shape (signals, ..., N).")
    count, spec = len(jax.tree.leaves(batch)[0]), PartitionSpec("batch")
    batch = jax.tree.map(lambda a: pad_rows(a, count + -count % mesh.size), batch)
    # Arrays that are only closed over can break the derivative of a loop.
    arrays, rest = eqx.partition(function, eqx.is_array)
    results = jax.shard_map(
        lambda arrays, rows: _rowwise(eqx.combine(arrays, rest), rows),
        mesh=mesh,
        in_specs=(PartitionSpec(), spec),
        out_specs=spec,
        check_vma=False,
    )(arrays, batch)
    return jax.tree.map(lambda a: a[:count], results)


def _rowwise(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    results = function(batch)
    if any(np.shape(leaf)[:1] != jax.tree.leaves(batch)[0].shape[:1] for leaf in jax.tree.leaves(results)):
        raise InputError(
            "`function` must return arrays with one row per signal: of a Result, return `values` and "
            "`status`, and `edges` only if they are found."
        )
    return results


def stream(
    function: Callable[[Array], PyTree],
    samples: Any,
    *,
    out: PyTree = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> PyTree:
    """Apply `function` to a batch chunk by chunk, so that only one chunk is in memory at a time.

    `function` is compiled once, so `reconstruct` reports through `status` and raises nothing.

    Args:
        function: as for `distribute`, whose result may be passed here.
        samples: anything with a `shape` whose first axis can be sliced, such as an HDF5 dataset.
        out: where to write the results, arranged as `function` returns them: HDF5 datasets, say, or
            memory maps. By default new NumPy arrays.
        chunk_size: the most signals per chunk. By default about two million samples' worth.
        progress: show a progress bar. By default only in a terminal or a notebook.

    >>> from jaxrecon import plan, sampling
    >>> operator = plan(sampling.uniform(8), [0.25, 0.5])
    >>> stream(operator, np.zeros((5, 17)), chunk_size=2).shape
    (5, 2)
    """
    samples = samples if hasattr(samples, "shape") else np.asarray(samples)
    if len(samples.shape) < 2 or 0 in samples.shape:
        raise InputError(f"`samples` has shape {samples.shape}: give a batch, of shape (signals, ..., N).")
    count, usual = samples.shape[0], max(_CHUNK_ENTRIES // math.prod(samples.shape[1:]), 1)
    size = usual if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    if any(target.shape[:1] != (count,) for target in jax.tree.leaves(out)):
        raise InputError(f"`out` must have one row for each of the {count} signals: check its shape.")
    for rows, chunk in chunks(samples, size, progress):
        results = jax.tree.map(on_host, eqx.filter_jit(_rowwise)(function, chunk))
        if out is None:
            out = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), results)
        for target, result in zip(jax.tree.leaves(out), jax.tree.leaves(results), strict=True):
            if not np.can_cast(result.dtype, target.dtype, "same_kind"):
                raise InputError(
                    f"`out` holds {target.dtype}, but the results are {result.dtype}: change it."
                )
            target[rows] = result[: rows.stop - rows.start]
    return out


def chunks(samples: Any, size: int, progress: bool | None) -> Iterator[tuple[slice, np.ndarray]]:
    """At most `size` rows at a time. The last chunk is padded, so that all have one shape."""
    count = samples.shape[0]
    size = math.ceil(count / math.ceil(count / size))
    for start in track(range(0, count, size), "Working", progress):
        rows = slice(start, min(start + size, count))
        chunk = np.asarray(samples[rows])
        yield rows, np.pad(chunk, [(0, size - len(chunk))] + [(0, 0)] * (chunk.ndim - 1), mode="edge")


def on_host(array: Array) -> np.ndarray:
    """The whole of an array, also if other hosts hold parts of it."""
    return np.asarray(
        array if array.is_fully_addressable else multihost_utils.process_allgather(array, tiled=True)
    )
