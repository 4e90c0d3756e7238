"""Keep the wait for a first answer short: few shapes, a quick compiler, and none for a few small calls."""

import collections
import contextlib
import functools
import gc
import logging
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from .batching import one_by_one
from .cores import one_blas_thread
from .memory import memory_needed
from .sharding import SHARED, Split, mesh_of
from .tracing import at_top_level, on_cpu, traced

_T = TypeVar("_T")
BatchAxes = Callable[..., tuple[Any, ...]]
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older of two code generators
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # which makes two kernels or more of each short sum
}
_DOUBLING_UP_TO = 2560  # entries, beyond which running costs more than compiling, and buckets are finer
_FINE_STEPS = 8  # to each doubling
_SWITCH = "JAXRECON_INTERPRET"  # in the environment
PATIENCE = 1.0  # the work of one shape that is interpreted, which takes about a quarter as long as compiling
WORK_SO_FAR: dict[Hashable, float] = collections.defaultdict(float)  # of each function and shape


def bucket(count: int, least: int, doubling_up_to: int = _DOUBLING_UP_TO) -> int:
    """The size to pad to. With a `least` of 5·2ⁿ, the usual counts of 2ⁿ and 2ⁿ + 1 lie well inside one."""
    size = least
    while size < count:
        size += size if size < doubling_up_to else (1 << size.bit_length() - 1) // _FINE_STEPS
    return size


class QuickJit(Generic[_T]):
    """`jax.jit` of a function of positional arguments, of which those named are static.

    If `hasty`, a CPU compiles in the way that is done sooner with a program of many small kernels.

    It runs on the caller's mesh, if there is one. `batch_axes` then takes the same arguments, and says for
    the first few which axes of their arrays are a batch, as `Split` asks. Each result has it in front.
    """

    def __init__(
        self,
        function: Callable[..., _T],
        static: tuple[str, ...],
        hasty: bool = True,
        batch_axes: BatchAxes | None = None,
    ):
        self._function, self._batch_axes = function, batch_axes
        self._plain = jax.jit(function, static_argnames=static)
        self._quick = jax.jit(function, static_argnames=static, compiler_options=_QUICK) if hasty else None
        self._on_mesh = jax.jit(self._split_up, static_argnums=(0, 1))
        self._dynamic = slice(-len(static) or None)  # the static ones come last

    def __call__(self, *arguments: Any) -> _T:
        """Compiled. Options can be given to the compiler only at the top level."""
        dynamic, static = self._parted(arguments)
        if mesh_of(dynamic) is not None and (split := Split.of(dynamic, self._axes(dynamic, static))):
            return self._on_mesh(split, static, dynamic)
        quick = self._quick if self._quick and on_cpu() and not traced(dynamic) and at_top_level() else None
        with _no_collection():
            return (quick if quick and _known_to_xla() else self._plain)(*arguments)

    def memory(self, *arguments: Any) -> int:
        """About the bytes that a call needs."""
        dynamic, static = self._parted(arguments)
        with _no_collection():
            return memory_needed(lambda *given: self._plain(*given, *static), *dynamic)

    def singly(self, *arguments: Any) -> _T:
        """The same, for a program whose course depends on its input: see `one_by_one`."""
        dynamic, static = self._parted(arguments)
        if not (on_cpu() and traced(dynamic)) or mesh_of(dynamic) is not None:
            return self(*arguments)
        return one_by_one(lambda item: self._plain(*item, *static))(dynamic)

    def soonest(self, share: float, *like: Any) -> Callable[..., _T]:
        """The way to do some work, in calls with concrete arguments `like` these.

        Work of each shape is interpreted until its shares pass `PATIENCE`, and compiled from then on.
        """
        dynamic, static = self._parted(like)
        leaves, structure = jax.tree.flatten(dynamic)
        program = self, structure, tuple(map(jax.typeof, leaves)), static
        WORK_SO_FAR[program] += share
        return self if WORK_SO_FAR[program] > PATIENCE else self.interpreted

    def interpreted(self, *arguments: Any) -> _T:
        """By NumPy, unless that is switched off or fails. It reads what a later JAX may rename."""
        if os.environ.get(_SWITCH) == "0" or _debugging():
            return self(*arguments)
        with _no_collection():
            program = self._plain.trace(*arguments)
            try:
                outputs = _interpret(program, jax.tree.leaves(arguments[self._dynamic]))
            except Exception:
                logging.getLogger("jaxrecon").info("Cannot interpret, so compiling.", exc_info=True)
                return self(*arguments)
        return jax.device_put(jax.tree.unflatten(jax.tree.structure(program.out_info), outputs))

    def _parted(self, arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        dynamic = arguments[self._dynamic]
        return dynamic, arguments[len(dynamic) :]

    def _axes(self, dynamic: tuple[Any, ...], static: tuple[Any, ...]) -> tuple[Any, ...]:
        leading = () if self._batch_axes is None else self._batch_axes(*dynamic, *static)
        return *leading, *[SHARED] * (len(dynamic) - len(leading))

    def _split_up(self, split: Split, static: tuple[Any, ...], dynamic: tuple[Any, ...]) -> _T:
        return split.run(lambda *given: self._function(*given, *static), dynamic, self._axes(dynamic, static))


def quick_jit(
    *static: str, hasty: bool = True, batch_axes: BatchAxes | None = None
) -> Callable[[Callable[..., _T]], QuickJit[_T]]:
    """`QuickJit`, as a decorator."""
    return lambda function: QuickJit(function, static, hasty, batch_axes)


def _interpret(program: Any, leaves: list[Any]) -> list[Any]:
    from .interpreter.program import as_traced, translated  # here, where a failure is caught

    with one_blas_thread():
        return translated(program.jaxpr)(*map(as_traced, leaves, program.jaxpr.in_avals))


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, which Python would spend a fifth of the time seeking."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            stack.callback(gc.enable)
            gc.disable()
        yield


def _debugging() -> bool:
    return any(jax.config.values[name] for name in ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit"))


@functools.cache
def _known_to_xla() -> bool:
    """A later XLA may have dropped an option."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(_QUICK)
    except jax.errors.JaxRuntimeError:
        return False
    return True
