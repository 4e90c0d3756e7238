"""A symmetric matrix at each pixel, with a row for each axis."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.numerics import column_sums, power
from ..._base.tracing import stored
from .differences import Field, Pixel, Scalars, at_pixels, between, blurred

_ROUND = 1e-4  # of the mean eigenvalue: a gap that keeps the eigenvalues smooth where they meet
_NEWTON_STEPS = 3  # which take a root from two digits to all


class Tensor(eqx.Module):
    """Each entry is an array of its own, so that XLA sees plain arithmetic."""

    entries: dict[tuple[int, int], Scalars]  # those on and above the diagonal

    @classmethod
    def of(cls, dimensions: int, entry: Callable[[int, int], Any]) -> "Tensor":
        """From a function of the row and the column."""
        return cls({(i, j): entry(i, j) for i in range(dimensions) for j in range(i, dimensions)})

    def __getitem__(self, index: tuple[int, int]) -> Scalars:
        return self.entries[min(index), max(index)]

    @property
    def dimensions(self) -> int:
        """How many rows it has."""
        return max(self.entries)[0] + 1

    @property
    def trace(self) -> Scalars:
        """For a structure tensor, the squared size of the gradient."""
        return _total([self[i, i] for i in range(self.dimensions)])

    def scaled(self, factor: Array | float) -> "Tensor":
        """Times a number."""
        return Tensor.of(self.dimensions, lambda i, j: factor * self[i, j])

    def stored(self) -> "Tensor":
        """Worked out once. XLA would do the algebra again for each entry that uses it, and each neighbour."""
        return jax.tree.map(stored, self)

    def spread(self, width: Array | float, pixel: Pixel) -> "Tensor":
        """Its local mean."""
        return jax.tree.map(lambda entry: blurred(entry, width, pixel), self)

    def times(self, field: Field) -> Field:
        """The derivative by the field of Σ fieldᴴ T field, as a mean over the one-sided differences."""
        centred, axes = [at_pixels(part, axis) for axis, part in enumerate(field)], range(len(field))
        mixed = [_total([self[i, j] * centred[j] for j in axes if j != i]) for i in axes]
        return jnp.stack([between(self[i, i], i) * field[i] + between(mixed[i], i) for i in axes])

    def inverse_power(self, floor: Float[Array, ""] | float, exponent: Array | float) -> "Tensor":
        """(T + floor)^-exponent, for a T with no negative eigenvalue.

        In a plane there is a closed form. In space, one eigenvalue always stands apart from the other two,
        and what is left is a plane. No eigenvector is needed, and so there is a derivative everywhere.
        """

        def raised(eigenvalue: Scalars) -> Scalars:
            """A CPU takes four times as long for `**`."""
            return jnp.exp(-exponent * jnp.log(jnp.maximum(eigenvalue, floor / 2)))

        if self.dimensions == 2:
            plane, mean = Tensor.of(2, lambda i, j: float(i == j)), self.trace / 2
            deviator = Tensor.of(2, lambda i, j: self[i, j] - mean * plane[i, j])
            return _in_a_plane(plane, jnp.maximum(mean, 0) + floor, deviator, raised)
        lone, axis = _lone_eigenvalue(self, floor)
        plane, mean = Tensor.of(3, lambda i, j: (i == j) - axis[i, j]), (self.trace - lone) / 2
        rest = Tensor.of(3, lambda i, j: self[i, j] - lone * axis[i, j] - mean * plane[i, j])
        # Rounding has left a part along the axis, which would swamp the small weight across a strong edge.
        rows = [[_product(plane, rest, i, j) for j in range(3)] for i in range(3)]
        deviator = Tensor.of(3, lambda i, j: _total([rows[i][k] * plane[k, j] for k in range(3)])).stored()
        across, along = (
            _in_a_plane(plane, jnp.maximum(mean, 0) + floor, deviator, raised),
            raised(lone + floor),
        )
        return Tensor.of(3, lambda i, j: across[i, j] + along * axis[i, j]).stored()


def structure(field: Field) -> Tensor:
    """The field's outer product with itself at each pixel, summed over the channels."""

    def entry(i: int, j: int) -> Scalars:
        if i == j:
            products = at_pixels(power(field[i]), i)
        else:
            products = (at_pixels(field[i], i) * at_pixels(field[j], j).conj()).real
        return column_sums(products.reshape(len(products), -1)).reshape(1, *products.shape[1:])

    return Tensor.of(len(field), entry)


def _in_a_plane(
    plane: Tensor, mean: Scalars, deviator: Tensor, function: Callable[[Scalars], Scalars]
) -> Tensor:
    """A function of mean·plane + deviator, whose eigenvalues in that plane are mean·(1 ± gap)."""
    relative = deviator.scaled(1 / mean)
    gap = jnp.sqrt(_inner(relative, relative) / 2 + _ROUND**2)
    upper, lower = function(mean * (1 + gap)), function(mean * (1 - gap))
    middle, rate = (upper + lower) / 2, (upper - lower) / (2 * gap)
    return Tensor.of(plane.dimensions, lambda i, j: middle * plane[i, j] + rate * relative[i, j])


def _lone_eigenvalue(tensor: Tensor, floor: Float[Array, ""] | float) -> tuple[Scalars, Tensor]:
    """The one of three that lies furthest from the others, and the projector onto its eigenvector.

    With B = (T - mean)/spread and tr B² = 6, the eigenvalues of B solve β³ - 3β = det B.
    """
    mean = tensor.trace / 3
    scale = jnp.maximum(mean, 0) + floor
    deviator = Tensor.of(3, lambda i, j: (tensor[i, j] - mean * (i == j)) / scale)
    spread = jnp.sqrt(_inner(deviator, deviator) / 6 + _ROUND**2)
    b = deviator.scaled(1 / spread)
    square = Tensor.of(3, lambda i, j: _product(b, b, i, j))
    determinant = _inner(square, b) / 3
    root = math.sqrt(3) + (1 - math.sqrt(3) / 2) * abs(determinant)  # exact at both ends of its range
    for _ in range(_NEWTON_STEPS):
        root = (2 * root**3 + abs(determinant)) / (3 * root**2 - 3)
    root = jnp.where(determinant < 0, -root, root)
    axis = Tensor.of(3, lambda i, j: square[i, j] + root * b[i, j] + (root**2 - 3) * (i == j))
    axis = axis.scaled(1 / (3 * root**2 - 3)).stored()
    # Where all three meet, the projector fades to 0. Unlike `root`, this then tends to the true eigenvalue.
    return mean + scale * _inner(axis, deviator), axis


def _product(left: Tensor, right: Tensor, i: int, j: int) -> Scalars:
    return _total([left[i, k] * right[k, j] for k in range(left.dimensions)])


def _inner(left: Tensor, right: Tensor) -> Scalars:
    return _total([(1 + (i != j)) * left[i, j] * right[i, j] for i, j in left.entries])


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
