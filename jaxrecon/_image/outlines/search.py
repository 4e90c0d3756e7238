"""Find an image's curves: soft first, and then sharp. In NumPy.

A soft image of all that is not yet explained offers curves. They are fitted together with the earlier ones,
and those go that the evidence does not pay for. That is repeated, since a faint region shows only once the
strong ones are out of the way. Last, the curves must beat the soft image at predicting unseen samples.
"""

import dataclasses
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..operators.base import Samples
from ..pattern import RIM
from ..scan import Scan
from .curves import Curve, along, area, crossings, is_astray, trace
from .fit import Data
from .given import MOST_CURVES
from .model import Model, Part, Problem
from .regions import maps_of
from .segments import Picture, first_curves, inside, is_tiny, smoothed

_PASSES, _LEAST_STEPS, _MOST_STEPS = 3, 5, 25
_FIRST_MISFIT = 0.03  # of the image's rms, which curves leave that are a fraction of a cell off
_SETTLED = 0.9  # of the remainder's lowest level so far. Two steps that stay above it end the fit
_STILL = 1e-4  # cells. So does a step that moves no curve further
_FAINTEST = 1e-3  # of the image's rms per cell: a slope from which a curve is offered
_PRICE = 15.0  # the log likelihood that a curve must gain: more than noise does, at the best of all places
_PRICE_PER_NUMBER = 10.0  # and for each that is fitted. Noise pays a half, and a blob of texture about 5
_SAME, _NEAR = 0.8, 0.3  # the share of their union that two regions have: if they are one, and for a guess
_GAIN = 0.25  # of the soft image's squared error, that a curve must take away. Less may be chance
_REFITS = 2  # steps, after which the curves have forgotten the samples that are held out


class Soft(NamedTuple):
    """What the soft image of a remainder shows."""

    slopes: Picture  # the size of its gradient, less that of its shading
    missed: Picture  # the local power of its misfit in the outer fifth of the band


class _Found(NamedTuple):
    curves: list[Curve]
    astray: list[bool]  # it serves the others, but is itself clearly worse than the soft image


