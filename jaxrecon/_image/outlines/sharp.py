"""The image whose curves are given. It is differentiable in the samples and in the curves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Inexact

from ..._base.numerics import power
from ..._base.status import Status, flag
from ..choice import USUAL, outer_trial
from ..method import ImageMethod, Picture
from ..noise import fine_detail
from ..operators.base import Images, Samples
from ..pattern import RIM
from ..scan import Scan
from .curves import is_astray, trace
from .fit import Data, Fit, Laws, adjoint, first_law, fit, least_remainder, region_laws, remainder_law, spans
from .given import GivenEdges, Sizes
from .means import background_means, region_means
from .regions import Box, Region, chebyshev, maps_of, terms

Curves = Complex[Array, "curves harmonics"]
Columns = Inexact[Array, "rows columns"]
Coefficients = Inexact[Array, "columns images"]

_ROUNDS = 5  # of choosing the laws. More change the values by less than their error
_STRAIN = 0.1  # of a squared jump. Shading leaves a thousandth, and a curve that is off about all of it
_FAINT = 0.01  # of the image's rms: a jump that is of no account


class Sharp(NamedTuple):
    """The regions and the background together."""

    images: Images
    samples: Samples
    blind: Samples  # those of a fit that has not seen the outer fifth of the band
    strained: Bool[Array, ""]


def sharp_picture(scan: Scan, method: ImageMethod, edges: GivenEdges) -> Picture:
    """The regions, and `method`'s image of what they leave."""
    curves = jnp.asarray(edges.curves)
    sharp = _sharp_part(scan, curves, edges.sizes)
    rest = scan.without(sharp.samples)
    soft, seen = method.picture(rest), 1 if scan.scanner.blind is None else 1 - scan.scanner.blind
    astray = _any_astray(*jax.lax.stop_gradient((scan, sharp.blind, curves)))
    astray |= sharp.strained & ~jnp.asarray(edges.found)
    return Picture(
        seen * sharp.images + rest.size * soft.images,
        chosen=soft.chosen,
        noise=None if soft.noise is None else soft.noise * jax.lax.stop_gradient(scan.size),
        status=soft.status | flag(Status.BAD_EDGES, edges.bad) | flag(Status.EDGE_NOT_FOUND, astray),
        misfit=rest.size * rest.misfit(soft.images),
    )


def _any_astray(scan: Scan, blind: Samples, curves: Curves) -> Bool[Array, ""]:
    """By the outer fifth. The misfit would not show it, since polynomials make up for much of it."""

    def missed(explained: Samples) -> Array:
        rest = scan.without(explained)
        images, _ = outer_trial(rest, rest.on(scan.pattern.grid, scan.pattern.depth <= RIM), USUAL)
        return fine_detail(scan, rest.size * rest.misfit(images), RIM)[0]

    sharp, soft = jax.lax.map(missed, jnp.stack([blind, jnp.zeros_like(blind)]))
    return jax.vmap(is_astray, (0, None, None))(curves, sharp, soft).any()


def _sharp_part(scan: Scan, curves: Curves, sizes: Sizes) -> Sharp:
    data, degrees, grid = Data.of(scan), sizes.degrees, scan.pattern.grid
    columns = data.like_samples(_columns(scan, curves, sizes))
    fixed, table = jax.lax.stop_gradient((data, columns))
    found, blind = _fits(fixed, fixed.within(scan.pattern.depth <= RIM), table, degrees)
    coefficients = _with_derivatives(found, data, columns)

    background, *regions = (coefficients[own] for own in spans(degrees))
    tables = jnp.stack([_table(own, max(degrees[1:])) for own in regions])
    means = jax.lax.map(lambda pair: region_means(pair[0], pair[1], grid), (curves, tables)).sum(axis=0)
    means += background_means(_table(background, degrees[0]), grid)
    strained = jax.vmap(_is_strained, (0, 0, None))(
        *jax.lax.stop_gradient((curves, tables, scan.pattern.cells / 2))
    )
    samples, unseen = (data.as_scanned(columns @ c, scan.samples) for c in (coefficients, blind.coefficients))
    return Sharp(means, samples, unseen, strained.any())


