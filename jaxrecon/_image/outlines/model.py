"""Curves with their regions, and the Gauss-Newton step that moves them. In NumPy.

A change δz of a curve changes the samples by ∮ g·exp(-2πi k·z)·(δz × dz), where g is the region's function.
The polynomials are projected out of the step (Golub and Pereyra's variable projection). The samples show
only what lies along the normal; along the curve, the prior slides the points to where few harmonics do.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from . import moving
from .curves import Curve, area, orders, trace, velocity
from .fit import (
    Data,
    Fit,
    Laws,
    adjoint,
    determined,
    first_law,
    fit,
    inverse_root,
    likeliest,
    power,
    region_laws,
    remainder_law,
    spans,
)
from .regions import Box, Region, chebyshev, interpolation, terms

_FALLS = np.arange(0.1, 0.91, 0.05)  # of a harmonic's size, from one to the next. Corners make it slow
_FIRST_FALL, _FIRST_BEND = 0.7, 0.1  # and the second harmonic's size over the radius
_FIRST_DEGREE, _SPARE_DEGREES = 4, 2  # the latter beyond the last that the samples have a say in
_SAY = 0.05  # coefficients of one degree that they determine
_STRIDE = 0.5  # cells: the size of a step that is likely, and the most that a curve moves along its normal
_ROUNDINGS = 100  # of a matrix's diagonal, which its entries are uncertain by


@dataclasses.dataclass(frozen=True)
class Problem:
    """All that stays as it is while the curves move."""

    data: Data
    frequencies: Float[np.ndarray, "n 2"]
    maps: Complex[np.ndarray, "channels n0 n1"] | None

    @property
    def reach(self) -> Float[np.ndarray, " 2"]:
        """The highest frequency along each axis."""
        return abs(self.frequencies).max(axis=0)

    @property
    def cell(self) -> float:
        """The side of the pixels that the band just resolves."""
        return 1 / (2 * self.reach.max())

    @functools.cached_property
    def _backgrounds(self) -> dict[int, np.ndarray]:
        return {}

    def columns(self, curve: Curve | None, degree: int) -> Inexact[np.ndarray, "rows terms"]:
        """Of the region within a curve, or else of the background."""
        if curve is None and degree in self._backgrounds:
            return self._backgrounds[degree]
        nodes = box_of(curve).nodes(self.reach, degree)
        region = Region.background(nodes, self.frequencies) if curve is None else Region.within(curve, nodes)
        columns = self.data.like_samples(region.transforms(self.frequencies, degree, self.maps))
        return self._backgrounds.setdefault(degree, columns) if curve is None else columns


def box_of(curve: Curve | None) -> Box:
    """None stands for the background."""
    return Box.whole(np.zeros(())) if curve is None else Box.around(curve)


class Part(NamedTuple):
    """A region, or with no curve the background; and what is expected of it."""

    curve: Any
    bends: Any  # the variance of each harmonic, infinite for those of an ellipse
    law: Float[np.ndarray, " degrees"]
    degree: int

    @classmethod
    def new(cls, curve: Curve | None) -> "Part":
        """Of which nothing else is known yet."""
        law = np.asarray(first_law(np.zeros(())))
        if curve is None:
            return cls(None, None, law, _FIRST_DEGREE)
        beyond = abs(orders(curve)) - 2
        bends = _FIRST_BEND**2 * abs(area(curve)) / np.pi * _FIRST_FALL ** (2 * beyond)
        return cls(curve, np.where(beyond < 0, np.inf, bends), law, _FIRST_DEGREE)


class Model:
    """Some parts, of which the background is the first, fitted to the samples."""

    def __init__(self, problem: Problem, parts: Sequence[Part], remainder: Float[np.ndarray, " rows"]):
        self.problem, self.parts, self.remainder = problem, list(parts), remainder
        self.degrees = [part.degree for part in parts]
        self.columns = np.hstack([problem.columns(part.curve, part.degree) for part in parts])
        laws = Laws(tuple(part.law for part in parts), remainder)
        self.fit: Any = fit(problem.data, self.columns, laws, self.degrees)

    @property
    def curves(self) -> list[Curve]:
        """Of all but the background."""
        return [part.curve for part in self.parts[1:]]

    @functools.cached_property
    def next_remainder(self) -> Float[np.ndarray, " rows"]:
        """The variances that this fit shows."""
        return np.asarray(remainder_law(self.problem.data, self.columns, self.fit))

    def keeping(self, kept: Bool[np.ndarray, " curves"]) -> "Model":
        """Fitted again, with some of the curves."""
        parts = [part for part, keep in zip(self.parts, [True, *kept], strict=True) if keep]
        return self if np.all(kept) else Model(self.problem, parts, self.remainder)

    def stepped(self) -> tuple["Model", "Step"]:
        """With the curves moved, and with the laws that this fit shows."""
        step, counts = _gauss_newton(self), determined(self.fit)
        curves = moving.stepped(self.curves, step.changes, self.problem.cell)
        bends = step.bends
        degrees = [
            self._degree(part, counts[own]) for part, own in zip(self.parts, spans(self.degrees), strict=True)
        ]
        parts = map(Part, [None, *curves], [None, *bends], region_laws(self.fit, self.degrees), degrees)
        return Model(self.problem, list(parts), self.next_remainder), step

    def _degree(self, part: Part, counts: Float[np.ndarray, " terms"]) -> int:
        """Terms that the prior holds at 0 would only take time."""
        said = np.flatnonzero(np.bincount(terms(part.degree).sum(axis=0), counts) > _SAY)
        return int(min(said.max(initial=0) + _SPARE_DEGREES, box_of(part.curve).degree(self.problem.reach)))

    def gains(self) -> Float[np.ndarray, " curves"]:
        """By how much the log likelihood would fall without each curve's region."""
        found, gains = self.fit, []
        for own in spans(self.degrees)[1:]:
            triangle = np.asarray(np.linalg.qr(found.root[own].conj().T, mode="r"))
            gains.append(power(np.linalg.solve(triangle.conj().T, found.coefficients[own])).sum())
        return np.array(gains) * self.problem.data.parts / 2


