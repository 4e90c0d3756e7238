"""`jaxrecon reconstruct`: a file goes through the library, chunk by chunk."""

import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import files
from .._base.cores import usable_cores
from .._base.errors import InputError
from .._base.method import Method
from .._base.status import Status
from .._base.tracing import on_cpu
from .._methods.auto import Auto
from .._methods.frame import Frame
from .._signal.automatic.search.found import Edges
from .._signal.methods.base import FixedMethod, Result, signal_method
from .._signal.problem.arguments import set_aside
from .._signal.stages.features import UNUSED
from .._verbs.batches import chunks
from .._verbs.edges import find_edges
from .._verbs.reconstruct import reconstruct
from ..files._disk import check_size
from ..files._method import describe
from ..files._results import details, writing
from . import plots
from .outcome import announce
from .setup import Source, default_points
from .terminal import plain

_CHUNK_ENTRIES = 1 << 22
_JOINT_ENTRIES = 1 << 22


class Search(NamedTuple):
    """Where the edges come from."""

    edges: list[float] | None
    joint: bool
    max_edges: int | None


def run(
    source: Source,
    path: Path,
    search: Search,
    points: int | None,
    method: Method,
    plot: Path | None,
    error_bars: bool,
) -> int:
    """Write the result, and return the exit code."""
    with source.open() as (data, options):
        k, batch = data.frequencies, data.samples.shape[:-1]
        x = source.grid(points or default_points(k))
        check_size("One row of the result", (*batch[1:], len(x)), "use fewer points, or flatten the batch")
        settings = {
            "method": describe(method),
            "domain": source.domain,
            "real": source.real,
            "units": source.units,
            "sign": source.sign,
            "edges": search.edges,
            "joint": search.joint,
            "weighted": bool(source.weights),
            "precision": source.precision,
        }
        dtype = np.result_type(source.precision, np.float32 if source.real else np.complex64)
        with writing(path, (*batch, len(x)), dtype, settings) as output:
            samples = source.checked_batch(data, search.edges)
            edges, edge_bars, flags = _shared_edges(data, search, method, options)
            size = chunk_rows(math.prod(batch[1:]) * (len(k) + len(x)), edges is None, method)
            parts, bars = (
                [],
                output.reserve("error_bars", output.values.shape, source.precision) if error_bars else None,
            )
            for rows, chunk in chunks(samples, size, None):
                result = reconstruct(
                    k, chunk, x, edges=edges, method=method, error_bars=error_bars, throw=False, **options
                )
                count = rows.stop - rows.start
                for target, array in [(output.values, result.values), (bars, result.error_bars)]:
                    if target is not None:
                        target[rows if batch else ...] = np.asarray(array)[slice(count) if batch else 0]
                output.check()
                parts.append(_per_signal(dataclasses.replace(result, error_bars=None), count))
            arrays = _joined(parts, source.domain[1], batch)
            arrays["edges"] = arrays["edges"] if edges is None else np.sort(np.asarray(edges, float))
            if error_bars and edges is not None:
                arrays["edge_error_bars"] = np.zeros(len(edges)) if edge_bars is None else edge_bars
            arrays["status"] |= flags
            output.arrays |= arrays | {"x": x}
            given = 1.0 if data.weights is None else data.weights
            code = announce(arrays["status"], set_aside(arrays.get("weights"), given, k, source.domain))
            shown, band = (None if a is None else plots.first_signals(a) for a in (output.values, bars))
        start, end = source.domain
        print(plain(f"Wrote {path}: {_summary(arrays, end)}, at {len(x)} points on [{start:g}, {end:g}]."))
        if plot is not None:
            plain_fourier = reconstruct(
                k, plots.first_signals(data.samples), x, method=Frame(), throw=False, **options
            )
            marks = np.broadcast_to(arrays["edges"], (*batch, arrays["edges"].shape[-1]))
            plots.signals(
                plot,
                source,
                x,
                shown,
                np.asarray(plain_fourier.values),
                plots.first_signals(marks),
                batch,
                band,
            )
    return code


