"""The model behind edge finding: at high frequencies, a spectrum is all edges.

Integrating by parts, with ω = 2πλ and J_k the jump of the k-th derivative at the node t,

    f̂(λ) ~ Σ_t exp(-iωt) Σ_k J_k / (iω)^(k+1).

The nodes are the edges and the two ends. With u = m/λ, each node has the terms u, u², …. Moving
a node by θ/2πm multiplies its terms by exp(-iθ/u), which turns a jump into a term u⁰ and a kink
into a term u. So one linear fit gives both the jumps and a Gauss-Newton step for their places.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._base.batching import smallest_size
from .._base.linalg import cholesky, qr, solve, substitute
from .._base.numerics import epsilon, power, safe_divide, times, times_real

BLUR, SHIFT, JUMP, KINK = -1, 0, 1, 2  # a term's index is its power of u
_STRIDE = 1.0  # the longest step, over which exp(-iθ/u) is still roughly linear


class Terms(eqx.Module):
    """A node's weighted terms, without its phase: u⁰, then u, u², … made orthonormal, then u⁻¹."""

    values: Float[Array, "terms n"]
    to_powers: Float[Array, "terms terms"]

    def __init__(self, u: Float[Array, " n"], root_weights: Float[Array, " n"], order: int):
        rows = jnp.stack([u**k for k in (*range(order + 1), BLUR)]) * root_weights[None, :]
        # Any basis gives the same fit, so the change of basis needs no derivative.
        frozen = jax.lax.stop_gradient(rows)
        sizes = jnp.maximum(abs(frozen).max(axis=1), epsilon(u) ** 4)
        frozen = frozen / sizes[:, None]
        r = jnp.diag(jnp.sqrt(power(frozen).sum(axis=1) + epsilon(u)))
        series = jnp.concatenate([frozen[JUMP:BLUR].T, 8 * epsilon(u) * jnp.eye(order, dtype=u.dtype)])
        r = r.at[JUMP:BLUR, JUMP:BLUR].set(qr(series)[1])
        self.to_powers = substitute(r, jnp.eye(len(r), dtype=r.dtype), "upper") / sizes[None, :]
        self.values = self.to_powers @ rows