class Step(NamedTuple):
    """For each curve."""

    changes: list[Curve]
    bends: list[Float[np.ndarray, " harmonics"]]  # the variances that the whole step would show
    moves: Float[np.ndarray, " curves"]  # the largest along the normal, in cells
    numbers: Float[np.ndarray, " curves"]  # the real ones that the samples determine, in the region too


def _gauss_newton(model: Model) -> Step:
    """Its unknowns are the real parts of a curve's harmonics, then the imaginary ones, curve after curve."""
    problem, parts, found = model.problem, model.parts[1:], model.fit
    if not parts:
        return Step([], [], np.zeros(0), np.zeros(0))
    matrix, downhill = _normal_equations(model)
    pull = np.concatenate([np.tile(2 / part.bends, 2) for part in parts])
    damping = (_STRIDE * problem.cell) ** -2 + _ROUNDINGS * np.finfo(float).eps * np.diag(matrix).max()
    root = inverse_root(matrix + np.diag(pull + damping))
    now = np.concatenate([[part.curve.real, part.curve.imag] for part in parts], axis=None)
    change, counts = root @ (root.T @ (downhill - pull * now)), 1 - (pull + damping) * power(root).sum(axis=1)

    ends = np.cumsum([2 * len(part.curve) for part in parts])[:-1]
    changes = [[1, 1j] @ own.reshape(2, -1) for own in np.split(change, ends)]
    moves = (
        np.array([moving.along_normal(part.curve, own) for part, own in zip(parts, changes, strict=True)])
        / problem.cell
    )
    counts = [np.maximum(own, 0).reshape(2, -1).mean(axis=0) for own in np.split(counts, ends)]
    shading = determined(found) * problem.data.parts * found.coefficients.shape[1]
    numbers = [
        2 * own.sum() + shading[span].sum()
        for own, span in zip(counts, spans(model.degrees)[1:], strict=True)
    ]
    bends = [_bends(p.curve + own, c) for p, own, c in zip(parts, changes, counts, strict=True)]
    changes = [own * _STRIDE / max(move, _STRIDE) for own, move in zip(changes, moves, strict=True)]
    return Step(changes, bends, moves, np.array(numbers))


def _normal_equations(model: Model) -> tuple[Float[np.ndarray, "u u"], Float[np.ndarray, " u"]]:
    """The curvature of minus the log likelihood, and its slope downhill."""
    found: Fit = model.fit
    scale, own_columns = np.sqrt(found.weights)[:, None], spans(model.degrees)[1:]
    each = [
        _jacobians(model.problem, part, found.coefficients[own])
        for part, own in zip(model.parts[1:], own_columns, strict=True)
    ]
    matrix = downhill = 0
    for image, residual in enumerate((scale * found.residual).T):
        jacobian = scale * np.hstack([jacobians[image] for jacobians in each])
        absorbed = found.root @ adjoint(found.root, adjoint(model.columns, scale * jacobian))
        # As a sum of squares, which rounding cannot make negative, and not as a difference of two.
        left = np.vstack(
            [jacobian - scale * (model.columns @ absorbed), np.sqrt(found.ridge)[:, None] * absorbed]
        )
        matrix += _real_gram(left)
        downhill += (residual.conj() @ jacobian).real
    return model.problem.data.parts * np.asarray(matrix), model.problem.data.parts * np.asarray(downhill)


def _real_gram(table: np.ndarray) -> np.ndarray:
    parts = np.vstack([np.real(table), np.imag(table)]) if np.iscomplexobj(table) else table
    return parts.T @ parts


def _jacobians(problem: Problem, part: Part, coefficients: Any) -> list[Inexact[np.ndarray, "rows u"]]:
    """For each image."""
    curve, k = part.curve, problem.frequencies
    turns = np.linalg.norm(k, axis=1).max() * abs(trace(velocity(curve))).max()
    count = math.ceil(turns) + len(curve) + 2 * part.degree
    z, along = trace(curve, count), trace(velocity(curve), count)
    swept = np.exp(-2j * np.pi * np.outer(np.arange(count) / count, orders(curve))) * along[:, None] / count
    swept = np.hstack([swept.imag, -swept.real])
    down, across = (
        chebyshev(u, part.degree)[:, n]
        for u, n in zip(Box.around(curve).inside(z), terms(part.degree), strict=True)
    )
    jumps, waves = ((down * across) @ coefficients).T, np.exp(-2j * np.pi * (k @ [z.real, z.imag]))
    if problem.maps is None:
        return [problem.data.like_samples(waves @ (jump[:, None] * swept)) for jump in jumps]
    rows, columns = (
        interpolation(x, n) for x, n in zip((z.real, z.imag), problem.maps.shape[1:], strict=True)
    )
    seen = ((rows @ problem.maps) * columns).sum(axis=-1) * jumps
    return [problem.data.like_samples(np.vstack([waves @ (jump[:, None] * swept) for jump in seen]))]


def _bends(curve: Curve, counts: Float[np.ndarray, " harmonics"]) -> Float[np.ndarray, " harmonics"]:
    beyond = abs(orders(curve)) - 2
    bent, bends = beyond >= 0, np.full(len(curve), np.inf)
    bends[bent] = likeliest(_FALLS[:, None] ** (2 * beyond[bent]), power(curve[bent]), counts[bent])
    return bends
