"""Keep the caller's mesh, sharding and device.

No program here is written for a mesh. Each is wrapped in `shard_map` along its batch, so that a device sees
plain arrays that hold its own items, and the devices exchange nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .tracing import at_top_level, default_device, traced

_P = ParamSpec("_P")
_T = TypeVar("_T")
SHARED: Any = np.s_[:0]
"""In a pytree of slices that say which axes of each array are a batch: none are."""


class Split(NamedTuple):
    """A mesh, and for each axis of a batch the mesh's axes that it is spread over."""

    mesh: AbstractMesh | Mesh  # the latter, with automatic axes, if no array says which devices are meant
    names: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, arguments: PyTree, batch_axes: PyTree) -> "Split | None":
        """As the caller has split the batch, or None if a program can run as it is.

        `batch_axes` is a prefix of `arguments`. The batches that it marks broadcast against each other.
        """
        if (mesh := mesh_of(arguments)) is None:
            return None
        leaves, spans = jax.tree.leaves(arguments), jax.tree.leaves(jax.tree.broadcast(batch_axes, arguments))
        batch = np.broadcast_shapes(*(np.shape(leaf)[span] for leaf, span in zip(leaves, spans, strict=True)))
        shown = (_names(leaf)[span] for leaf, span in zip(leaves, spans, strict=True))
        names = next((own for own in shown if any(own)), [])
        names = [()] * (len(batch) - len(names)) + names
        # Under the caller's `vmap`, the axis that it hides is the likelier to be sharded.
        if traced(arguments) and not any(hasattr(leaf, "batch_dim") for leaf in leaves):
            # A trace does not show what lies along automatic axes, so they go wherever they divide the batch.
            for name in (name for name in mesh.auto_axes if mesh.shape[name] > 1):
                fits = [size % parts(mesh, (*own, name)) == 0 for size, own in zip(batch, names, strict=True)]
                if any(fits):
                    names[fits.index(True)] += (name,)
        if mesh.explicit_axes:
            return cls(mesh, tuple(names))
        return cls(_with_devices(mesh, arguments), tuple(names)) if any(names) else None

    def run(self, function: Callable[..., _T], arguments: tuple[Any, ...], batch_axes: PyTree) -> _T:
        """`function(*arguments)`, of which each result has the batch in front and is split like it."""
        if any(self.names):
            specs = jax.tree.map(self._spec, arguments, jax.tree.broadcast(batch_axes, arguments))
            mesh, results = self.mesh if isinstance(self.mesh, Mesh) else None, PartitionSpec(*self.names)
            function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=results, check_vma=False)
        # Axes that carry no batch, or one that the caller's `vmap` hides, are left to the compiler.
        with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
            return without_types(function, PartitionSpec(*self.names))(*arguments)

    def _spec(self, array: Any, span: slice) -> PartitionSpec:
        spec: list[Any] = [None] * np.ndim(array)
        for axis, own in zip(range(len(spec))[span][::-1], self.names[::-1], strict=False):
            spec[axis] = own if np.shape(array)[axis] > 1 else None
        return PartitionSpec(*spec)


def without_types(function: Callable[..., Any], results: PartitionSpec) -> Callable[..., Any]:
    """`function`, for which the explicit axes of the mesh that is set are automatic."""
    if not (explicit := jax.sharding.get_abstract_mesh().explicit_axes):
        return function
    typed = [tuple(name for name in _as_names(entry) if name in explicit) for entry in results]
    return jax.sharding.auto_axes(function, axes=explicit, out_sharding=PartitionSpec(*typed * any(typed)))


def mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The mesh that is set, or else that of an array. None without one, and inside `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (own.mesh for own in map(_sharding, jax.tree.leaves(tree)) if own is not None)
        mesh = next((own.abstract_mesh for own in meshes if not own.empty), mesh)
    return mesh if mesh.explicit_axes or mesh.auto_axes else None


def concrete_mesh(tree: PyTree) -> Mesh | None:
    """The same with its devices, outside any transformation."""
    meshes = [jax.sharding.get_mesh(), *(getattr(array.sharding, "mesh", None) for array in _arrays(tree))]
    return next((mesh for mesh in meshes if mesh is not None and not mesh.empty), None)


def parts(mesh: AbstractMesh | Mesh, names: tuple[str, ...]) -> int:
    """Into how many shards these axes of a mesh cut an array."""
    return math.prod(mesh.shape[name] for name in names)


def on_their_device(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For a function that works partly on the host: it runs, and its results lie, where its arguments do."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        arrays = _arrays((args, kwargs))
        devices = set() if traced(arrays) else {d for a in arrays if a.committed for d in a.devices()}
        if len(devices) != 1:
            return function(*args, **kwargs)
        (device,), usual = devices, jax.config.values["jax_default_device"]
        # The setting is part of each compilation's key, so it changes only if it must.
        with jax.default_device(usual if device == default_device() else device):
            results = function(*args, **kwargs)
        return jax.tree.map(lambda leaf: jax.device_put(leaf, device) if _is_loose(leaf) else leaf, results)

    return wrapper


def is_numbers(leaf: Any) -> bool:
    """Whether it is an array of JAX's that NumPy can hold, which one of random keys is not."""
    return isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def on_host(array: Any) -> np.ndarray:
    """The whole of an array, also if other hosts hold parts of it."""
    elsewhere = isinstance(array, jax.Array) and not array.is_fully_addressable
    return np.asarray(multihost_utils.process_allgather(array, tiled=True) if elsewhere else array)


def placed(tree: PyTree, sharding: Any) -> PyTree:
    """Each device gets just its part. Unlike with `device_put`, hosts do not compare their NumPy arrays."""

    def place(array: Any) -> jax.Array:
        if isinstance(array, jax.Array):
            return jax.device_put(array, sharding)
        return jax.make_array_from_callback(np.shape(array), sharding, np.asarray(array).__getitem__)

    return jax.tree.map(place, tree)


def cut(array: Any, index: Any) -> jax.Array:
    """`array[index]`, where the array lies. NumPy slices it, which needs no compilation for each size."""
    part = on_host(array)[index]
    return placed(part, array.sharding) if getattr(array, "committed", False) else jax.device_put(part)


def _with_devices(mesh: AbstractMesh, arguments: PyTree) -> AbstractMesh | Mesh:
    """The mesh itself, where `jit` may not know it: if it is not set, and the batch was closed over."""
    if not jax.sharding.get_abstract_mesh().empty or (at_top_level() and not traced(arguments)):
        return mesh
    found = {own.mesh for own in map(_sharding, jax.live_arrays()) if own and own.mesh.abstract_mesh == mesh}
    return found.pop() if len(found) == 1 else mesh


def _arrays(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _is_loose(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not traced(leaf) and not leaf.committed


def _sharding(array: Any) -> NamedSharding | None:
    sharding = getattr(jax.typeof(array) if isinstance(array, Tracer) else array, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) else None


def _names(array: Any) -> list[tuple[str, ...]]:
    """For each of its axes, the mesh's axes that it is known to be spread over."""
    spec = [] if (sharding := _sharding(array)) is None else [*sharding.spec]
    return [*map(_as_names, spec), *[()] * (np.ndim(array) - len(spec))]


def _as_names(entry: Any) -> tuple[str, ...]:
    return (entry,) if isinstance(entry, str) else tuple(entry or ())
