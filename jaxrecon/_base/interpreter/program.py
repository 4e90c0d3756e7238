"""A jaxpr as a flat list of NumPy calls.

XLA takes a CPU half a minute to compile the search for edges, which then runs in hundredths of a second.
NumPy runs the very same program in tenths, and never looks at a branch that is not taken.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .rules import rule_for

# The primitives that only call another program, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_FOLDED = 1 << 12  # the most entries of a constant that is worked out once and kept


class _Step(NamedTuple):
    """One call. The numbers are slots in the list of values."""

    function: Callable[..., Any]
    inputs: list[int]
    output: int | list[int]
    spent: Sequence[int] = ()  # the values that no later step needs


class Program:
    """A jaxpr, with its calls inlined, its constants folded and its unused steps left out."""

    def __init__(self, jaxpr: Any):
        self._values: list[Any] = []  # the constants, and None for all that depends on the arguments
        self._steps: list[_Step] = []
        self._inputs = [self._slot() for _ in _open(jaxpr).invars]
        with np.errstate(all="ignore"):
            self._outputs = self._inline(jaxpr, self._inputs)
        self._steps = _needed(self._steps, self._outputs)

    def __call__(self, *arguments: Any) -> list[Any]:
        """The outputs, for NumPy arguments of the traced shapes and types."""
        values = self._values.copy()
        values[: len(self._inputs)] = arguments
        with np.errstate(all="ignore"):
            for function, inputs, output, spent in self._steps:
                result = function(*[values[slot] for slot in inputs])
                if isinstance(output, int):
                    values[output] = result
                else:
                    for slot, value in zip(output, result, strict=True):
                        values[slot] = value
                for slot in spent:
                    values[slot] = None
        return [values[slot] for slot in self._outputs]

    def _slot(self, value: Any = None) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _inline(self, closed: Any, inputs: list[int]) -> list[int]:
        """Add the steps of a jaxpr, and return the slots of its outputs."""
        jaxpr = _open(closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[variable] = self._slot(as_traced(value, variable.aval))

        def read(atom: Any) -> int:
            return self._slot(as_traced(atom.val, atom.aval)) if isinstance(atom, Literal) else slots[atom]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, [read(atom) for atom in equation.invars])
            slots.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, equation: JaxprEqn, inputs: list[int]) -> list[int]:
        name, parameters = equation.primitive.name, equation.params
        if name == "stop_gradient":
            return inputs
        if _CALLS.get(name) in parameters:
            return self._inline(parameters[_CALLS[name]], inputs)
        if name == "custom_linear_solve":
            counts = parameters["const_lengths"]
            own = inputs[counts.matvec + counts.vecmat :][: counts.solve]
            return self._inline(parameters["jaxprs"].solve, own + inputs[sum(counts) :])

        function = _control_flow(equation) or rule_for(equation) or _by_jax(equation)
        if equation.primitive.multiple_results:
            outputs = [self._slot() for _ in equation.outvars]
            self._steps.append(_Step(function, inputs, outputs))
            return outputs
        known = [self._values[slot] for slot in inputs]
        if all(value is not None for value in known) and _size(equation.outvars[0].aval) <= _FOLDED:
            return [self._slot(function(*known))]
        output = self._slot()
        self._steps.append(_Step(function, inputs, output))
        return [output]


translated = functools.lru_cache(maxsize=16)(Program)


def as_traced(value: Any, aval: Any) -> Any:
    """A value in NumPy, of the type that it was traced with."""
    return np.asarray(value, aval.dtype)[()]


def _open(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _size(aval: Any) -> int:
    return aval.size


def _needed(steps: list[_Step], outputs: list[int]) -> list[_Step]:
    """The steps that lead to the outputs, each with the values that it is the last to use."""
    live, kept = set(outputs), []
    for step in reversed(steps):
        if not live.isdisjoint([step.output] if isinstance(step.output, int) else step.output):
            kept.append(step._replace(spent=list(set(step.inputs) - live)))
            live.update(step.inputs)
    return kept[::-1]


def _by_jax(equation: JaxprEqn) -> Callable[..., Any]:
    """What has no rule, such as random numbers or a primitive of a later JAX, is compiled on its own."""
    return lambda *inputs: jax.device_get(equation.primitive.bind(*inputs, **equation.params))


def _control_flow(equation: JaxprEqn) -> Callable[..., Any] | None:
    name, parameters = equation.primitive.name, equation.params
    if name == "cond":
        branch = functools.cache(lambda index: Program(parameters["branches"][index]))
        return lambda index, *inputs: branch(int(index))(*inputs)
    if name == "while":
        return _while(equation)
    if name == "scan":
        return _scan(equation)
    return None


def _while(equation: JaxprEqn) -> Callable[..., Any]:
    test, carried = equation.params["cond_jaxpr"], len(equation.outvars)
    goes_on, body = Program(test), Program(equation.params["body_jaxpr"])
    fixed = len(_open(test).invars) - carried

    def run(*inputs: Any) -> Sequence[Any]:
        start = len(inputs) - carried
        for_test, for_body, state = inputs[:fixed], inputs[fixed:start], inputs[start:]
        while (active := goes_on(*for_test, *state)[0]).any():
            after = body(*for_body, *state)
            # Under `vmap` there is a test for each member of the batch, which stops on its own.
            state = (
                after if active.all() else [_where(active, *pair) for pair in zip(after, state, strict=True)]
            )
        return state

    return run


def _where(active: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(active.reshape(active.shape + (1,) * (new.ndim - active.ndim)), new, old)


def _unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    """How many values a scan's body sees whole, and not row by row."""
    return sum(outer.aval.ndim == inner.aval.ndim for outer, inner in zip(outside, inside, strict=True))


def _scan(equation: JaxprEqn) -> Callable[..., Any]:
    parameters = equation.params
    body, inner = Program(parameters["jaxpr"]), _open(parameters["jaxpr"])
    # The parameters that hold these counts differ between versions of JAX. The shapes do not.
    carried = _unstacked(equation.outvars, inner.outvars)
    fixed = _unstacked(equation.invars, inner.invars) - carried
    order = range(parameters["length"])[:: -1 if parameters["reverse"] else 1]
    stacked: list[Any] = [variable.aval for variable in equation.outvars[carried:]]

    def run(*inputs: Any) -> list[Any]:
        state, tables = inputs[fixed:][:carried], [np.empty(aval.shape, aval.dtype) for aval in stacked]
        for index in order:
            outputs = body(*inputs[:fixed], *state, *(rows[index] for rows in inputs[fixed + carried :]))
            state = outputs[:carried]
            for table, row in zip(tables, outputs[carried:], strict=True):
                table[index] = row
        return [*state, *tables]

    return run
