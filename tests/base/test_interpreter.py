"""NumPy runs a traced program as XLA does, and only for the first small calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrecon._base.compiling import QuickJit
from jaxrecon._base.interpreter.program import Program
from jaxrecon._base.linalg import cholesky, qr, solve

from ..common import close

RNG = np.random.default_rng(0)
A = RNG.normal(size=(4, 5))
INDEX = np.array([3, -1, 0, 9, 3, -8])  # repeated, negative, and out of bounds on both sides


def halved(x):
    return lax.while_loop(lambda s: abs(s[0]).max() > 0.3, lambda s: (s[0] / 2, s[1] + 1), (x, 0))


PROGRAMS = {
    "arithmetic": lambda a, i: (a**3, abs(a) ** 0.3, 1 / a, lax.rsqrt(a), a % 0.7, jnp.clip(a, -1, 0.5)),
    "whole numbers": lambda a, i: (i // 2, i % 4, lax.div(i, 2), lax.rem(i, 4), ~i & 6 ^ 3, jnp.sign(i)),
    "rounding": lambda a, i: (jnp.round(i / 2), lax.round(i / 2), (a * 1e12).astype(jnp.int32), jnp.ceil(a)),
    "not finite": lambda a, i: (jnp.log(a).astype(int), jnp.log(a).max(0), lax.complex(a, a / 0)),
    "complex": lambda a, i: (jnp.fft.ifft2(jnp.fft.fft(a + 1j)).conj(), abs(a + 1j), jnp.fft.rfft(a)),
    "reductions": lambda a, i: (a.sum(0), a.prod(), (a > 0).all(1), (a > 0).sum(), a.argmin(1), a[:0].sum(0)),
    "running": lambda a, i: (a.cumsum(1), lax.cummax(a, 0, reverse=True), i.cumprod()),
    "order": lambda a, i: (
        jnp.argsort(i),
        jnp.sort(a, 0),
        lax.top_k(i * 1.0, 4),
        jnp.searchsorted(a[0] * 0, a),
    ),
    "shapes": lambda a, i: (
        a.T[::2, 1:],
        a[::-1],
        jnp.tile(a, 2),
        jnp.split(a, [1, 3], 1),
        jnp.stack([a, a], 1),
    ),
    "padding": lambda a, i: (
        lax.pad(a, 7.0, [(1, 2, 1), (0, 1, 0)]),
        lax.pad(a, 7.0, [(-1, 0, 0), (0, 1, 0)]),
    ),
    "products": lambda a, i: (a @ a.T, jnp.einsum("ij,ik->ikj", a, a + 1j), jnp.einsum("ij,ij->j", a, a)),
    "gather": lambda a, i: (
        a[i],
        a[:, i],
        a[i, i],
        a.at[i].get(mode="fill"),
        a[i[:, None], i[None]],
        a[i[3]],
    ),
    "windows": lambda a, i: jax.vmap(lambda row, at: lax.dynamic_slice(row, (at,), (2,)))(a, i[:4]),
    "scatter": lambda a, i: (
        a.at[i].add(1),
        a.at[:, i[1:]].set(2),
        a.at[i, i].min(0),
        a.at[i].mul(3, mode="clip"),
    ),
    "batched scatter": lambda a, i: jax.vmap(lambda row, at: row.at[at].max(0.1))(a, i[:4]),
    "choices": lambda a, i: (jnp.where(i[0] > 0, a, 0), jnp.select([a > 1, a > 0], [a, -a])),
    "branches": lambda a, i: [lax.switch(at, [jnp.sin, jnp.cos], a) for at in i],
    "scan": lambda a, i: lax.scan(lambda c, row: (c + row, c * row), a[0], a, reverse=True),
    "loops": lambda a, i: (halved(a), jax.vmap(halved)(a)),
    "solves": lambda a, i: solve(cholesky(a @ a.T), a.T, "lower"),
    "pivots": lambda a, i: (lax.linalg.lu(a), lax.linalg.lu(a.T + 1j), solve(a[:, 1:], a.T + 1j, "full")),
    "orthogonal": lambda a, i: (qr(a.T), qr(a.T + 1j), jnp.linalg.qr(a), jnp.linalg.qr(a.T, "complete")),
    "failed solves": lambda a, i: (cholesky(-a @ a.T), solve(jnp.diag(i * 1.0), i * 1.0, "upper")),
    "other solves": lambda a, i: (
        lax.linalg.triangular_solve(a[:, 1:] + 1j, a + 0j, left_side=True, conjugate_a=True),
        lax.linalg.triangular_solve(a[:, 1:], a.T),
        lax.linalg.cholesky(jnp.stack([a @ a.T] * 2)),
    ),
    "random": lambda a, i: jax.random.normal(jax.random.key(i[0]), (3,)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_values_and_types_are_those_of_xla(name):
    expected = jax.tree.leaves(jax.jit(PROGRAMS[name])(A, INDEX))
    found = Program(jax.make_jaxpr(PROGRAMS[name])(A, INDEX))(A, INDEX)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_linear_algebra_keeps_its_type_and_compiles_nothing(dtype, caplog):
    def identities(a):
        square, q = a @ a.T, qr(a.T)[0]
        return solve(square, square, "full"), solve(lower := cholesky(square), lower.T, "lower"), q.T @ q

    a = A.astype(dtype)
    program = Program(jax.make_jaxpr(identities)(a))
    with jax.log_compiles():
        found = program(a)
    assert not caplog.records
    for matrix in found:
        np.testing.assert_allclose(matrix, np.eye(4, dtype=dtype), atol=1e-4, strict=True)


def test_a_shape_is_compiled_once_it_has_had_its_share(caplog):
    program = QuickJit(lambda x, times: {"more": times * x}, ("times",))

    def compiles(x, share):
        caplog.clear()
        with jax.log_compiles():
            close(program.soonest(share, x, 3)(x, 3)["more"], 3 * x, 0)
        return any("jit(<lambda>)" in record.message for record in caplog.records)

    compiles(A[2:], np.inf)  # this also tries the compiler's options
    assert [compiles(A, 0.5), compiles(A, 0.5), compiles(A[1:], 0.5), compiles(A, 0.5)] == [0, 0, 0, 1]
