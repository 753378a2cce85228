"""Column names as they are typed after a flag."""

import csv
import difflib
from collections.abc import Iterable


def one_name(name: str, columns: Iterable[str], flag: str) -> str:
    """The name, if a column has it."""
    known = list(columns)
    if name in known:
        return name
    if close := difflib.get_close_matches(name, known, 1):
        hint = f"Did you mean {close[0]!r}?"
    else:
        hint = f"The columns are {', '.join(map(repr, known[:12]))}{', ...' if known[12:] else '.'}"
    raise ValueError(f"{flag} names {name!r}, which is not among the columns. {hint}")


def split_list(value: str) -> list[str]:
    """The items in a row of CSV."""
    rows = csv.reader(value.splitlines(), skipinitialspace=True)
    return [cell.strip() for row in rows for cell in row if cell.strip()]


def listed_names(values: list[str] | None, columns: Iterable[str], flag: str) -> list[str]:
    """The columns in each use of a flag: one whole name, or else a row of CSV."""
    known, names = list(columns), []
    for value in values or ():
        if value in known or not value.strip():
            names.append(value)
        else:
            names += split_list(value)
    return [one_name(name, known, flag) for name in dict.fromkeys(names)]