def chunk_rows(row_entries: int, searching: bool, method: Method) -> int:
    """How many rows of the batch go through the library at once."""
    most = max(_CHUNK_ENTRIES // row_entries, 1)
    if not on_cpu():
        return most
    if searching:  # enough for every core, and few enough for the progress bar to move
        return min(most, 16 * usable_cores())
    # A CPU takes `Auto`'s signals one by one anyway, and one shape means one cached compilation.
    return most if isinstance(method, FixedMethod) else 1


def joint_edges(data: files.Samples, options: dict[str, Any], **search: Any) -> Edges:
    """The edges that all signals share, with a status for each. One with a bad sample has no say."""
    check_size("The batch", data.samples.shape, "--joint is for the coils of one scan", _JOINT_ENTRIES)
    rows = data.samples[:].reshape(-1, len(data.frequencies))
    good = (np.isfinite(rows) | (False if data.weights is None else data.weights == 0)).all(axis=1)
    rows = np.where(good[:, None] | ~good.any(), rows, 0)
    found = jax.device_get(find_edges(data.frequencies, rows, joint=True, throw=False, **options, **search))
    status = found.status | np.where(good, 0, Status.BAD_SAMPLES).astype(found.status.dtype)
    return dataclasses.replace(found, status=status.reshape(data.samples.shape[:-1]))


def _shared_edges(
    data: files.Samples, search: Search, method: Method, options: dict[str, Any]
) -> tuple[Any, Any, Any]:
    """The edges for all signals, or None to find each one's own; and the search's error bars and status."""
    if search.edges is not None and (search.joint or search.max_edges is not None):
        raise InputError("--edges leaves nothing to search for: leave out --joint and --max-edges.")
    if not search.joint:
        if search.max_edges is not None and not isinstance(method, Auto):
            raise InputError("--max-edges needs --method auto or --joint.")
        return () if search.edges is None and not signal_method(method).uses_edges else search.edges, None, 0
    found = joint_edges(data, options, max_edges=search.max_edges or Auto().max_edges)
    return found.locations[: found.count], np.asarray(found.error_bars)[: found.count], found.status


def _per_signal(result: Result, count: int) -> dict[str, np.ndarray]:
    arrays = details(result)
    shape = (*result.status.shape, result.edges.shape[-1])
    arrays |= {
        name: np.broadcast_to(arrays[name], shape) for name in ("edges", "edge_error_bars") if name in arrays
    }
    return {name: array[:count] for name, array in arrays.items()}


def _joined(parts: list[dict[str, np.ndarray]], end: float, batch: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The chunks' arrays as one. What a chunk lacks is filled with values that have no effect."""
    arrays, axes = {}, max(len(batch), 1)
    neutral = {"edges": end, "chosen_degree": -1, "chosen_trust": 1, "chosen_features": [0, 0, UNUSED]}
    for name in dict.fromkeys(name for part in parts for name in part):
        present = [part[name] for part in parts if name in part]
        shape = np.max([block.shape[axes:] for block in present], axis=0).astype(int)
        blocks = [
            np.full((*part["status"].shape, *shape), neutral.get(name, 0), present[0].dtype) for part in parts
        ]
        for block, part in zip(blocks, parts, strict=True):
            if name in part:
                block[tuple(map(slice, part[name].shape))] = part[name]
        arrays[name] = np.concatenate(blocks) if batch else np.array(blocks[0][0])
    return arrays


def _summary(arrays: dict[str, np.ndarray], end: float) -> str:
    signals, counts = arrays["status"].size, (arrays["edges"] < end).sum(axis=-1)
    edges = f"{counts.min()} to {counts.max()}" if counts.min() < counts.max() else counts.max() or "no"
    return f"{signals} signal{'s' * (signals > 1)} with {edges} edge{'s' * (str(edges) != '1')}"
