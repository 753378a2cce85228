"""How files spell numbers and missing values."""

import re

# "None" and "none" are not here: they are levels, as of a disease, or mean zero.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NAN", "-nan", "-NaN", "NaT", "NULL", r"\N"}
    | {"#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# Among words these can be levels, such as a null genotype. Among numbers they cannot.
MISSING_AMONG_NUMBERS = frozenset({"null", "Null", "na", "."})

OTHER_MARK = {".": ",", ",": "."}
GROUP_MARKS = " \u00a0\u2009\u202f'’"


def _number_pattern(decimal: str) -> str:
    """A regular expression, valid in Python and Arrow, for numbers with this decimal mark."""
    grouped = f"[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[decimal]}{GROUP_MARKS}][0-9]{{3}})+"
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return f"^[-+−]?(?:{digits}(?:[eE][-+−]?[0-9]+)?|(?i:inf|infinity))$"


NUMBER = {decimal: re.compile(_number_pattern(decimal)) for decimal in OTHER_MARK}


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.match(cell) for pattern in NUMBER.values())


def mostly_numbers(cells: list[str]) -> bool:
    """Whether at least half of the cells that are not missing are numbers."""
    present = [cell for cell in cells if cell not in MISSING and cell not in MISSING_AMONG_NUMBERS]
    return bool(present) and 2 * sum(map(is_number, present)) >= len(present)


def counts_from(start: int, cells: list[str]) -> bool:
    """Whether the cells count up in steps of one, as default names of rows and columns do."""
    return all(cell == str(number) for number, cell in enumerate(cells, start))
