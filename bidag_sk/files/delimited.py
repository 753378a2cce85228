"""Split delimited text into cells, and find its separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bidag_sk.files.grid import HEAD, Grid, Row, find_top, line_up, span
from bidag_sk.files.limits import CELL_COST, MAX_CELL_LENGTH, in_units, require_memory
from bidag_sk.files.spelling import MISSING, counts_from, is_number

# Ties go to the first: values hold commas far more often than tabs or semicolons.
_SEPARATORS = "\t;|,"
# The separator is found from no more characters than this, however wide the rows are.
_SAMPLE_LENGTH = 2**22
# But from this many lines at least: a title, a header and some rows.
_SAMPLE_LINES = 5
# Bytes of memory for a character, beyond the text itself: the body, its encoding and its cells.
_SPLIT_COST = 4
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_LINE = re.compile(r".*\n")
_QUOTED = re.compile(r'(?<![^\n\t;|, ])"(?:[^"]++|"")*+"(?=[\n\t;|, ])')


def split_text(
    text: str, separator: str | None, most: float, doubts: list[str]
) -> tuple[Grid, str]:
    """The cells of the table in a text, and the separator between them."""
    if declared := _DECLARATION.match(text):
        separator = separator or declared[1]
        text = "\n" + text[declared.end() :]  # The empty line keeps the line numbers right.
    with _long_cells():
        separator = separator or _find_separator(text, doubts)
        _check_size(text, separator)
        top, rows = find_top(_rows(text, separator), most, doubts)
        first = list(islice(rows, 1))
        grid = _split_tidy(text, separator, top, first[0]) if first else None
        return grid or line_up(top, chain(first, rows)), separator


@contextmanager
def _long_cells() -> Iterator[None]:
    """Raise the csv module's limit on a field, which is one setting for the whole process."""
    before = csv.field_size_limit(MAX_CELL_LENGTH)
    try:
        yield
    finally:
        if before != MAX_CELL_LENGTH:  # Or another thread is reading, and will set it back.
            csv.field_size_limit(before)


def _check_size(text: str, separator: str) -> None:
    """Refuse a text whose cells would not fit in memory."""
    padding = text.count("  ") if separator == " " else 0
    n_cells = text.count(separator) - padding + text.count("\n")
    require_memory(
        len(text) * _SPLIT_COST + n_cells * CELL_COST,
        f"It has about {n_cells:,} cells in {in_units(len(text))} of text",
    )


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty, read as they are needed."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        for match in _LINE.finditer(text):
            pending.append(match[0].strip() + "\n" if separator == " " else match[0])
            yield pending[-1]

    line = 1
    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if cells and (len(pending) > 1 or cells[-1].endswith("\n")):
                # A stray quote swallows the rows after it, and only the strict reader objects.
                next(csv.reader(pending, delimiter=separator, skipinitialspace=True, strict=True))
            if span(cells):
                yield Row(line, cells, pending[0].startswith('"'))
            line += len(pending)
            pending.clear()
    except csv.Error as error:
        if "field limit" in str(error):
            raise ValueError(
                f"Line {line} has a cell beyond the limit of {MAX_CELL_LENGTH:,} characters. "
                "Shorten it, or close its quote if that is missing."
            ) from error
        raise ValueError(
            f"Line {line} has a quote that is not closed. Close or remove the quote."
        ) from error


