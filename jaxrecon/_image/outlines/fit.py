"""Fit the regions' polynomials to the samples, under priors that the samples choose.

    samples = Σ regions' transforms + a remainder

The coefficients are Gaussian, with a size that falls with their degree. So is the remainder: noise, and all
that the curves do not explain, whose power falls with frequency. Each of these laws has a scale, and one of a
list of shapes. They are chosen by the evidence, in MacKay's rounds (Bayesian interpolation, 1992).
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ..._base import linalg
from ..operators.base import Samples
from ..scan import Scan
from .curves import Either, namespace
from .regions import MOST_DEGREE, terms

Variances = Float[Either, " entries"]
Shapes = Float[Either, "shapes entries"]

# The coefficients of a Gaussian random field fall as rateᵈ/√d!. A rate of 1 is a third of a cycle across.
_RATES = 2.0 ** np.arange(-6, 1.6, 0.5)
_FIRST_RATE = 1.0
# The remainder's power is 1 + (knee/|k|)^slope. That of an edge has a slope of 3, and smooth things more.
_KNEES, _SLOPES = 2.0 ** np.arange(-4, 4.1, 0.5), (3.0, 6.0, 12.0)  # knees in units of the highest frequency
_PROBES = 64  # random signs, which estimate how far the fit follows each sample. Any fixed draw serves
_STEPS = 4  # of a scale, to each doubling. The choice then stands still, as its derivative says
_ROUNDINGS = 10  # of a column's own power, below which Cholesky's factor cannot tell it from the others


class Data(NamedTuple):
    """A column of samples for each image. Those of a real image are their real parts, then the imaginary."""

    samples: Inexact[Either, "rows images"]
    trust: Float[Either, " rows"]  # 0 drops a row
    radii: Float[Either, " rows"]  # of the frequencies, over the highest. None is 0

    @classmethod
    def of(cls, scan: Scan) -> "Data":
        """Channels that have maps are one image. Others each get the least weight that any has."""
        xp, pattern, samples = namespace(scan.samples), scan.pattern, scan.samples.T
        radii = xp.sqrt(1 + (pattern.frequencies**2).sum(axis=1))
        trust = pattern.trust.min(axis=0)
        if scan.scanner.combines:
            trust = xp.broadcast_to(pattern.trust, scan.samples.shape).ravel()
            samples, radii = scan.samples.reshape(-1, 1), xp.tile(radii, len(scan.samples))
        if scan.scanner.real:
            samples, trust, radii = (
                xp.concatenate([samples.real, samples.imag]),
                *(xp.tile(a, 2) for a in (trust, radii)),
            )
        return cls(samples, trust, radii / radii.max())

    def within(self, kept: Bool[Either, " n"]) -> "Data":
        """With only these of the frequencies."""
        return self._replace(trust=self.trust * namespace(kept).tile(kept, len(self.trust) // len(kept)))

    def as_scanned(self, table: Inexact[Either, "rows images"], like: Samples) -> Samples:
        """The way back."""
        half = len(table) // 2
        return (table if self.parts == 2 else table[:half] + 1j * table[half:]).T.reshape(like.shape)

    def like_samples(self, table: Inexact[Either, "n columns"]) -> Any:
        """Complex columns, with their parts apart if the samples' are."""
        return table if self.parts == 2 else namespace(table).concatenate([table.real, table.imag])

    @property
    def parts(self) -> int:
        """The real numbers in each entry."""
        return 1 + (self.samples.dtype.kind == "c")


class Laws(NamedTuple):
    """What is expected of the coefficients and of the remainder, for an image of rms 1."""

    regions: tuple[Float[Either, " degrees"], ...]  # the variance of a term of each degree
    remainder: Float[Either, " rows"]  # that of a sample of trust 1

    def prior(self, degrees: Sequence[int]) -> Variances:
        """Of each column."""
        each = [law[terms(degree).sum(axis=0)] for law, degree in zip(self.regions, degrees, strict=True)]
        return namespace(self.remainder).concatenate(each)


class Fit(NamedTuple):
    """The posterior."""

    coefficients: Inexact[Either, "columns images"]
    residual: Inexact[Either, "rows images"]
    root: Inexact[Either, "columns columns"]  # their covariance is root · rootᴴ
    weights: Float[Either, " rows"]  # one over the remainder's variance
    ridge: Float[Either, " columns"]  # one over the prior's


def first_law(like: Any) -> Float[Either, " degrees"]:
    """For a region of which nothing is known yet."""
    return namespace(like).asarray(_falling(np.array([_FIRST_RATE]))[0], np.finfo(like.dtype).dtype)


