"""Dense factorisations and solves, safe under `vmap`. No other module calls LAPACK through JAX.

On a CPU, jaxlib 0.10 hands a batch of matrices to the thread pool that it is running on, and
waits. When every thread does so at once the program hangs for ever, so batches go one by one.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Inexact

from .batching import in_blocks
from .tracing import on_cpu, pinned

Shape = Literal["upper", "lower", "full"]
_TRANSPOSED: dict[Shape, Shape] = {"upper": "lower", "lower": "upper", "full": "full"}
_QR_ROWS = 2048
# The most that OpenBLAS does on one thread: entries to substitute for, and rows of a Cholesky factor.
_UNSHARED_ENTRIES, _UNSHARED_ROWS = 511, 63
SMALL = 2 * _UNSHARED_ROWS  # rows, up to which more threads cost more than they give


def _singly(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """`function` of one matrix, made safe under `vmap`."""
    safe = custom_vmap(function)

    @safe.def_vmap
    def rule(size: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
        results = _over_batch(safe, function, matrices)
        return results, jax.tree.map(lambda _: True, results)

    return safe


def _over_batch(safe: Callable[..., Any], plain: Callable[..., Any], *arrays: Array) -> Any:
    """One by one on a CPU, and all at once elsewhere. The choice is made where the program is lowered."""
    return jax.lax.platform_dependent(
        *arrays, cpu=lambda *rows: jax.lax.map(lambda row: safe(*row), rows), default=jax.vmap(plain)
    )


def solve(
    matrix: Inexact[Array, "k k"], z: Inexact[Array, "*batch k"], shape: Shape
) -> Inexact[Array, "*batch k"]:
    """The c with `matrix` c = z, along the last axis. A triangular matrix must hold its zeros."""
    return jax.lax.custom_linear_solve(
        lambda c: c @ matrix.T,
        z,
        lambda _, b: substitute(matrix, b, shape),
        lambda _, b: substitute(matrix.T, b, _TRANSPOSED[shape]),
    )


def substitute(
    matrix: Inexact[Array, "k k"], z: Inexact[Array, "*batch k"], shape: Shape
) -> Inexact[Array, "*batch k"]:
    """`solve`, for where no derivative is taken."""
    return _batchable(shape)(matrix, z)


def _direct(shape: Shape) -> Callable[[Array, Array], Array]:
    solver = (
        jnp.linalg.solve if shape == "full" else functools.partial(solve_triangular, lower=shape == "lower")
    )
    return lambda matrix, z: solver(matrix, z.reshape(-1, z.shape[-1]).T).T.reshape(z.shape)


@functools.cache
def _batchable(shape: Shape) -> Callable[[Array, Array], Array]:
    function = custom_vmap(_direct(shape))

    @function.def_vmap
    def rule(size: int, batched: list[bool], matrix: Array, z: Array) -> tuple[Array, bool]:
        if not batched[0]:  # one matrix serves the whole batch
            return function(matrix, z), True
        z = z if batched[1] else jnp.broadcast_to(z, (size, *z.shape))
        return _over_batch(function, _direct(shape), matrix, z), True

    return function


@jax.custom_jvp
def cholesky(a: Inexact[Array, "k k"]) -> Inexact[Array, "k k"]:
    """The lower triangular L with L Lᴴ = a."""
    return _singly(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False))(a)


@cholesky.defjvp
@pinned
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # L⁻¹ dA L⁻ᴴ = L⁻¹ dL + (L⁻¹ dL)ᴴ, of which the first term is lower triangular.
    lower = cholesky(*primals)
    inner = solve(lower.conj(), solve(lower, tangents[0].T, "lower").T, "lower")
    return lower, lower @ (jnp.tril(inner) - jnp.diag(jnp.diag(inner)) / 2)


def inverse_root(a: Inexact[Array, "k k"]) -> Inexact[Array, "k k"]:
    """The upper triangular W with W Wᴴ = a⁻¹.

    A CPU takes a `SMALL` matrix in parts that leave OpenBLAS's threads asleep. Once woken they spin for a
    tenth of a second, and nothing inside `jit` can hold them back.
    """
    size, identity = len(a), jnp.eye(len(a), dtype=a.dtype)
    if size > SMALL or not on_cpu():
        return solve(cholesky(a), identity, "lower").conj()

    def in_parts(lower: Array, z: Array) -> Array:
        return in_blocks(lambda rows: solve(lower, rows, "lower"), z, _UNSHARED_ENTRIES // len(lower))

    if size <= _UNSHARED_ROWS:
        return in_parts(cholesky(a), identity).conj()
    half = size // 2
    first = cholesky(a[:half, :half])
    below = in_parts(first.conj(), a[half:, :half])
    second = cholesky(a[half:, half:] - below @ below.conj().T)
    return in_parts(jnp.block([[first, jnp.zeros_like(below.T)], [below, second]]), identity).conj()


@jax.custom_jvp
def qr(a: Inexact[Array, "n k"]) -> tuple[Inexact[Array, "n k"], Inexact[Array, "k k"]]:
    """Thin QR, whose derivative, unlike JAX's own, runs at pinned precision."""
    (rows, columns), factor = a.shape, _singly(lambda block: tuple(jnp.linalg.qr(block)))
    count = rows // max(_QR_ROWS, 8 * columns)
    if count < 2:
        return factor(a)
    # A tall matrix goes block by block, which keeps the work in the cache.
    inner, triangles = jax.vmap(factor)(jnp.pad(a, [(0, -rows % count), (0, 0)]).reshape(count, -1, columns))
    outer, r = factor(triangles.reshape(-1, columns))
    return (inner @ outer.reshape(count, columns, columns)).reshape(-1, columns)[:rows], r


def triangle(a: Inexact[Array, "n k"]) -> Inexact[Array, "k k"]:
    """The R of `qr` alone, at half the cost and with no derivative."""
    (rows, columns), factor = a.shape, _singly(functools.partial(jnp.linalg.qr, mode="r"))
    count = rows // max(_QR_ROWS, 8 * columns)
    if count < 2:
        return factor(a)
    blocks = jnp.pad(a, [(0, -rows % count), (0, 0)]).reshape(count, -1, columns)
    return factor(jax.vmap(factor)(blocks).reshape(-1, columns))


@qr.defjvp
@pinned
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Qᴴ dA R⁻¹ = Qᴴ dQ + dR R⁻¹ is skew-Hermitian plus upper triangular with a real diagonal.
    q, r = qr(*primals)
    scaled = solve(r.T, tangents[0], "lower")
    inner = q.conj().T @ scaled
    upper = jnp.triu(inner + inner.conj().T, 1) + jnp.diag(jnp.diag(inner).real).astype(inner.dtype)
    return (q, r), (scaled - q @ upper, upper @ r)


def eigenvectors(a: Inexact[Array, "k k"]) -> Inexact[Array, "k k"]:
    """Of a Hermitian matrix, as columns, from the least eigenvalue up. Not differentiable."""
    return _singly(lambda matrix: jnp.linalg.eigh(matrix)[1])(a)