def _split_tidy(text: str, separator: str, top: Row, first: Row) -> Grid | None:
    """What `line_up` gives, several times faster, or None if the rows need its closer look."""
    body = text[sum(len(line[0]) for line in islice(_LINE.finditer(text), first.line - 1)) :]
    if len(first.cells) != len(top.cells) or not _is_tidy(body, separator):
        return None
    names = [str(position) for position in range(len(top.cells))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 24, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
    filled = reduce(pc.or_, (pc.not_equal(column, "") for column in columns))
    if not pc.all(filled).as_py():
        columns = [column.filter(filled) for column in columns]
    return Grid(top.cells, columns)


def _is_tidy(body: str, separator: str) -> bool:
    """Whether quotes only enclose whole fields within a line, so that all CSV readers agree."""
    if not separator.isascii():
        return False
    if separator == " " and (body[0] == " " or any(s in body for s in ("  ", " \n", "\n "))):
        return False
    if '"' not in body:
        return True
    mark = re.escape(separator)
    fields = re.finditer(f'"(?<![^{mark}\n]")[^"\n]*"(?=[{mark}\n])', body)
    return body.count('"') == 2 * sum(1 for _ in fields)


def _head(text: str, separator: str) -> list[Row]:
    """The first rows, as far as they can be read with this separator."""
    rows = []
    with suppress(ValueError):
        for row in islice(_rows(text, separator), HEAD):
            rows.append(row)
    return rows


def _sample(text: str) -> str:
    """The first lines of a text."""
    lines, length = [], 0
    for match in islice(_LINE.finditer(text), 5 * HEAD):
        start, end = match.start(), match.end() - 1
        lines.append(text[start : min(end, start + _SAMPLE_LENGTH)] + "\n")
        length += len(lines[-1])
        if length > _SAMPLE_LENGTH and len(lines) >= _SAMPLE_LINES:
            break
    return "".join(lines)


def _find_separator(text: str, doubts: list[str]) -> str:
    """The separator that splits the most rows, and those most evenly."""
    # What is in quotes says nothing of the separator.
    text = _QUOTED.sub('"text"', _sample(text))
    heads = {separator: _head(text, separator) for separator in _SEPARATORS}
    if _is_one_column_of_numbers(heads[","], doubts):
        return ";"
    best = max(heads, key=lambda separator: _evenness(heads[separator], separator))
    split = _evenness(heads[best], best)[0]
    # Decimal commas split the rows of a space-separated table too, but not its header.
    if split < max(len(heads[best]), 1) and _is_space_separated(text, split, doubts):
        return " "
    # One column with empty ones after it, or a table with many gaps, is padded in every row.
    padded = [s for s, rows in heads.items() if rows and all(len(r.cells) > 1 for r in rows)]
    if padded and best not in padded:
        return padded[0]
    return best if padded or 2 * split >= len(heads[best]) else ","


def _evenness(rows: list[Row], separator: str) -> tuple[int, int]:
    """How many rows the separator splits, and how many of those have the commonest width."""
    widths = Counter(
        len(row.cells) for row in rows if span(row.cells) > 1 and not _is_padding(row, separator)
    )
    return widths.total(), max(widths.values(), default=0)


def _is_padding(row: Row, separator: str) -> bool:
    """Whether a row was split at tabs that only pad another separator."""
    return separator == "\t" and all(cell.endswith((",", ";")) for cell in row.cells[:-1])


def _is_one_column_of_numbers(rows: list[Row], doubts: list[str]) -> bool:
    """Whether the commas that split these rows are all inside numbers, below a single name."""
    split = [row for row in rows if len(row.cells) > 1]
    if not split or not all(is_number(",".join(r.cells)) and not r.quoted for r in split):
        return False
    if len(split) == len(rows) or any(set(row.cells[0]) & set(";\t|") for row in rows):
        return False
    if is_number(rows[0].cells[0]) or counts_from(1, [row.cells[0] for row in rows[1:]]):
        doubts.append(
            f"It was read as one column of numbers such as {','.join(split[0].cells)!r}. If "
            "commas separate its columns, set separator to ','."
        )
    return True


def _is_space_separated(text: str, rival: int, doubts: list[str]) -> bool:
    """Whether spaces split more rows than the rival does, evenly, as from R and NumPy."""
    rows = _head(text, " ")
    split = [row for row in rows if len(row.cells) > 1]
    if len(split) <= rival or len(rows) < 2:
        return False
    top, *below = rows
    width = len(below[0].cells)
    quoted = top.quoted and (below[0].quoted or len(top.cells) > 1)
    numbers = all(is_number(c) or c in MISSING for row in below for c in row.cells[1:])
    # One name above values such as "1 000" or "New York" heads one column.
    fits = len(top.cells) == width or (len(top.cells) == width - 1 and (quoted or width > 2))
    certain = quoted or (numbers and len(top.cells) > 1 and all(r in split for r in rows))
    if width < 2 or not (certain or (fits and all(len(row.cells) == width for row in below))):
        return False
    if not certain:
        doubts.append("It was split into columns at spaces. If it is one column, set separator.")
    return True
