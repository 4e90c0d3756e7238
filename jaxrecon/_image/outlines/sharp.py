"""The sharp part of an image whose curves are given. It is differentiable in the samples and the curves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..._base.status import Status, flag
from ..method import ImageMethod, Picture
from ..noise import fine_detail
from ..operators.base import Images, Samples
from ..scan import Scan
from .curves import along
from .fit import Data, Laws, adjoint, first_law, fit, least_remainder, region_laws, remainder_law, spans
from .given import GivenEdges, Sizes
from .means import background_means, region_means
from .regions import Region, maps_of, terms

Curves = Complex[Array, "curves harmonics"]

_ROUNDS = 5  # of choosing the laws. More change the values by less than their error
_LEFT = 0.25  # of the fine detail along a curve. One that lies a quarter of a cell off leaves about so much
_USUAL = 3.0  # times the median, which noise and texture reach along a short curve
_FAINT = 1e-3  # of the strongest detail, under which a curve has no edge to miss


class Sharp(NamedTuple):
    """The regions and the background together."""

    images: Images
    samples: Samples


def sharp_picture(scan: Scan, method: ImageMethod, edges: GivenEdges) -> Picture:
    """The regions, and `method`'s image of what they leave."""
    curves = jnp.asarray(edges.curves)
    sharp = sharp_part(scan, curves, edges.sizes)
    rest = scan.without(sharp.samples)
    soft, seen = method.picture(rest), 1 if scan.scanner.blind is None else 1 - scan.scanner.blind
    misplaced = jax.vmap(along, (None, 0))(unexplained(scan, sharp.samples), curves) > 0
    status = flag(Status.BAD_EDGES, edges.bad) | flag(Status.EDGE_NOT_FOUND, misplaced.any())
    return Picture(
        seen * sharp.images + rest.size * soft.images,
        chosen=soft.chosen,
        noise=None if soft.noise is None else soft.noise * jax.lax.stop_gradient(scan.size),
        status=soft.status | status,
        misfit=rest.size * rest.misfit(soft.images),
    )


def unexplained(scan: Scan, explained: Samples) -> Float[Array, "n0 n1"]:
    """Above 0 where the regions leave much of the fine detail, beyond what they leave everywhere."""
    scan, explained = jax.lax.stop_gradient((scan, explained))
    given, left = (fine_detail(scan, samples)[0] for samples in (scan.samples, scan.samples - explained))
    return left - _USUAL * jnp.median(left) - _LEFT * (given + _FAINT * given.max())


def sharp_part(scan: Scan, curves: Curves, sizes: Sizes) -> Sharp:
    """The polynomials that fit the samples best."""
    pattern, data, degrees = scan.pattern, Data.of(scan), sizes.degrees
    highest = max(degrees[1:])

    def columns_of(region: Region, degree: int) -> Inexact[Array, "rows terms"]:
        wanted = terms(degree).sum(axis=0) <= region.box.degree(pattern.cells / 2)
        return region.transforms(pattern.frequencies, degree, maps_of(scan)) * wanted[None]

    within = jax.lax.map(lambda curve: columns_of(Region.within(curve, sizes.regions), highest), curves)
    columns = [columns_of(Region.background(sizes.background, scan.samples), degrees[0])]
    columns += [own[:, : terms(degree).shape[1]] for own, degree in zip(within, degrees[1:], strict=True)]
    columns = data.like_samples(jnp.concatenate(columns, axis=1))

    coefficients = _coefficients(data, columns, degrees)
    background, *regions = (coefficients[own] for own in spans(degrees))
    tables = jnp.stack([_table(own, highest) for own in regions])
    means = jax.lax.map(lambda pair: region_means(pair[0], pair[1], pattern.grid), (curves, tables)).sum(
        axis=0
    )
    means += background_means(_table(background, degrees[0]), pattern.grid)
    return Sharp(means, data.as_scanned(columns @ coefficients, scan.samples))


def _coefficients(data: Data, columns: Array, degrees: Sequence[int]) -> Inexact[Array, "columns images"]:
    """The laws are held fixed, and the derivatives are those of the normal equations."""
    fixed, table = jax.lax.stop_gradient((data, columns))

    def next_round(state: tuple[Laws, Any], number: Array) -> tuple[tuple[Laws, Any], None]:
        """The first fit takes the samples for exact, and so shows only how far they are not."""
        laws = state[0]
        found = fit(fixed, table, laws, degrees)
        regions = jax.tree.map(
            lambda new, old: jnp.where(number > 0, new, old), region_laws(found, degrees), laws.regions
        )
        return (Laws(regions, remainder_law(fixed, table, found)), found), None

    first = Laws((first_law(table),) * len(degrees), jnp.full_like(fixed.trust, least_remainder(fixed)))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: fit(fixed, table, first, degrees)))
    (_, found), _ = jax.lax.scan(next_round, (first, blank), jnp.arange(_ROUNDS + 1))

    def downhill(coefficients: Array, samples: Array | float) -> Array:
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
