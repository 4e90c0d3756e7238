"""The command's pictures."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..files._disk import replacing
from .outcome import label
from .setup import Source
from .terminal import plain

_SHOWN = 4
_GREY, _BLUE, _ORANGE, _GREEN = "#9aa0a6", "#0b62b5", "#d9730d", "#1a8a5a"


def _figure(rows: int, columns: int, width: float, height: float, shared: bool = True) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, sharex=shared, squeeze=False).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _save(figure: Any, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower())


def first_signals(array: Any) -> np.ndarray:
    """The rows of a batch that a picture has room for."""
    rows = array[:_SHOWN] if len(array.shape) > 1 else array[:]
    return rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])[:_SHOWN]


def signals(
    path: Path,
    source: Source,
    x: np.ndarray,
    values: np.ndarray | None,
    fourier: np.ndarray,
    edges: np.ndarray,
    batch: tuple[int, ...],
    bars: np.ndarray | None = None,
) -> None:
    """Results over the plain Fourier sum, with edges and error bars. Complex ones show their magnitude."""
    figure, axes = _figure(len(fourier), 1, 10, 1.6 + 2.2 * len(fourier))
    shown = np.nan_to_num(fourier if values is None else values)
    nearly_real = np.linalg.norm(np.imag(shown)) <= 0.1 * np.linalg.norm(np.real(shown))
    part = np.real if nearly_real else np.abs
    for row, (panel, index) in enumerate(zip(axes, np.ndindex(batch), strict=False)):
        panel.plot(
            x, part(fourier[row]), color=_BLUE if values is None else _GREY, lw=0.9, label="plain Fourier"
        )
        if values is not None:
            panel.plot(x, part(values[row]), color=_BLUE, lw=1.3, label="jaxrecon")
            if bars is not None:
                limits = (part(values[row]) + side * 2 * bars[row] for side in (-1, 1))
                panel.fill_between(x, *limits, color=_BLUE, alpha=0.25, lw=0, label="± 2 standard deviations")
        if np.isnan(fourier[row]).all():
            panel.set_title("failed")
        for edge in edges[row][edges[row] < source.domain[1]]:
            panel.axvline(edge, color=_ORANGE, lw=0.9, ls=":", label="edge")
        panel.set_ylabel(f"signal {label(index)}\n" * bool(batch) + ("Re f" if nearly_real else "|f|"))
    entries = {line.get_label(): line for panel in axes for line in (*panel.lines, *panel.collections)}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=4, frameon=False)
    axes[-1].set_xlabel("x")
    some = (
        f" (the first {len(fourier)} of {math.prod(batch)} signals)"
        if math.prod(batch) > len(fourier)
        else ""
    )
    figure.suptitle(plain(source.path.name) + some, parse_math=False)
    _save(figure, path)


def losses(path: Path, values: np.ndarray, name: str) -> None:
    """The lowest loss after each step."""
    figure, (panel,) = _figure(1, 1, 7, 4)
    panel.plot(values, color=_BLUE, marker=".")
    panel.set(xlabel="step", ylabel=name, yscale="log" if values.min() > 0 else "linear")
    _save(figure, path)


def comparison(
    path: Path,
    x: np.ndarray,
    truth: np.ndarray,
    curves: Mapping[str, np.ndarray],
    pictures: Mapping[str, np.ndarray],
) -> None:
    """The first and the last curve, the pointwise errors of all, and two images."""
    figure, (left, right, *below) = _figure(2, 2, 11, 8.4, shared=False)
    for panel, (name, picture) in zip(below, pictures.items(), strict=True):
        panel.imshow(picture, "gray", vmin=-0.1, vmax=1.8)
        panel.set_title(name)
        panel.set_axis_off()
    for index, ((name, values), color) in enumerate(
        zip(curves.items(), (_GREY, _ORANGE, _GREEN, _BLUE), strict=True)
    ):
        if index in (0, len(curves) - 1):
            left.plot(x, values, color=color, lw=1.1)
        right.semilogy(x, np.maximum(abs(values - truth), 1e-16), color=color, lw=0.9, label=name)
    left.set(xlabel="x", title="Reconstruction")
    right.set(xlabel="x", title="Pointwise error")
    figure.legend(loc="outside upper center", ncols=len(curves), frameon=False)
    _save(figure, path)


def images(
    path: Path,
    title: str,
    fourier: np.ndarray,
    ours: np.ndarray,
    edges: np.ndarray,
    sides: tuple[float, ...],
    upwards: bool,
) -> None:
    """The plain magnitude and ours, their difference and the edges. `upwards` is as in `Layout`.

    A volume gets a row for the middle plane across each axis.
    """
    normals = [None] if len(sides) == 2 else [2, 1, 0]
    planes = [[side for axis, side in enumerate(sides) if axis != normal] for normal in normals]
    planes = [plane if upwards else plane[::-1] for plane in planes]
    tallest = max(min(max(height / width, 0.3), 2) for width, height in planes)
    figure, axes = _figure(len(planes), 4, 15, 0.8 + 3.7 * tallest * len(planes), shared=False)
    top, change = np.nanpercentile(ours, 99.8) or 1, np.nanpercentile(abs(fourier - ours), 99.5) or 1
    columns = {
        "plain Fourier": (fourier, "gray", 0, top),
        "jaxrecon": (ours, "gray", 0, top),
        f"their difference, to ±{change / top:.1%}": (fourier - ours, "RdBu_r", -change, change),
        "edges": (edges, "gray_r", 0, 1),
    }
    cells = itertools.product(zip(normals, planes, strict=True), columns.items())
    for panel, ((normal, (width, height)), (name, (image, colours, low, high))) in zip(
        axes, cells, strict=True
    ):
        image = image if normal is None else image.take(image.shape[normal] // 2, normal)
        panel.imshow(
            image.T[::-1] if upwards else image, colours, vmin=low, vmax=high, extent=(0, width, 0, height)
        )
        panel.set_title(name if normal in (None, 2) else f"across axis {normal}")
        panel.set_axis_off()
    figure.suptitle(title, parse_math=False)
    _save(figure, path)


def outlines(path: Path, title: str, image: Any, found: Any, sides: tuple[float, ...], upwards: bool) -> None:
    """The curves with their numbers, over the magnitude of an `Image` that was made without them."""
    figure, (panel,) = _figure(1, 1, 7.5, 7.5)
    across, down = (0, 1) if upwards else (1, 0)
    magnitude = np.asarray(image.magnitude).transpose(down, across)
    top = np.nanpercentile(magnitude, 99.8) or 1
    panel.pcolormesh(
        image.x[across], image.x[down], magnitude, cmap="gray", vmin=0, vmax=top, rasterized=True
    )
    for number, curve in enumerate(found.curves):
        panel.fill(curve[:, across], curve[:, down], fill=False, color=_ORANGE, lw=1)
        panel.annotate(
            str(number), curve[curve[:, across].argmax(), [across, down]], color=_ORANGE, fontweight="bold"
        )
    half = np.array([-0.5, 0.5])
    panel.set(xlabel=f"x{across}", ylabel=f"x{down}", xlim=half * sides[across], aspect="equal")
    panel.set_ylim(half * sides[down] * (1 if upwards else -1))
    figure.suptitle(title, parse_math=False)
    _save(figure, path)
