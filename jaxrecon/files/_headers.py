"""What a table's header says: which column is which, in what unit, and whether the samples are polar."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from .._base.errors import InputError
from ._disk import quoted
from ._numbers import parse

Magnitude = Literal["linear", "db"]
Phase = Literal["degrees", "radians"]

UNITS_OF_X = {
    **{"Hz": "s", "kHz": "ms", "MHz": "microseconds", "GHz": "ns", "THz": "ps", "rad/s": "s"},
    **{f"{per}/{unit}": unit for per in ("1", "cycles", "rad") for unit in ("m", "cm", "mm", "um", "nm")},
}
"""For each unit of frequency."""
_ALIASES = {
    "frequencies": ("frequency", "frequencies", "freq", "freq.", "k"),
    "samples": ("sample", "samples", "value", "values"),
    "real": ("real", "re", "real part"),
    "imag": ("imag", "im", "imaginary", "imaginary part"),
    "weights": ("weight", "weights"),
}
_SIZES = {
    "mag",
    "magnitude",
    "abs",
    "amplitude",
    "ampl",
    "amp",
    "modulus",
    "gain",
    "logmag",
    "db",
    "decibels",
    "magdb",
}
_DEGREES, _RADIANS = {"deg", "degs", "degree", "degrees", "°"}, {"rad", "rads", "radian", "radians"}
_ANGLES = {"phase", "angle", "ang", "arg", "argument"}
_OTHER_UNITS = {"v", "mv", "a", "ma", "ohm", "ohms", "db", "a.u.", "au", "arb"}
_OPTIONS = {"hz", "khz", "mhz", "ghz", "s", "y", "z", "g", "h", "ri", "ma", "db"}
_RESISTANCE = re.compile(r"\br\s*(?:\(?[-+.\d][^\sa-z]*(?:e[-+]?\d+)?j?\)?\s*)+(?:ohms?\b)?")
_PARTS = {"re", "real", "im", "imag", "imaginary", "i", "q", "in", "quadrature"}


def _words(title: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=dB)(?=S\d)|(?<=\d)(?=[A-Za-z])", " ", title)
    return re.findall(r"[a-z]+|°", spaced.casefold())


def matches(header: Sequence[str], name: str) -> list[int]:
    """The columns with this name exactly or, failing that, in any case and with any unit in brackets."""

    def plain(text: str) -> str:
        text = re.sub(r"\s*[(\[].*[)\]]$", "", text).strip(" '").replace("_", " ")
        return re.sub(r"\s*[ /]\s*[kmgt]?hz$", "", text.casefold())

    names = _ALIASES.get(name, (plain(name),))
    exact = [] if name in _ALIASES else [i for i, cell in enumerate(header) if cell == name]
    named = [i for i, cell in enumerate(header) if cell and plain(cell) in names]
    bracketed = [
        i for i, cell in enumerate(header) if name in ("real", "imag") and f"({name})" in cell.casefold()
    ]
    return exact or named or bracketed


def role_of(title: str) -> Literal["size", "angle"] | None:
    """Which part of a polar pair a column is, by its header."""
    words = set(_words(title))
    if words & _PARTS and not words & (_DEGREES | _RADIANS | {"db"}):
        return None
    if words & _ANGLES or (words & (_DEGREES | _RADIANS) and frequency_unit(title) is None):
        return "angle"
    return "size" if words & _SIZES or title.startswith("|") else None


def frequency_unit(title: str) -> str | None:
    """The unit that a header such as "Freq (GHz)" ends in."""
    title = re.sub(r"\b([cmun]?m)\^?-1", r"1/\1", re.sub("[µμ]", "u", title)).rstrip(")] ")
    found = (unit for unit in UNITS_OF_X if re.search(rf"(?:^|[\W_]){unit}$", title, re.IGNORECASE))
    return None if title.endswith("mHz") else next(found, None)


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row under the header gives units."""
    known = _OTHER_UNITS | _DEGREES | _RADIANS | {"-"}
    unit = re.compile(r"[(\[].*[)\]]|(?:1|cycles?)/\w+|arb.*", re.IGNORECASE)
    some = any(frequency_unit(cell) or cell.casefold() in known or unit.fullmatch(cell) for cell in cells)
    return some and all(cell == "1" or parse(cell) is None for cell in cells)


