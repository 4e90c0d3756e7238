"""CSV and TSV as people save them. A row is read, or is a title or a comment, or is an error."""

import codecs
import contextlib
import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from ._disk import MAX_TEXT_BYTES, quoted
from ._headers import Options, are_units, matches, role_of
from ._numbers import may_be_thousands, parse

_NEWLINE = r"\r\n|\r|\n"
_DELIMITERS = ("\t", ";", "|", ",", " ")
# A spreadsheet's #N/A, #DIV/0! or #### stands for a number that is missing, and opens no comment.
_COMMENT = re.compile(r'\s*"?(?!#(?:N/A|NV\b|[A-Z/0]+[!?]|#+"?\s*[,;\t]\s*"?[-+.\d]))(?:#+|%+|//|!+)')
_CLOSING = re.compile(r"\W*(?:end|eof|stop)(?:\b|_|data)[\w ]*\W*", re.IGNORECASE)
_LOOSE_UNIT = re.compile(
    r"(?<=[^\W\d]|[|.]) (?=[(\[](?:[^\W\d]|°|1/))|(?<=[A-Za-z]\d\d) (?=[(\[][A-Za-z°])"
)  # as in Phase (deg)
_MARGIN = 1 << 13  # characters at each end of a large table, within which its header and any closing lie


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
        text = self._decode(path.read_bytes())
        self.options = Options.of(path, text[: 8 * _MARGIN])
        self._numbers = self._read_quickly(text, frequencies)
        if self._numbers is None:
            self._read(text, frequencies)

    def _read_quickly(self, text: str, frequencies: str) -> np.ndarray | None:
        """All the numbers, if NumPy can read the middle of the table and the two ends are like it."""
        start, stop = text.find("\n", _MARGIN) + 1, text.rfind("\n", 0, max(len(text) - _MARGIN, 0)) + 1
        if not 0 < start < stop or not text[start : start + _MARGIN].strip():
            return None
        with contextlib.suppress(InputError, ValueError):  # the slow way then finds the line to blame
            self._read(text[:start] + text[stop:], frequencies)
            head, delimiter = len(re.findall(_NEWLINE, text[:start])), self._delimiter.strip(" ") or None
            middle = np.loadtxt(io.StringIO(text[start:stop]), delimiter=delimiter, comments=None, ndmin=2)
            ends = np.loadtxt(
                [";".join(row.cells) for row in self._rows], delimiter=";", comments=None, ndmin=2
            )
            before = sum(row.line <= head for row in self._rows)
            numbers = np.concatenate([ends[:before], middle, ends[before:]])
            if before and numbers.shape[1] == len(self.names) and np.isfinite(numbers).all():
                return numbers
        return None

    def _read(self, text: str, frequencies: str) -> None:
        path, rows = self.path, self._split(text if self.options is None else Options.data(text))
        first = next((i for i, row in enumerate(rows) if not row.comment and _is_data(row)), None)
        if first is None:
            raise InputError(f"{path} has no row of numbers: give the columns frequency,real,imag.")
        width = len(rows[first].filled)
        headers = [
            i
            for i, row in enumerate(rows[:first])
            if not row.numbers and len(row.filled) > 1 and matches(row.cells, frequencies)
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
        if headers and body[0].width <= len(self.names) and are_units(body[0].cells):
            units = dict(enumerate(cell.strip("()[]") for cell in body.pop(0).cells))
            self.names = [
                f"{name} ({units[i]})" if units.get(i) else name for i, name in enumerate(self.names)
            ]
        self._titles = self.names if headers else self._remarked(rows[:first], width)
        self._rows = [row for row in body if not row.comment]
        if (
            self._rows
            and _CLOSING.fullmatch(" ".join(self._rows[-1].filled))
            and len(self._rows[-1].filled) < width + (not self._rows[-1].numbers)
        ):
            self._rows.pop()
        for row in self._rows:
            if not row.width <= len(self.names) <= len(row.cells):
                raise self._error(
                    row.line,
                    f"there are {row.width} cells where the table has {len(self.names)}, starting with "
                    f"{quoted(row.filled[0])}. Mark a remark with #. "
                    "Decimal commas need semicolons",
                )

    def _remarked(self, rows: list[_Row], width: int) -> list[str]:
        """The titles of numbered columns. A line above them may still say that they are polar."""
        polar = [row for row in rows if {"size", "angle"} <= set(map(role_of, row.filled))]
        if not polar:
            return self.names
        if len(polar[-1].filled) != width:
            raise self._error(
                polar[-1].line,
                f"a magnitude and a phase are named, but not {width} columns. Make the line a header with "
                "one name for each, or remove it",
            )
        return [""] * (len(self.names) - width) + polar[-1].filled

    def __contains__(self, name: str) -> bool:
        return bool(matches(self.names, name))

    def columns(self, names: Sequence[str]) -> list[np.ndarray]:
        """The named columns, as numbers."""
        indices = [self._index(name) for name in names]
        if self._numbers is not None:
            return [self._numbers[:, i] for i in indices]
        self._check_marks([(row.line, row.cells[i]) for row in self._rows for i in indices])
        return [np.array([self._number(row, i) for row in self._rows]) for i in indices]

    def title(self, name: str) -> str:
        """The whole header of a column, with its unit."""
        return self._titles[self._index(name)]

    def _index(self, name: str) -> int:
        found = matches(self.names, name)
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
        lines = [(n, line) for n, line in enumerate(re.split(_NEWLINE, text), 1) if line.strip()]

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
        line = _LOOSE_UNIT.sub("", " ".join(line.split()))
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return _Row(number, [cell.strip() for cell in cells], bool(comment))


def _is_data(row: _Row) -> bool:
    return row.numbers > 1 and (parse(row.filled[0]) is not None or 2 * row.numbers > len(row.filled))
