"""Read a table of numbers from text, however a program or a spreadsheet saved it."""

import codecs
import re
from typing import NamedTuple

import numpy as np

from quatnb._typing import Array

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_PLAIN = str.maketrans("−–“”", '--""', "\ufeff\u200b\x1a[]{}")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?(%|/[1-9]\d*)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_QUOTED = r""""[^"]*"|'[^']*'"""


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


def read_table(data: bytes) -> Array:
    """Return the numbers, without the titles, headers, labels and empty rows around them."""
    lines = [  # a spreadsheet's #DIV/0! starts no comment
        re.split(r"#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|^\s*(?:%|//)", line)[0].strip(" ")
        for line in _decoded(data).translate(_PLAIN).splitlines()
    ]
    separator = _separator([line for line in lines if _is_numeric(line)])
    rows = [_Row(number, _cells(line, separator)) for number, line in enumerate(lines, 1)]
    rows = _without_labels(_body([row for row in rows if any(row.cells)]))
    for row in rows:
        if len(row.cells) != len(rows[-1].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} numbers, and line {rows[-1].line} has "
                f"{len(rows[-1].cells)}"
            )
        if (odd := next((c for c in row.cells if not _NUMBER.fullmatch(c)), None)) is not None:
            raise ValueError(f"line {row.line} has {repr(odd) if odd else 'a gap'} for a number")
    _refuse_ambiguity(rows, separator)
    return np.array([[_value(cell) for cell in row.cells] for row in rows])


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:  # digits are the same in every code page
        return data.decode("cp1252", "replace")


def _is_numeric(line: str) -> bool:
    words = re.findall(r"""[^\s,;|"']+""", line)
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) > len(words)


def _separator(lines: list[str]) -> str:
    bare = [re.sub(_QUOTED, "0", line).strip().rstrip(";") for line in lines]
    text = "\n".join(bare)
    for mark in ";", "|":
        if mark in text:
            return re.escape(mark)
    words = text.split()
    has_decimal_commas = all(map(_NUMBER.fullmatch, words)) and len(words) > len(bare)
    if "," in text and not has_decimal_commas:
        return r",(?!\d)" if re.search(r"\d,\d+, ", text) and "." not in text else ","
    return r"\t" if "\t" in text and not re.search(r"\d +\d", text) else r"\s+"


def _cells(line: str, separator: str) -> list[str]:
    hidden = re.sub(_QUOTED, lambda match: "_" * len(match[0]), line)
    cuts = [0, *(end for cut in re.finditer(separator, hidden) for end in cut.span()), len(line)]
    cells = [
        line[a:b].strip().strip(""""';""").strip()
        for a, b in zip(cuts[::2], cuts[1::2], strict=True)
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _body(rows: list[_Row]) -> list[_Row]:
    """Drop the text above and below. A row that is a slip away from the others is not text."""
    numeric = [row for row in rows if row.numbers and row.numbers >= sum(map(bool, row.cells[1:]))]
    if not numeric:
        raise ValueError("it holds no table of numbers")
    width = max(row.numbers for row in numeric)
    inside = [
        place
        for place, row in enumerate(rows)
        if row.numbers == sum(map(bool, row.cells))
        or (2 * row.numbers > width and width <= sum(map(bool, row.cells)) <= width + 1)
    ]
    if not inside:
        raise ValueError(f"line {numeric[0].line} mixes text with its numbers")
    return rows[inside[0] : inside[-1] + 1]


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop a margin, and a header or a first column that only counts or names the others."""

    def shifted(rows: list[_Row]) -> list[_Row]:
        return [_Row(row.line, row.cells[1:]) for row in rows]

    def are_labels(cells: list[str], others: list[_Row]) -> bool:
        has_fractions = any(not c.isdigit() for row in others for c in row.cells)
        is_square = len(others) == len(others[0].cells) > 2
        return len(cells) > 1 and _counts(cells) and (has_fractions or is_square)

    while not any(row.cells[0] for row in rows):
        rows = shifted(rows)
    header, *rest = rows
    if rest:
        has_corner = not _NUMBER.fullmatch(header.cells[0]) and _counts(header.cells[1:])
        is_short = len(header.cells) == len(rest[0].cells) - 1 and _counts(header.cells)
        if has_corner or (is_short and _counts([row.cells[0] for row in rest])):
            return shifted(rest)
        rows = rest if are_labels(header.cells, rest) else rows
    firsts = [row.cells[0] for row in rows]
    are_names = len(rows) > 1 and not any(map(_NUMBER.fullmatch, firsts))
    has_more = all(len(row.cells) > 1 for row in rows)
    return shifted(rows) if has_more and (are_names or are_labels(firsts, shifted(rows))) else rows


def _refuse_ambiguity(rows: list[_Row], separator: str) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    marked = [(line, cell) for line, cell in cells if re.search("[.,]", cell)]
    if separator == "," and not marked and len(rows[0].cells) % 2 == 0:
        padded = any(re.match(r"0\d", cell) for _, cell in cells)
        if padded or all(set(row.cells[::2]) == {"0"} for row in rows):
            raise ValueError(
                f"in line {rows[0].line}, {','.join(rows[0].cells[:2])!r} may be one number or "
                "two; separate the numbers by semicolons, or use decimal points"
            )
    grouped = [(line, cell) for line, cell in marked if _GROUPED.fullmatch(cell)]
    has_both_marks = len({"," in cell for _, cell in marked}) == 2
    are_counts = len(grouped) == len(marked) and any(re.fullmatch(r"\d{2,3}", c) for _, c in cells)
    if grouped and (has_both_marks or are_counts):
        line, cell = grouped[0]
        raise ValueError(
            f"in line {line}, {cell!r} may have a decimal mark or a separator of thousands; "
            "save the numbers without separators of thousands, and with equally many decimals"
        )


def _value(cell: str) -> float:
    number, _, divisor = cell.lower().replace(",", ".").replace("d", "e").partition("/")
    return float(number.rstrip("%")) / (100 if "%" in number else int(divisor or 1))
