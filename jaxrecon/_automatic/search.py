"""The search for edges: fit the nodes, move them, add the best new one, drop the idle, repeat.

`_jumps` is the model, `_evidence` what a fit of it shows, `_moves` what follows from that, and
`_sharpness` says which of the final nodes are edges.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._base.linalg import solve
from .._base.numerics import epsilon, power, safe_divide, safe_sqrt, turn
from .._problem.sampling import Sampling
from .._stages.profile import profile_at
from .evidence import Evidence, scan_grid
from .jumps import BLUR, JUMP, KINK, SHIFT, JumpFit, Terms
from .moves import Nodes, Proposal, absorbed, idle, next_orders
from .sharpness import sharp
from .spectrum import Bands, settle

_LOWEST = 1.4  # the expansion in 1/λ says nothing about frequencies below this
_SHRINK, _ADAPT, _CONVERGE = 5, 14, 20  # for how many calm rounds terms go, the model changes, and nodes move


class Noise(eqx.Module):
    """The variance of what the nodes leave."""

    spectrum: Float[Array, " bands"]  # relative to the top band
    levels: Float[Array, " channels"]  # in the top band


class State(eqx.Module):
    """Where the search stands."""

    nodes: Nodes
    noise: Noise
    tried: Float[Array, " grid"]
    rounds: Int[Array, ""]
    calm: Int[Array, ""]  # rounds since an edge came or went


class Search(eqx.Module):
    """Edge finding for signals that share their edges, on the unit domain."""

    sampling: Sampling
    bands: Bands
    weights: Float[Array, " n"]
    samples: Complex[Array, "channels n"]
    size: Float[Array, ""]

    def __init__(self, sampling: Sampling, samples: Complex[Array, "channels n"]):
        self.sampling, self.bands = sampling, Bands(sampling)
        self.weights = jnp.where(abs(sampling.frequencies) > _LOWEST, sampling.weights, 0)
        self.size = jax.lax.stop_gradient(abs(samples).max())
        self.samples = safe_divide(samples, self.size)

    def run(self, max_edges: int) -> tuple[State, Bool[Array, " nodes"]]:
        """The final state, and which of its nodes are sharp edges. Not differentiable: see `locate`."""
        search, limit = jax.lax.stop_gradient(self), 2 * max_edges + 24
        state = jax.lax.while_loop(
            lambda state: (state.rounds < limit + _CONVERGE - _ADAPT) & (state.calm < _CONVERGE),
            lambda state: search._step(state, (state.rounds < limit) & (state.calm < _ADAPT)),
            search._start(max_edges),
        )
        fit = search._fit(state, state.nodes.position, (SHIFT, BLUR))
        return state, sharp(state.nodes, fit, search._evidence(state, fit), search.sampling)

    def locate(self, state: State) -> Float[Array, " nodes"]:
        """The nodes' positions, with the derivatives that keep their Gauss-Newton steps at zero."""
        nodes = state.nodes

        def steps(position: Array) -> Array:
            theta, _ = self._fit(state, position).step(nodes.edge & ~nodes.kink, nodes.kink)
            # A node that has not converged, and so is not reported, is held still.
            return jnp.where(nodes.edge & (abs(theta) < 0.5), theta, position - nodes.position)

        def invert(linear: Callable[[Array], Array], right: Array) -> Array:
            return solve(jax.jacfwd(linear)(right), right, "full")

        return jax.lax.custom_root(steps, nodes.position, lambda _, position: position, invert)

    def jumps(self, state: State, position: Float[Array, " nodes"]) -> Complex[Array, "channels nodes"]:
        """The jump of each signal at each node."""
        scale = 2j * np.pi * self.sampling.m * self.size * jnp.sqrt(state.noise.levels)
        return scale[:, None] * self._fit(state, position).powers[..., JUMP]

    @property
    def _rounding(self) -> float:
        """The variance below which structure is put down to how the samples were computed."""
        return epsilon(self.size) ** 1.5

    def _variance(self, noise: Noise) -> Float[Array, " n"]:
        """The remainder is not really random, so where it stands above the noise it is overstated."""
        return profile_at(noise.spectrum, self.sampling.frequencies, self.sampling.m) ** 1.2

    def _fit(
        self, state: State, position: Float[Array, " nodes"], probes: tuple[int, ...] = (SHIFT,)
    ) -> JumpFit:
        frequencies, m = self.sampling.frequencies, self.sampling.m
        root = safe_sqrt(self.weights / self._variance(state.noise))
        terms = Terms(m / jnp.where(root > 0, frequencies, m), root, 8 if epsilon(m) < 1e-10 else 4)
        samples = self.samples * jnp.outer(jax.lax.rsqrt(state.noise.levels), root)
        # XLA takes sines to be cheap, and without the barrier works them out again for each use.
        phases = jax.lax.optimization_barrier(turn(-jnp.outer(position, frequencies)))
        return JumpFit(terms, phases, samples, state.nodes.orders, probes)

    def _evidence(self, state: State, fit: JumpFit) -> Evidence:
        nodes, rounding = state.nodes, self._rounding / state.noise.levels.max() / self._variance(state.noise)
        jump = nodes.edge & ~nodes.kink
        return Evidence(
            fit, self.sampling.frequencies, self.sampling.m, nodes.orders, jump, nodes.kink, rounding
        )

    def _gauge(self, old: Noise, powers: Float[Array, "channels n"], freedom: Float[Array, " n"]) -> Noise:
        """The noise that a residual with these powers shows."""
        top, powers = (self.bands.index == self.bands.top) * 1.0, powers + self._rounding * freedom[None]
        levels = jnp.maximum(safe_divide(powers @ top, freedom @ top), self._rounding)
        shape = self.bands.spectrum((powers / levels[:, None]).mean(axis=0), freedom)
        shape = jnp.clip(self.bands.correlated(safe_divide(shape, shape[-1])), 1, 1 / self._rounding)
        return Noise(settle(old.spectrum, shape), settle(old.levels, levels))

    def _start(self, max_edges: int) -> State:
        """No edges yet, and the samples themselves as the residual."""
        m, kept = self.sampling.m, self.weights > 0
        # The two ends have the same terms if the frequencies lie on a grid of spacing 1.
        distinct = abs((kept * turn(self.sampling.frequencies)).sum()) < (1 - epsilon(m) ** 0.4) * kept.sum()
        position = jnp.zeros(max_edges + 2, m.dtype).at[:2].set(jnp.array([-0.5, 0.5], m.dtype))
        orders = jnp.zeros(len(position), int).at[:2].set(jnp.array([1, distinct]))
        no = jnp.zeros(len(position), bool)
        flat = Noise(jnp.ones(self.bands.size, m.dtype), jnp.ones(len(self.samples), m.dtype))
        noise = self._gauge(flat, power(self.samples) * self.weights[None], kept.astype(m.dtype))
        return State(
            Nodes(position, orders, no, no), noise, 0 * scan_grid(len(kept), m), jnp.array(0), jnp.array(0)
        )

    def _step(self, state: State, adapt: Bool[Array, ""]) -> State:
        """One round. Without `adapt` the model stays as it is, and the nodes only converge."""
        old, m = state.nodes, self.sampling.m
        fit = self._fit(state, old.position)
        evidence = self._evidence(state, fit)
        powers = power(evidence.residual) * jnp.outer(state.noise.levels, self._variance(state.noise))
        noise = self._gauge(state.noise, powers, evidence.freedom)

        proposal = Proposal(old, evidence, state.tried, m)
        orders = next_orders(old, fit, evidence, proposal.rivals, (state.calm < _SHRINK) & ~old.fresh.any())
        orders = jnp.where(idle(old, evidence, m), 0, orders)
        empty = (orders == 0).at[:2].set(False)
        fresh = empty & (empty.cumsum() == 1) & (proposal.gain > 0) & adapt
        # A twin starts as a bare jump, and its parent gives up the terms that stood in for it.
        orders = jnp.where(proposal.parent & fresh.any(), jnp.minimum(orders, KINK), orders)
        orders = jnp.where(fresh, jnp.where(proposal.parent.any(), JUMP, KINK), orders)
        kink = old.edge & ~fresh & (jnp.minimum(orders, old.orders) >= KINK) & fit.kinks(evidence.term_level)
        here = fresh.any() & (abs(scan_grid(len(self.weights), m) - proposal.position) * m < 0.3)
        tried = jnp.where(
            here, jnp.maximum(state.tried, 2 * proposal.gain / evidence.jump_level), state.tried
        )

        before = (old.orders, old.kink, state.noise)
        orders, kink, noise = jax.tree.map(lambda a, b: jnp.where(adapt, a, b), (orders, kink, noise), before)
        gone = absorbed(old, fit, m) & ~fresh
        orders, kink = jnp.where(gone, 0, orders), kink & ~gone
        moved = jnp.clip(old.position + evidence.theta / (2 * np.pi * m), -0.5, 0.5)
        nodes = Nodes(jnp.where(fresh, proposal.position, moved), orders, kink, fresh)
        # A step is negligible if it is a ten-thousandth of the position's uncertainty, or lost in rounding.
        uncertainty = safe_sqrt(
            safe_divide(evidence.noise, evidence.terms[:, JUMP] + evidence.terms[:, KINK])
        )
        still = abs(evidence.theta) <= jnp.maximum(1e-4 * uncertainty, 30 * epsilon(m) * m)
        done = eqx.tree_equal((orders, kink, noise), before) & (still & ~fresh & ~old.fresh).all()
        calm = jnp.where((fresh | (nodes.edge != old.edge)).any(), 0, state.calm + 1)
        return State(nodes, noise, tried, state.rounds + 1, jnp.where(done, _CONVERGE, calm))
