"""What each of JAX's primitives is in NumPy. Those missing here are left to JAX, which is only slower."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.fft
from jax.extend.core import JaxprEqn

from .indexing import dynamic_slice, gather, scatter
from .lapack import lapack_rule

Function = Callable[..., Any]

# On single numbers Python's operators are ten times as quick as NumPy's functions.
_ELEMENTWISE: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "pow", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "exp2", "expm1", "log", "log1p")},
    **{name: getattr(np, name) for name in ("sqrt", "square", "sign", "floor", "ceil", "conj")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "real": operator.attrgetter("real"),
    "imag": operator.attrgetter("imag"),
    "max": np.maximum,
    "min": np.minimum,
    "atan2": np.arctan2,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_REDUCTIONS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
_SCATTERS = {"": None, "-add": np.add, "-mul": np.multiply, "-max": np.maximum, "-min": np.minimum}


def rule_for(equation: JaxprEqn) -> Function | None:
    """The function of the equation's inputs that gives its outputs."""
    name, p = equation.primitive.name, equation.params
    inputs: list[Any] = [variable.aval for variable in equation.invars]
    out: Any = equation.outvars[0].aval
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    if (combine := _REDUCTIONS.get(name.removeprefix("reduce_"))) and inputs[0].size:
        return functools.partial(combine.reduce, axis=p["axes"], dtype=out.dtype)
    if combine := _REDUCTIONS.get(name.removeprefix("cum")):
        return _running(combine, p["axis"], p["reverse"]) if name.startswith("cum") else None
    if name.removeprefix("scatter") in _SCATTERS:
        return scatter(inputs[0], inputs[2], p, _SCATTERS[name.removeprefix("scatter")])

    match name:
        case "div":
            return operator.truediv if out.dtype.kind in "fc" else lambda a, b: (a - np.fmod(a, b)) // b
        case "integer_pow":
            return lambda x: x ** p["y"]
        case "round" if p["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return np.rint
        case "complex":
            return functools.partial(_complex, out)
        case "convert_element_type":
            return _converter(inputs[0].dtype, out.dtype)
        case "select_n" if inputs[0].dtype != bool:
            return lambda which, *cases: np.choose(which, cases, mode="clip")
        case "select_n":
            return lambda which, no, yes: np.where(which, yes, no) if which.ndim else (yes if which else no)
        case "argmax" | "argmin":
            return lambda x: getattr(x, name)(p["axes"][0]).astype(out.dtype)
        case "sort" if p["num_keys"] == 1:
            return functools.partial(_sorted, p["dimension"])
        case "top_k" if inputs[0].ndim == 1:
            return lambda x: (x[order := np.argsort(-x, kind="stable")[: p["k"]]], order.astype(np.int32))
        case "dot_general":
            return _product(inputs[0].shape, inputs[1].shape, out, p["dimension_numbers"])
        case "cholesky" | "lu" | "qr" | "triangular_solve":
            return lapack_rule(name, p, inputs[0])
        case "fft":
            transform, lengths = getattr(scipy.fft, p["fft_type"].name.lower() + "n"), p["fft_lengths"]
            return functools.partial(transform, s=lengths, axes=range(-len(lengths), 0))
        case "platform_index":
            index = next(i for i, names in enumerate(p["platforms"]) if names is None or "cpu" in names)
            return lambda: np.int32(index)
        case "gather":
            return gather(inputs[0], out, p)
        case "dynamic_slice":
            return dynamic_slice(inputs[0].shape, out.shape)
    return _rearrangement(name, p, inputs, out)


def _rearrangement(name: str, p: dict[str, Any], inputs: list[Any], out: Any) -> Function | None:
    match name:
        case "iota":
            along = _broadcast((out.shape[p["dimension"]],), (p["dimension"],), out)
            return lambda: along(np.arange(out.shape[p["dimension"]], dtype=out.dtype))
        case "broadcast_in_dim":
            return _broadcast(inputs[0].shape, p["broadcast_dimensions"], out)
        case "squeeze" | "reshape" if name == "squeeze" or p["dimensions"] is None:
            return lambda x: x.reshape(out.shape)[()]
        case "transpose":
            return operator.methodcaller("transpose", p["permutation"])
        case "rev":
            return functools.partial(np.flip, axis=p["dimensions"])
        case "slice":
            strides = p["strides"] or [1] * out.ndim
            return operator.itemgetter(tuple(map(slice, p["start_indices"], p["limit_indices"], strides)))
        case "split":
            return lambda x: np.split(x, np.cumsum(p["sizes"][:-1], dtype=int), p["axis"])
        case "concatenate":
            return lambda *parts: np.concatenate(parts, p["dimension"])
        case "stack":
            return lambda *parts: np.stack(parts, p["axis"])
        case "tile":
            return lambda x: np.tile(x, p["reps"])
        case "pad" if all(low >= 0 and high >= 0 for low, high, _ in p["padding_config"]):
            places = zip(p["padding_config"], out.shape, strict=True)
            inside = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in places)
            return functools.partial(_padded, out, inside)
    return None


def _complex(out: Any, real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Not by arithmetic, in which an infinity in one part would spoil the other."""
    result = np.empty(out.shape, out.dtype)
    result.real, result.imag = real, imaginary
    return result


def _converter(old: np.dtype, new: np.dtype) -> Function:
    if old.kind == "f" and new.kind == "i":  # XLA saturates
        limits = np.iinfo(new)
        highest = np.nextafter(old.type(limits.max + 1), 0)
        return lambda x: np.clip(np.where(x == x, x, 0), limits.min, highest).astype(new)
    if old.kind == "c" and new.kind in "fi":
        return lambda x: x.real.astype(new)
    return operator.methodcaller("astype", new, copy=False)


def _running(combine: np.ufunc, axis: int, reverse: bool) -> Function:
    order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
    return lambda x: combine.accumulate(x[order], axis, x.dtype)[order]


def _sorted(axis: int, keys: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(keys, axis, kind="stable")
    return [np.take_along_axis(values, order, axis) for values in (keys, *others)]


def _broadcast(shape: tuple[int, ...], axes: tuple[int, ...], out: Any) -> Function:
    sizes = dict(zip(axes, shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(out.ndim))
    if aligned == out.shape:
        return operator.methodcaller("reshape", aligned)
    return lambda x: _padded(out, ..., x.reshape(aligned))


def _padded(out: Any, inside: Any, x: np.ndarray, filling: Any = None) -> np.ndarray:
    result = np.empty(out.shape, out.dtype) if filling is None else np.full(out.shape, filling, out.dtype)
    result[inside] = x
    return result


def _product(left: tuple[int, ...], right: tuple[int, ...], out: Any, axes: Any) -> Function:
    """As one stack of matrix products."""

    def as_matrices(shape: tuple[int, ...], summed: tuple[int, ...], batch: tuple[int, ...]) -> Function:
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
        sizes = [math.prod(shape[axis] for axis in group) for group in (batch, free, summed)]
        return lambda x: x.astype(out.dtype, copy=False).transpose((*batch, *free, *summed)).reshape(sizes)

    first, second = map(as_matrices, (left, right), *axes)
    return lambda a, b: (first(a) @ second(b).swapaxes(1, 2)).reshape(out.shape)