class JumpFit(eqx.Module):
    """The least-squares fit of the chosen terms to weighted samples that share their nodes.

    A few more terms, the probes, are left out of the fit, ready to be tried on its residual.
    """

    terms: Terms
    phases: Complex[Array, "nodes n"]
    chosen: Bool[Array, "nodes terms"]
    coefficients: Complex[Array, "channels nodes terms"]  # of `Terms.values`; 0 where not chosen
    variances: Float[Array, "nodes terms"]  # theirs, for unit noise
    residual: Complex[Array, "channels n"]
    probes: Complex[Array, "probes nodes n"]  # what the chosen terms leave of each probe

    def __init__(
        self,
        terms: Terms,
        phases: Complex[Array, "nodes n"],
        samples: Complex[Array, "channels n"],
        orders: Int[Array, " nodes"],
        probes: tuple[int, ...],
    ):
        """Each node has the terms from u up to its order. The first probe must be u⁰."""
        index = jnp.arange(len(terms.values))[None, :]
        self.chosen = chosen = (index >= JUMP) & (index <= orders[:, None])
        used, channels = chosen.ravel(), len(samples)
        order = jnp.argsort(~used)
        targets = jnp.concatenate(
            [samples, *(phases * terms.values[k][None] / terms.to_powers[k, k] for k in probes)]
        )

        def leading(size: int) -> tuple[Array, Array, Array]:
            index = order[:size]
            node, term = jnp.divmod(index, chosen.shape[1])
            columns = jnp.where(used[index, None], phases[node] * terms.values[term], 0)
            coefficients, variances, residuals = _least_squares(columns, used[index], targets, channels)
            spread = jnp.zeros((channels, len(used)), samples.dtype).at[:, index].set(coefficients)
            return spread, jnp.ones(len(used), variances.dtype).at[index].set(variances), residuals

        most = len(chosen) * (chosen.shape[1] - 2)
        coefficients, variances, residuals = smallest_size(leading, used.sum(), most, (1, 3))
        self.terms, self.phases = terms, phases
        self.coefficients = coefficients.reshape(-1, *chosen.shape)
        self.variances = variances.reshape(chosen.shape)
        self.residual, self.probes = residuals[:channels], residuals[channels:].reshape(-1, *phases.shape)

    @property
    def powers(self) -> Complex[Array, "channels nodes terms"]:
        """The coefficients a_k of the plain powers of u."""
        return times_real(self.coefficients, self.terms.to_powers)

    def probed(self) -> tuple[Complex[Array, "channels probes nodes"], Float[Array, "probes nodes"]]:
        """The coefficient that each probe would get if it alone joined the fit, and its inverse variance."""
        norms = power(self.probes).sum(axis=-1)
        return safe_divide(jnp.einsum("cj,pej->cpe", self.residual, self.probes.conj()), norms[None]), norms

    def step(
        self, jump: Bool[Array, " nodes"], kink: Bool[Array, " nodes"]
    ) -> tuple[Float[Array, " nodes"], Complex[Array, "channels n"]]:
        """The Gauss-Newton step θ of each node, and the residual to expect after it.

        An edge lies where its step is 0.
        """
        rates, shifts = jnp.where(jump[None], -1j * self.powers[..., JUMP], 0), self.probes[0]
        normal = ((rates.conj().T @ rates) * (shifts.conj() @ shifts.T)).real
        slope = (rates.conj() * (self.residual @ shifts.conj().T)).real.sum(axis=0)
        diagonal = jnp.diag(normal)
        theta = solve(normal + jnp.diag(jnp.where(diagonal > 0, 1e-4 * diagonal, 1)), slope, "full")
        theta = jnp.clip(jnp.where(kink, self._kink_angles(), theta), -_STRIDE, _STRIDE)
        return theta, self.residual - (rates * theta[None]) @ shifts

    def kinks(self, level: Float[Array, ""]) -> Bool[Array, " nodes"]:
        """Which nodes are a kink nearby rather than a jump, up to a gain of `level`.

        A kink a_2 at an angle θ away shows as a_1 = -iθ a_2 and a_0 = -θ² a_2 / 2.
        """
        a, (found, precision) = self.powers, self.probed()
        expected = -(self._kink_angles()[None] ** 2) * a[..., KINK] / 2
        misfit = power(found[:, 0] - expected).sum(axis=0) - 0.2 * power(expected).sum(axis=0)
        near = power(a[..., JUMP]).sum(axis=0) < 16 * power(a[..., KINK]).sum(axis=0)
        return near & (misfit * precision[0] < level)

    def _kink_angles(self) -> Float[Array, " nodes"]:
        a = self.powers
        return safe_divide(
            (1j * a[..., JUMP] * a[..., KINK].conj()).real.sum(axis=0), power(a[..., KINK]).sum(axis=0)
        )


def _least_squares(
    columns: Complex[Array, "k n"], used: Bool[Array, " k"], targets: Complex[Array, "rows n"], channels: int
) -> tuple[Complex[Array, "channels k"], Float[Array, " k"], Complex[Array, "rows n"]]:
    """The coefficients of the first `channels` targets, their variances, and every residual.

    The terms of one node are orthonormal and those of different nodes nearly so, which makes the
    normal equations safe. One round of refinement takes out the ridge's bias.
    """
    adjoint = columns.conj().T
    gram = times(columns, adjoint) + jnp.diag(jnp.where(used, 200 * epsilon(targets), 1)).astype(
        columns.dtype
    )
    whiten = solve(cholesky(gram), jnp.eye(len(gram), dtype=gram.dtype), "lower").T
    rough = times(targets, adjoint) @ whiten.conj().T @ whiten
    residuals = targets - times(rough, columns)
    step = residuals[:channels] @ adjoint @ whiten.conj().T @ whiten
    return rough[:channels] + step, power(whiten).sum(axis=0), residuals.at[:channels].add(-step @ columns)
