"""CSV and TSV as people save them. A row is read, or is a title or a comment, or is an error."""

import codecs
import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from ._disk import MAX_TEXT_BYTES, quoted
from ._numbers import may_be_thousands, parse

_DELIMITERS = ("\t", ";", "|", ",", " ")
# A spreadsheet's #N/A, #DIV/0! or #### stands for a number that is missing, and opens no comment.
_COMMENT = re.compile(r'\s*"?(?!#(?:N/A|NV\b|[A-Z/0]+[!?]|#+"?\s*[,;\t]\s*"?[-+.\d]))(?:#+|%+|//)')
_ALIASES = {
    "frequencies": ("frequency", "frequencies", "freq", "k"),
    "samples": ("sample", "samples", "value", "values"),
    "real": ("real", "re", "real part"),
    "imag": ("imag", "im", "imaginary", "imaginary part"),
    "weights": ("weight", "weights"),
}


class _Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def numbers(self) -> int:
        return sum(parse(cell) is not None for cell in self.cells)

    @property
    def width(self) -> int:
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


class Table:
    """The columns of a text file. Those without a header are named 1, 2, …."""

    def __init__(self, path: Path, frequencies: str):
        """The header is the row that has the column `frequencies`."""
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is above the limit of {MAX_TEXT_BYTES:,} bytes for a table: use HDF5.")
        self.path = path
        rows = self._split(self._decode(path.read_bytes()))
        first = next((i for i, row in enumerate(rows) if not row.comment and _is_data(row)), None)
        if first is None:
            raise InputError(f"{path} has no row of numbers: give the columns frequency,real,imag.")
        width = len(rows[first].filled)
        headers = [
            i
            for i, row in enumerate(rows[:first])
            if not row.numbers and len(row.filled) > 1 and _matches(row.cells, frequencies)
            if not row.comment or len(row.filled) == width
        ]
        self.headed = bool(headers)
        if headers:
            start = max(headers, key=lambda i: (not rows[i].comment, i))
            self.names, body = rows[start].cells[: rows[start].width], rows[start + 1 :]
        else:
            self._check_titles(rows[:first], width, frequencies)
            cells, body = rows[first].cells[: rows[first].width], rows[first:]
            blank = cells.index(rows[first].filled[0])
            self.names = [""] * blank + [str(i + 1) for i in range(len(cells) - blank)]
        self._rows = [row for row in body if not row.comment]
        for row in self._rows:
            if not row.width <= len(self.names) <= len(row.cells):
                raise self._error(
                    row.line,
                    f"there are {row.width} cells where the table has {len(self.names)}, starting with "
                    f"{quoted(row.filled[0])}. Mark a remark with #. "
                    "Decimal commas need semicolons",
                )

    def __contains__(self, name: str) -> bool:
        return bool(_matches(self.names, name))

    def columns(self, names: Sequence[str]) -> list[np.ndarray]:
        """The named columns, as numbers."""
        indices = [self._index(name) for name in names]
        self._check_marks([(row.line, row.cells[i]) for row in self._rows for i in indices])
        return [np.array([self._number(row, i) for row in self._rows]) for i in indices]

    def _index(self, name: str) -> int:
        found = _matches(self.names, name)
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named {quoted(name)} among "
                f"{', '.join(map(quoted, self.names[:12]))}: "
                "name them with --frequencies and --samples REAL,IMAG."
            )
        return found[0]

    def _number(self, row: _Row, index: int) -> float | complex:
        number = parse(row.cells[index])
        if number is None or not np.isfinite(number):
            problem = (
                f"is {quoted(row.cells[index])}, not a finite number" if row.cells[index] else "is empty"
            )
            raise self._error(
                row.line, f"column {quoted(self.names[index])} {problem}. Mend the row, or mark it with #"
            )
        return number

    def _check_marks(self, cells: list[tuple[int, str]]) -> None:
        """A comma is a decimal mark only if nothing suggests that it groups digits."""
        commas, points = (
            [cell for cell in cells if mark in cell[1] and parse(cell[1]) is not None] for mark in ",."
        )
        if commas and (
            points or (self._delimiter != ";" and all(may_be_thousands(text) for _, text in commas))
        ):
            line, text = min(commas, points or commas, key=len)[0]
            raise self._error(
                line,
                f"in {quoted(text)} the mark may be decimal or may group thousands. Use one decimal mark "
                "throughout, and no grouping",
            )

    def _check_titles(self, rows: list[_Row], width: int, frequencies: str) -> None:
        """Without a header, nothing above the numbers may look like a header or like a broken row."""
        for row in rows:
            as_wide = len(row.filled) == width and self._delimiter != " "
            if row.comment:
                continue
            if parse(row.filled[0]) is not None or (row.numbers and as_wide):
                raise self._error(
                    row.line,
                    f"{quoted(' '.join(row.filled))} is not a row of numbers. Mend it, or mark it with #",
                )
            if len(row.filled) == width and row is rows[-1] and not frequencies.isdigit():
                raise self._error(
                    row.line,
                    f"none of {', '.join(map(quoted, row.filled[:12]))} is named {quoted(frequencies)}. "
                    "Name the columns with --frequencies and --samples REAL,IMAG, or mark the line with #",
                )

    def _decode(self, data: bytes) -> str:
        """Numbers are ASCII in every code page, so only the width of a character matters."""
        head = data[:400]
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            text = data.decode("utf-32")
        elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = data.decode("utf-16")
        elif 4 * head.count(0) > len(head):
            text = data.decode(
                "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le", "replace"
            )
        else:
            text = data.decode("utf-8", "replace")
        if "\0" in text:
            raise InputError(
                f"{self.path} is not text, nor .npz, .mat or HDF5: save it in one of these formats."
            )
        return text.replace("\ufeff", "").rstrip("\x1a")

    def _split(self, text: str) -> list[_Row]:
        """The rows that are not empty, cut at the delimiter that yields the most numbers."""
        lines = [(n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip()]

        def rows(lines: Iterable[tuple[int, str]], delimiter: str) -> list[_Row]:
            cut = (_row(number, line, delimiter) for number, line in lines)
            return [row for row in cut if any(row.cells)]

        def score(delimiter: str) -> float:
            sample = rows(lines[:: len(lines) // 200 + 1], delimiter)
            return sum(row.numbers / len(row.filled) for row in sample if row.numbers > 1 and not row.comment)

        self._delimiter = max(_DELIMITERS, key=score)
        return rows(lines, self._delimiter)

    def _error(self, line: int, text: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {text}.")


def _row(number: int, line: str, delimiter: str) -> _Row:
    comment = _COMMENT.match(line)
    line = line[comment.end() :] if comment else re.sub(r"\s#\s.*", "", line)
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return _Row(number, [cell.strip() for cell in cells], bool(comment))


def _is_data(row: _Row) -> bool:
    return row.numbers > 1 and (parse(row.filled[0]) is not None or 2 * row.numbers > len(row.filled))


def _matches(header: Sequence[str], name: str) -> list[int]:
    """The columns with this name exactly or, failing that, in any case and with any unit in brackets."""

    def plain(text: str) -> str:
        return re.sub(r"\s*[(\[].*[)\]]$", "", text).strip(" '").replace("_", " ").casefold()

    names = _ALIASES.get(name, (plain(name),))
    exact = [] if name in _ALIASES else [i for i, cell in enumerate(header) if cell == name]
    return exact or [i for i, cell in enumerate(header) if cell and plain(cell) in names]
