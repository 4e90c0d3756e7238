"""Give each core of a CPU, or each device, its own signals or slices.

The search for edges is a long chain of small steps, which XLA keeps on one core. Calling it once
per signal from several threads uses them all, and one compilation serves every size of batch.
"""

import collections
import contextlib
import functools
import importlib
import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from .memory import items_at_once
from .sharding import concrete_mesh, mesh_of
from .tracing import at_top_level, on_cpu, traced

_S = TypeVar("_S")
_T = TypeVar("_T")
_BLAS_LOCK = threading.Lock()
_PER_CORE = 2  # threads, so that a core has work while Python hands over a signal
_AHEAD = 4  # jobs for each thread, so that a slow one does not hold the others up

# JAX's context managers hold for one thread only, so a worker has to enter them again.
_INHERITED: dict[str, Any] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_debug_nans": jax.debug_nans,
    "jax_debug_infs": jax.debug_infs,
    "jax_disable_jit": jax.disable_jit,
    "jax_log_compiles": jax.log_compiles,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
}


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def within_reach(arguments: PyTree) -> bool:
    """Whether the host may take a call apart: it is outside any transformation, and on no mesh."""
    return not traced(arguments) and mesh_of(arguments) is None and at_top_level()


def can_share(arguments: PyTree) -> bool:
    """Whether, moreover, the work is for a CPU."""
    return on_cpu() and within_reach(arguments)


def inheriting(function: Callable[..., _T]) -> Callable[..., _T]:
    """`function` for another thread, with the settings and the mesh that this one has now."""
    contexts = [(enter, jax.config.values[name]) for name, enter in _INHERITED.items()]
    contexts.append((jax.set_mesh, concrete_mesh(None)))

    def wrapper(*arguments: Any) -> _T:
        with contextlib.ExitStack() as stack:
            for enter, value in contexts:
                stack.enter_context(enter(value))
            return function(*arguments)

    return wrapper


def side_by_side(
    run: Callable[[_S], _T], jobs: Iterable[_S], need: float, devices: Sequence[Any] = ()
) -> Generator[_T, None, None]:
    """`run` of each job, in order and on the host. One takes `need` bytes, and a few are taken ahead.

    Several `devices` take them in turn. Closing the generator stops the workers.
    """
    several = len(devices) > 1 and jax.config.values["jax_default_device"] is None

    @inheriting
    def one(job: _S, device: Any) -> _T:
        with jax.default_device(device) if several else contextlib.nullcontext():
            return jax.device_get(run(job))

    threads = min(_PER_CORE * usable_cores(), items_at_once(need)) if on_cpu() and usable_cores() > 1 else 1
    threads, turns = max(threads, len(devices) * several), zip(jobs, itertools.cycle(devices or [None]))
    if threads == 1:
        yield from itertools.starmap(one, turns)
        return
    with one_blas_thread(), contextlib.ExitStack() as stack:
        pool = ThreadPoolExecutor(threads)
        stack.callback(pool.shutdown, cancel_futures=True)
        # The first call waits for the compiler here, and for its result in the pool.
        first = [pool.submit(jax.device_get, run(job)) for job, _ in itertools.islice(turns, 1)]
        running = collections.deque(first)
        for turn in turns:
            running.append(pool.submit(one, *turn))
            if len(running) > _AHEAD * threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS, whose idle threads would spin, to one thread.

    The limit is the whole process's. Of calls that overlap only the first sets it, or a later one would
    take that limit for the normal state, and restore it.
    """
    with contextlib.ExitStack() as stack:
        if _BLAS_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LOCK.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX's LAPACK is SciPy's, which must be loaded to be found
    return ThreadpoolController()