def _is_strained(curve: Array, table: Inexact[Array, "images a b"], reach: Array) -> Bool[Array, ""]:
    """Whether much of the jump comes from the upper half of the degrees. Those mimic an edge beside it."""
    box, orders = Box.around(curve), jnp.arange(table.shape[-1])
    down, across = (chebyshev(u, len(orders) - 1) for u in box.inside(trace(curve)))
    upper = 2 * (orders[:, None] + orders[None]) > box.degree(reach)
    tail, whole = (
        power(jnp.einsum("pa,cab,pb->cp", down, t, across)).mean() for t in (table * upper[None], table)
    )
    return tail > _STRAIN * (whole + _FAINT**2)


def _columns(scan: Scan, curves: Curves, sizes: Sizes) -> Columns:
    """The background's, and then each region's. Those beyond the degree that is worth fitting are 0."""
    pattern, (first, *degrees) = scan.pattern, sizes.degrees

    def of_region(region: Region, degree: int) -> Columns:
        wanted = terms(degree).sum(axis=0) <= region.box.degree(pattern.cells / 2)
        return region.transforms(pattern.frequencies, degree, maps_of(scan)) * wanted[None]

    within = jax.lax.map(lambda curve: of_region(Region.within(curve, sizes.regions), max(degrees)), curves)
    regions = [own[:, : terms(degree).shape[1]] for own, degree in zip(within, degrees, strict=True)]
    return jnp.concatenate([of_region(Region.background(sizes.background, scan.samples), first), *regions], 1)


def _fits(data: Data, inner: Data, columns: Columns, degrees: Sequence[int]) -> tuple[Fit, Fit]:
    """To all samples and to the inner ones, under the laws that all of them choose."""

    def next_round(number: Array, laws: Laws) -> Laws:
        """The first fit takes the samples for exact, and so shows only how far they are not."""
        found = fit(data, columns, laws, degrees)
        pairs = zip(region_laws(found, degrees), laws.regions, strict=True)
        return Laws(
            tuple(jnp.where(number > 0, *pair) for pair in pairs), remainder_law(data, columns, found)
        )

    first = Laws((first_law(columns),) * len(degrees), jnp.full_like(data.trust, least_remainder(data)))
    laws = jax.lax.fori_loop(0, _ROUNDS, next_round, first)
    both = jax.lax.map(
        lambda trust: fit(data._replace(trust=trust), columns, laws, degrees),
        jnp.stack([data.trust, inner.trust]),
    )
    return jax.tree.map(lambda pair: pair[0], both), jax.tree.map(lambda pair: pair[1], both)


def _with_derivatives(found: Fit, data: Data, columns: Columns) -> Coefficients:
    """They are those of the normal equations, with the laws held fixed."""

    def downhill(coefficients: Coefficients, samples: Any) -> Coefficients:
        residual = found.weights[:, None] * (samples - columns @ coefficients)
        return adjoint(columns, residual) - found.ridge[:, None] * coefficients

    return found.coefficients + jax.lax.custom_linear_solve(
        lambda change: -downhill(change, 0.0),
        downhill(found.coefficients, data.samples),
        lambda _, right: found.root @ adjoint(found.root, right),
        lambda _, right: (found.root @ adjoint(found.root, right.conj())).conj(),
    )


def _table(coefficients: Inexact[Array, "terms images"], degree: int) -> Inexact[Array, "images a b"]:
    table = jnp.zeros((coefficients.shape[1], degree + 1, degree + 1), coefficients.dtype)
    return table.at[:, *terms(degree)[:, : len(coefficients)]].add(coefficients.T)
