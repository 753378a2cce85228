"""Read the files that come beside the data: graphs, matrices and weights."""

from collections.abc import Container
from typing import Any

import pandas as pd

from bidag_sk.files.read import read_names, read_table
from bidag_sk.files.write import unescape_formula


def read_graph(path: str, flag: str, variables: Container[str]) -> Any:
    """The edges in a file with the columns parent and child, or else its labelled matrix."""
    cells = read_names(path).map(unescape_formula).rename(columns=lambda name: str(name).lower())
    if {"parent", "child"} <= set(cells.columns) and cells.columns.is_unique:
        # The matrix of variables that happen to be called parent and child has that header too.
        is_matrix = "parent" in variables and not any(x in variables for x in cells["parent"])
        if not is_matrix:
            return list(zip(cells["parent"], cells["child"], strict=True))
    return read_matrix(path, flag, "an edge list with the header parent,child, or ")


def read_matrix(path: str, flag: str, alternative: str = "") -> pd.DataFrame:
    """A square matrix of numbers. Rows without names are in the order of the columns."""
    matrix = read_table(path, header=True)
    if matrix.shape[1] == len(matrix) + 1:
        matrix = matrix.set_index(matrix.columns[0])
    if matrix.shape[1] != len(matrix) or not all(map(pd.api.types.is_numeric_dtype, matrix.dtypes)):
        raise ValueError(
            f"{flag} {path!r} must be {alternative}a square matrix of numbers with the names of "
            "the variables in its header."
        )
    columns, rows = ([unescape_formula(str(x)) for x in axis] for axis in matrix.axes[::-1])
    if set(rows) != set(columns) and pd.api.types.is_integer_dtype(matrix.index):
        rows = columns
    return matrix.set_axis(rows).set_axis(columns, axis="columns")


def read_weights(path: str, n_rows: int, decimal: str | None) -> pd.Series:
    """The one column of a file, with or without a header."""
    table = read_table(path, header=False, decimal=decimal)
    if table.shape[1] > 1 or isinstance(table.iat[0, 0], str):
        table = read_table(path, header=True, decimal=decimal)
    if table.shape != (n_rows, 1):
        raise ValueError(
            f"--weights-file {path!r} has {len(table)} rows and {table.shape[1]} column(s). Give "
            f"one column, with a weight for each of the {n_rows} rows of the data."
        )
    return table.iloc[:, 0]
