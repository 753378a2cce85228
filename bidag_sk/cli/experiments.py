"""The columns that say what was done to each row."""

import re
import warnings
from collections.abc import Container

import numpy as np
import pandas as pd

from bidag_sk.files.spelling import listed

_SEPARATORS = ";,|+"  # Between targets. One that a column's name holds does not count.


def set_cells(column: pd.Series, known: pd.Index, variables: pd.Index) -> pd.DataFrame:
    """Which ``variables`` each row's cell names. It may name any ``known`` column of the file."""
    codes, cells = pd.factorize(column)
    separators = "".join(x for x in _SEPARATORS if not any(x in name for name in known))
    mask = np.zeros((len(cells) + 1, len(variables)), bool)
    unused: set[str] = set()
    for code, cell in enumerate(cells):
        names = _targets(cell, known, separators)
        for name in (name for name in names if name not in known):
            several = f"several with {separators[0]!r} between them, " if separators else ""
            raise ValueError(
                f"Column {column.name!r} of --interventions names {name!r} in row "
                f"{column.index[np.argmax(codes == code)]}, which is not among the columns. Write "
                f"one column's name, {several}or nothing. If it means that nothing was set, name "
                "it in --na-values."
            )
        mask[code] = variables.isin(names)
        unused.update(name for name in names if name not in variables)
    if unused:
        warnings.warn(
            f"--interventions names {listed([repr(x) for x in sorted(unused)])}, which the fit "
            "leaves out. Those rows count as observed; to allow for their shifts, also name the "
            "column in --environments.",
            stacklevel=2,
        )
    return pd.DataFrame(mask[codes], column.index, variables)


def checked_labels(column: pd.Series, flag: str) -> pd.Series:
    """The labels, if every row has one."""
    for row in column.index[column.isna()]:
        raise ValueError(
            f"Column {column.name!r} of {flag} is empty in row {row}, not counting the "
            "header. Give each row a label, or leave such rows out with --drop-incomplete."
        )
    return column.convert_dtypes() if column.dtype == float else column


def _targets(cell: object, known: Container[str], separators: str) -> list[str]:
    """Beside an empty cell, a name such as 7 is read as 7.0."""
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if text in known:
        return [text]
    parts = re.split(f"[{re.escape(separators)}]", text) if separators else [text]
    return [part.strip() for part in parts if part.strip()]