class Search:
    """`soft(explained, kept)` makes the soft image of the kept samples, less what is explained of them."""

    def __init__(self, scan: Scan, soft: Callable[[Samples, Bool[np.ndarray, " n"]], Soft]):
        self._scan, self._soft, pattern = scan, soft, scan.pattern
        self._problem = Problem(Data.of(scan), np.asarray(pattern.frequencies), maps_of(scan))
        self._x = [pattern.grid.centres(axis) for axis in range(2)]
        self._all, self._inner = np.ones(len(pattern.frequencies), bool), np.asarray(pattern.depth <= RIM)

    def curves(self, guesses: list[Curve] | None) -> tuple[list[Curve], bool]:
        """The largest first, or one for each guess; and whether each lies on an edge."""
        found, astray = self._found([smoothed(trace(guess), self._problem.cell) for guess in guesses or []])
        if guesses is None:
            return sorted(found, key=area, reverse=True), not any(astray)
        matches = self._matches(guesses, found, _NEAR)
        curves = [found[matches[i]] if i in matches else guess for i, guess in enumerate(guesses)]
        return curves, sum(not astray[match] for match in matches.values()) == len(guesses)

    def _found(self, guesses: list[Curve]) -> _Found:
        problem, tried, model = self._problem, [], None
        for _ in range(_PASSES):
            slopes = self._soft(self._explained(model), self._all).slopes
            offers, old = (
                first_curves(slopes, self._x, problem.cell, _FAINTEST),
                [] if model is None else model.curves,
            )
            if model is None:  # a guess is a start only where the soft image has none
                offers = _without(guesses, self._matches(guesses, offers, _NEAR)) + offers
            else:  # a misfit along a curve draws others beside it
                offers = [
                    new
                    for new in _without(offers, self._matches(offers, tried, _SAME))
                    if not _crosses(new, old)
                ]
            offers = offers[: MOST_CURVES - len(old)]
            if not offers:
                break
            first = np.full(len(problem.data.trust), _FIRST_MISFIT**2 / len(problem.data.trust))
            parts, remainder = ([Part.new(None)], first) if model is None else (model.parts, model.remainder)
            model = _settled(Model(problem, [*parts, *map(Part.new, offers)], remainder))
            tried += offers
            if len(model.curves) <= len(old):
                break
        return _Found([], []) if model is None else self._borne_out(model)

    def _borne_out(self, model: Model) -> _Found:
        """The curves with which the outer fifth of the band is best predicted from the rest of it.

        An edge that is blurred, or only roughly a curve, pays for itself too. But it predicts less well than
        the soft image does. The set is tried without such curves, until none is left. A few of them may stay,
        if the others fit far worse without them.
        """
        soft = self._soft(self._explained(None), self._inner).missed
        mark = soft - _GAIN * np.maximum(soft - np.median(soft), 0)  # the median is the noise's
        best, least = _Found([], []), soft.sum()
        while model.curves:
            sharp = self._soft(self._explained(self._blind(model)), self._inner).missed
            ahead = np.array([along(sharp < mark, curve) > 0.5 for curve in model.curves])
            if sharp.sum() < least and ahead.mean() >= 0.5:
                best = _Found(model.curves, [is_astray(curve, sharp, soft) for curve in model.curves])
                least = sharp.sum()
            if ahead.all():
                break
            model = _settled(model.keeping(ahead))
        return best

    def _blind(self, model: Model) -> Model:
        """Fitted again, without the outer fifth."""
        inner = dataclasses.replace(self._problem, data=self._problem.data.within(self._inner))
        model = Model(inner, model.parts, model.remainder)
        for _ in range(_REFITS):
            model = model.stepped()[0]
        return model

    def _explained(self, model: Model | None) -> Samples:
        if model is None:
            return np.zeros_like(self._scan.samples)  # pyright: ignore[reportReturnType]
        return self._problem.data.as_scanned(model.columns @ model.fit.coefficients, self._scan.samples)

    def _matches(self, curves: Sequence[Curve], others: Sequence[Curve], least: float) -> dict[int, int]:
        """From the number of a curve to that of the other whose region is most nearly its own, if any is."""
        from scipy.optimize import linear_sum_assignment

        first, second = ([inside(curve, self._x) for curve in some] for some in (curves, others))
        shared = np.array([[(a & b).sum() / max((a | b).sum(), 1) for b in second] for a in first])
        shared = (shared * (shared > least)).reshape(len(first), len(second))
        pairs = zip(*linear_sum_assignment(shared, maximize=True), strict=True)
        return {int(own): int(other) for own, other in pairs if shared[own, other]}


def _without(curves: Sequence[Curve], numbers: Container[int]) -> list[Curve]:
    return [curve for number, curve in enumerate(curves) if number not in numbers]


def _crosses(curve: Curve, others: Sequence[Curve]) -> bool:
    return any(crossings([curve, other])[0, 1] for other in others)


def _settled(model: Model) -> Model:
    """With the curves moved until they rest, and without those that do not pay, or that cross."""
    lowest, idle, count = np.inf, 0, 0
    while model.curves:
        model, step = model.stepped()
        level, count = np.exp(np.log(model.remainder).mean()), count + 1
        lowest, idle = min(lowest, level), 0 if level < _SETTLED * lowest else idle + 1
        done = (idle >= 2 and count >= _LEAST_STEPS) or step.moves.max() < _STILL or count >= _MOST_STEPS
        surplus = model.gains() - _PRICE - _PRICE_PER_NUMBER * step.numbers
        kept = np.array([not is_tiny(curve, model.problem.cell) for curve in model.curves])
        if count > 1:  # two curves along one edge each seem needless, so the better half of such waits
            kept[np.argsort(surplus)[: (np.count_nonzero(surplus < 0) + 1) // 2]] = False
        if done:
            kept = _apart(model.curves, kept, surplus)
            if kept.all():
                break
            lowest, count = np.inf, 0  # the others need steps to make up for them
        model = model.keeping(kept)
    return model


def _apart(
    curves: list[Curve], kept: Bool[np.ndarray, " curves"], surplus: Float[np.ndarray, " curves"]
) -> Bool[np.ndarray, " curves"]:
    """Of two curves that cross, the one that pays less goes."""
    kept = kept.copy()
    for pair in np.argwhere(crossings(curves)):
        if kept[pair].all():
            kept[min(pair, key=surplus.__getitem__)] = False
    return kept
