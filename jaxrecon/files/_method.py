"""A method as JSON."""

import dataclasses
import importlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import InputError
from ._disk import PathLike, check_version, quoted, reading, replacing

if TYPE_CHECKING:
    from .._base.method import Method

_FORMAT, _VERSION = "jaxrecon-method", 1
_MAX_BYTES = 1 << 27  # room for a `trust` of as many samples as a file may have


def known_methods() -> dict[str, type["Method"]]:
    """Every method by name. Public names load on first use, so they are all used here."""
    from .._base.method import METHODS

    package = importlib.import_module("jaxrecon")
    for name in package.__all__:
        getattr(package, name)
    return METHODS


def describe(method: "Method") -> dict[str, Any]:
    """The method as plain data."""
    from .._base.method import Method
    from .._base.settings import holds_network, settings

    if isinstance(method, Method) and holds_network(method):
        raise InputError(
            f"{type(method).__name__} holds a network, whose code a method file cannot hold. Save its arrays "
            "with eqx.tree_serialise_leaves(path, method). To load them, build the same method again, and "
            "call eqx.tree_deserialise_leaves(path, method)."
        )
    if type(method) not in known_methods().values():
        raise InputError(
            f"`method` is {method!r}, which is not a method: give the path first, then the method."
        )
    values = {
        name: np.asarray(value).tolist()
        for name, value in settings(method.as_stored()).items()
        if value is not None
    }
    return {"format": _FORMAT, "version": _VERSION, "method": type(method).__name__, "settings": values}


def save_method(path: PathLike, method: "Method") -> None:
    """Write a method as a few lines of JSON, from which `load_method` restores it exactly."""
    text = json.dumps(describe(method), indent=2, allow_nan=False)
    with replacing(Path(path)) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def load_method(path: PathLike) -> "Method":
    """Read what `save_method` or `jaxrecon tune` wrote."""
    path, methods = Path(path), known_methods()
    with reading(path):
        content = json.loads(path.read_bytes()) if path.stat().st_size <= _MAX_BYTES else None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise InputError(f"{path} does not hold a method: write one with `jaxrecon tune` or `save_method`.")
    check_version(path, content.get("version"), _VERSION)
    kind, values = methods.get(str(content.get("method"))), content.get("settings")
    if kind is None or not isinstance(values, dict):
        raise InputError(f'{path} needs "settings", and a "method" that is one of {", ".join(methods)}.')
    for name, value in values.items():
        if name not in [field.name for field in dataclasses.fields(kind)]:
            raise InputError(
                f"{path} has the setting {quoted(name)}, which {kind.__name__} lacks: remove it."
            )
        if isinstance(value, bool):
            raise InputError(f"{path}: `{name}` is {value}: give a number.")
    try:
        return kind(**values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
