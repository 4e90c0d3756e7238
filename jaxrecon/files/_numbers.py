"""Numbers as people and programs write them in tables."""

import re

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED}) *(?=[+-]))?([+-]?|\+ *-) *({_UNSIGNED})? *\*?[ij]", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_LONGEST = 200


def parse(cell: str) -> float | complex | None:
    """The number in a cell, with either decimal mark; None if there is none.

    >>> [parse(cell) for cell in ["1,5", "1D-3", "1 - 2i", "(1+2j)", "1 000", "(1)"]]
    [1.5, 0.001, (1-2j), (1+2j), None, None]
    """
    if len(cell) > _LONGEST:
        return None
    text = cell.lower().replace("\N{MINUS SIGN}", "-")
    if _REAL.fullmatch(text):
        return _float(text)
    match = _COMPLEX.fullmatch(text[1:-1].strip() if text[:1] + text[-1:] == "()" else text)
    if match is None or not (match[1] or match[3]):
        return None
    return complex(_float(match[1] or "0"), _float(match[3] or "1") * (-1 if "-" in match[2] else 1))


def may_be_thousands(cell: str) -> bool:
    """Whether the comma could as well group digits, as in 1,024."""
    return bool(_THOUSANDS.fullmatch(cell))


def _float(text: str) -> float:
    return float(text.replace(",", ".").replace("d", "e"))