def fit(data: Data, columns: Inexact[Either, "rows columns"], laws: Laws, degrees: Sequence[int]) -> Fit:
    """By the normal equations, whose matrix is scaled to a diagonal of 1."""
    xp, weights = namespace(columns), data.trust / laws.remainder
    gram, unit = gram_of(xp.sqrt(weights)[:, None] * columns), float(np.finfo(weights.dtype).eps)
    own = xp.diagonal(gram).real
    # Rounding asks for a ridge too. It has the prior's shape, or it would favour the weak, high degrees.
    prior = xp.maximum(laws.prior(degrees), unit**2)
    ridge = xp.maximum(1, _ROUNDINGS * unit * (own * prior).max()) / prior
    scale = 1 / xp.sqrt(own + ridge)
    root = scale[:, None] * inverse_root(scale[:, None] * (gram + xp.diag(ridge)) * scale[None])
    coefficients = root @ adjoint(root, adjoint(columns, weights[:, None] * data.samples))
    # Rounding in the matrix costs twice the digits that it need. One step of refinement wins them back.
    residual = weights[:, None] * (data.samples - columns @ coefficients)
    coefficients += root @ adjoint(root, adjoint(columns, residual) - ridge[:, None] * coefficients)
    return Fit(coefficients, data.samples - columns @ coefficients, root, weights, ridge)


def adjoint(matrix: Any, columns: Any) -> Any:
    """matrixᴴ · columns, with no copy of the matrix."""
    return (columns.conj().T @ matrix).conj().T


def gram_of(table: Any) -> Any:
    """tableᴴ · table. Its real part is symmetric and its imaginary part skew, so one product gives both."""
    if table.dtype.kind != "c":
        return table.T @ table
    xp, real, imaginary = namespace(table), table.real, table.imag
    both = xp.concatenate([real, imaginary]).T @ xp.concatenate([real + imaginary, imaginary - real])
    return (both + both.T) / 2 + 1j * (both - both.T) / 2


def inverse_root(matrix: Any) -> Any:
    """The upper triangular W with W Wᴴ = matrix⁻¹."""
    if not isinstance(matrix, np.ndarray):
        return linalg.inverse_root(matrix)
    import scipy.linalg

    upper = scipy.linalg.cholesky(matrix, check_finite=False)
    return scipy.linalg.get_lapack_funcs(["trtri"], [upper])[0](upper)[0]


def determined(found: Fit) -> Float[Either, " columns"]:
    """For each coefficient, from 0 if the prior alone sets it to 1 if the samples do."""
    return namespace(found.root).maximum(1 - found.ridge * power(found.root).sum(axis=1), 0)


def remainder_law(data: Data, columns: Any, found: Fit) -> Float[Either, " rows"]:
    """A sample tells of the remainder as far as the fit has not followed it."""
    xp, unit = namespace(columns), float(np.finfo(data.trust.dtype).eps)
    probes = np.random.default_rng(0).choice([-1, 1], (len(found.root), _PROBES)).astype(found.root.dtype)
    leverage = found.weights * power(columns @ (found.root @ probes)).mean(axis=1)
    spare = (data.trust > 0) * xp.maximum(1 - leverage, 0)
    knees = _KNEES.astype(spare.dtype)[:, None] / data.radii[None]
    shapes = xp.concatenate([1 + xp.minimum(knees, unit ** (-1 / slope)) ** slope for slope in _SLOPES])
    shapes = xp.concatenate([xp.ones_like(shapes[:1]), shapes])
    law = likeliest(shapes, data.trust * power(found.residual).mean(axis=1), spare)
    return xp.maximum(law, least_remainder(data))


def least_remainder(data: Data) -> float:
    """The variance that rounding leaves in any case."""
    return float(np.finfo(data.trust.dtype).eps) / len(data.trust)


def region_laws(found: Fit, degrees: Sequence[int]) -> tuple[Variances, ...]:
    """One for each region."""
    xp, powers, counts, laws = (
        namespace(found.root),
        power(found.coefficients).mean(axis=1),
        determined(found),
        [],
    )
    shapes = xp.asarray(np.maximum(_falling(_RATES), np.finfo(counts.dtype).eps ** 2), counts.dtype)
    for degree, own in zip(degrees, spans(degrees), strict=True):
        of_degree = (np.arange(MOST_DEGREE + 1)[:, None] == terms(degree).sum(axis=0)).astype(counts.dtype)
        laws.append(likeliest(shapes, of_degree @ powers[own], of_degree @ counts[own]))
    return tuple(laws)


def likeliest(shapes: Shapes, powers: Variances, counts: Variances) -> Variances:
    """The multiple v of one of the shapes that minimises Σ counts·log v + powers/v."""
    xp, tiny = namespace(powers), float(np.finfo(powers.dtype).eps) ** 3
    total = counts.sum() + tiny**0.5
    scales = (1 / shapes) @ powers / total + tiny
    best = (total * xp.log(scales) + xp.log(shapes) @ counts).argmin()
    return xp.exp2(xp.round(_STEPS * xp.log2(scales[best])) / _STEPS) * shapes[best]


def spans(degrees: Sequence[int]) -> list[slice]:
    """The columns of each region."""
    ends = np.cumsum([0, *(terms(degree).shape[1] for degree in degrees)]).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def power(z: Any) -> Any:
    """|z|²."""
    return (z * z.conj()).real


def _falling(rates: Float[np.ndarray, " shapes"]) -> Float[np.ndarray, "shapes degrees"]:
    degrees = np.arange(MOST_DEGREE + 1)
    return rates[:, None] ** (2 * degrees) / np.array([float(math.factorial(d)) for d in degrees])