class Options(NamedTuple):
    """What a Touchstone file states, as in `# GHz S MA R 50`."""

    unit: str
    form: str  # "ri", "ma" or "db"

    @classmethod
    def of(cls, path: Path, head: str) -> "Options | None":
        """None for any other table. A file that is named as Touchstone needs no such line."""
        named, words = re.fullmatch(r"\.s\d+p", path.suffix.lower()), None
        for line in re.findall(r'(?<![^\r\n])[ \t"]*#([^!\r\n]*)', head):
            rest, resistances = _RESISTANCE.subn(" ", re.sub('[,;"]', " ", line.casefold()))
            if set(rest.split()) <= _OPTIONS and (named or resistances + len(rest.split()) > 1):
                words = rest.split()
                break
            if named:
                raise InputError(
                    f"{path} has the option line {quoted(line)}: write it as in # GHz S MA R 50."
                )
        if not named and not (words and {"s", "ri", "ma"} & set(words)):
            return None
        words = words or []
        unit = next(filter(None, map(frequency_unit, words)), "GHz")
        return cls(unit, next((word for word in words if word in ("ri", "ma", "db")), "ma"))

    @staticmethod
    def data(text: str) -> str:
        """The text without Touchstone's comments and keywords, and with all its lines."""
        return re.sub(
            r"(?i:\[reference\])[\s\d.]*?(?=\s*[\[#!])|![^\r\n]*|(?<![^\r\n])[ \t]*[\[#][^\r\n]*", "", text
        )


class Polar(NamedTuple):
    """The units of a magnitude and a phase."""

    magnitude: str
    phase: str
    swapped: bool  # the phase comes first

    @classmethod
    def of(
        cls,
        path: Path,
        titles: Sequence[str],
        stated: Options | None,
        magnitude: str | None,
        phase: str | None,
    ) -> "Polar | None":
        """None for real and imaginary parts. The caller's word counts before the file's."""
        roles = [role_of(title) for title in titles]
        by_file = "angle" in roles or roles == ["size", None] or (stated is not None and stated.form != "ri")
        if len(titles) == 1 and (magnitude or phase):
            raise InputError("--magnitude and --phase need two columns: name them, as in --samples A,B.")
        if len(titles) == 1 or not (by_file or magnitude or phase):
            return None
        swapped = roles[0] == "angle"
        size, angle = (set(_words(title)) for title in (titles[::-1] if swapped else titles))
        if "pi" in angle:
            raise InputError(f"{path} has a phase in units of pi: convert it to degrees or radians.")
        in_degrees = angle & _DEGREES or (stated is not None and not angle & _RADIANS)
        phase = phase or ("degrees" if in_degrees else "radians" if angle & _RADIANS else None)
        if phase is None:
            raise InputError(
                f"{path} does not say what unit the phase {quoted(titles[not swapped])} is in: "
                "give --phase degrees or --phase radians."
            )
        in_decibels = any(word.startswith(("db", "logmag", "magdb", "decibel")) for word in size) or (
            stated and stated.form == "db"
        )
        return cls(magnitude or ("db" if in_decibels else "linear"), phase, swapped)

    def to_complex(self, first: np.ndarray, second: np.ndarray, label: str) -> np.ndarray:
        """The samples."""
        size, angle = (second, first) if self.swapped else (first, second)
        if self.magnitude == "linear" and (size < 0).any():
            raise InputError(f"{label} has a magnitude below 0: if they are in dB, give --magnitude db.")
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is reported as a bad sample
            size = 10 ** (size / 20) if self.magnitude == "db" else size
            return size * np.exp(1j * (np.radians(angle) if self.phase == "degrees" else angle))
