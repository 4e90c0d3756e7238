"""Move curves, and keep them free of loops, apart, and within the field of view. In NumPy."""

import numpy as np

from .curves import Curve, Points, crossings, evened, harmonics_of, is_outside, orders, trace, velocity

_SHARES = 1.0, 0.25  # of a step, that are tried
_GAP = 0.05  # cells, that are left between two curves, and to the border
_NUDGES = 20  # A curve's few harmonics follow only a part of each
_OVERLAP = 0.25  # the share of a curve's points beyond which it does not merely touch another


def stepped(curves: list[Curve], changes: list[Curve], cell: float) -> list[Curve]:
    """Curves that overlap widely still cross afterwards."""
    curves = [_without_loops(curve, change, cell) for curve, change in zip(curves, changes, strict=True)]
    for first, second in np.argwhere(np.triu(crossings(curves), 1)) if curves else ():
        pair = curves[first], curves[second]
        for _ in range(_NUDGES):
            pair = _retreated(*pair, cell), _retreated(*pair[::-1], cell)
            if not (crossings(pair).any() or any(map(is_outside, pair))):
                curves[first], curves[second] = pair
                break
    return curves


def along_normal(curve: Curve, change: Curve) -> float:
    """The furthest that a change moves a curve."""
    along = trace(velocity(curve))
    return float(abs((trace(change).conj() * along).imag / abs(along)).max())


def _without_loops(curve: Curve, change: Curve, cell: float) -> Curve:
    """At a corner a curve would tie one. It then goes less far, or only spreads its points evenly again."""
    tries = [_moved(curve, share * change) for share in _SHARES]
    tries.append(_like(curve, evened(trace(curve), 4 * len(curve))))
    within = (_within_the_border(new, cell) for new in tries)
    return next((new for new in within if not (is_outside(new) or crossings([new]).any())), curve)


def _moved(curve: Curve, change: Curve) -> Curve:
    """To first order their sum. But the points slide along the curve, and not off it along its tangent."""
    slides = (trace(change) / trace(velocity(curve))).real
    waves = np.exp(2j * np.pi * np.outer(np.arange(len(slides)) / len(slides) + slides, orders(curve)))
    z, along = waves @ curve, waves @ velocity(curve)
    return _like(curve, z + 1j * along * (waves @ change / along).imag)


def _within_the_border(curve: Curve, cell: float) -> Curve:
    limit = 0.5 - _GAP * cell
    for _ in range(_NUDGES):
        if not is_outside(curve):
            break
        z = trace(curve)
        curve = _like(curve, np.clip(z.real, -limit, limit) + 1j * np.clip(z.imag, -limit, limit))
    return curve


def _retreated(curve: Curve, other: Curve, cell: float) -> Curve:
    """With its points that are on the wrong side of the other half of the way back. It comes the rest."""
    z, others = trace(curve), trace(other)
    nearest = abs(z[:, None] - others[None]).argmin(axis=1)
    normals = np.exp(1j * np.angle(1j * trace(velocity(other))))[nearest]
    heights = ((z - others[nearest]) * normals.conj()).real
    side = np.sign(np.median(heights))
    if np.mean(side * heights < 0) > _OVERLAP:
        return curve
    return _like(curve, z + side * normals * np.maximum(_GAP * cell - side * heights, 0) / 2)


def _like(curve: Curve, points: Points) -> Curve:
    return harmonics_of(points, len(curve) // 2)
