"""Recognise a covariance or correlation matrix, which is no table of cases."""

import numpy as np
import pandas as pd

# Mirrored entries may differ by this much on the scale of correlations, as in single precision.
SYMMETRY_TOLERANCE = 1e-6
# Without labels, a smaller table is symmetric by one coincidence.
_MIN_UNLABELLED = 3
# Small whole numbers coincide easily. From this size, at least 15 pairs of them would have to.
_MIN_WHOLE = 6


def square_matrix(frame: pd.DataFrame) -> pd.DataFrame | None:
    """A square table of numbers, or None. Labels in a first column become its index.

    Rows that are labelled as the columns are put in their order.
    """
    if frame.shape[1] == len(frame) + 1:
        labels, rest = frame.iloc[:, 0], frame.iloc[:, 1:]
        if labels.dtype.kind == "O" or _as_text(labels) == _as_text(rest.columns):
            frame = rest.set_axis(pd.Index(labels))
    if frame.shape[1] != len(frame) or not all(dtype.kind in "fiu" for dtype in frame.dtypes):
        return None
    rows, columns = _as_text(frame.index), _as_text(frame.columns)
    if frame.index.dtype.kind == "O" and sorted(rows) == sorted(set(columns)):
        frame = frame.iloc[pd.Index(rows).get_indexer(columns)]
    return frame


def mirrored(matrix: pd.DataFrame) -> np.ndarray:
    """The numbers of a square table, with each missing one taken from across the diagonal."""
    values = matrix.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), values.T, values)


def is_covariance(frame: pd.DataFrame) -> bool:
    """Whether a table is a covariance matrix, or one triangle of it, beyond any coincidence."""
    if (matrix := square_matrix(frame)) is None or len(matrix) < 2:
        return False
    values = mirrored(matrix)
    if not np.isfinite(values).all() or (np.diag(values) <= 0).any():
        return False
    scale = np.sqrt(np.diag(values))
    with np.errstate(over="ignore", invalid="ignore"):
        correlations = values / scale / scale[:, None]
        excess = np.maximum(np.abs(correlations - correlations.T), np.abs(correlations) - 1)
    if not (excess <= SYMMETRY_TOLERANCE).all():
        return False
    if "n_rows" in frame.attrs:  # `read_table` found it as a triangle below its number of cases.
        return True
    # The row numbers of a frame that was made from an array match its columns, but are no labels.
    if matrix.index.dtype.kind == "O" and _as_text(matrix.index) == _as_text(matrix.columns):
        return True
    # A triangle is symmetric by construction, and cases that drop out one by one leave one too.
    if len(values) < _MIN_UNLABELLED or (matrix.isna().any(axis=None) and (scale != 1).any()):
        return False
    pairs = values[np.triu_indices(len(values), 1)]
    # Indicators, as in a design with one case for each treatment, have one or two values.
    is_varied = len(np.unique(pairs)) > 2
    is_constant = (values == values[0, 0]).all()
    return bool(
        ((pairs % 1).any() and not is_constant) or (is_varied and len(values) >= _MIN_WHOLE)
    )


def _as_text(labels: pd.Index | pd.Series) -> list[str]:
    return [str(label) for label in labels]
