"""Tables of polars and Arrow in pandas. They may hold a graph or the data."""

from typing import Any

import pandas as pd


def is_table(X: Any) -> bool:
    """Whether `in_pandas` takes ``X``. A query is refused: each run may give other rows."""
    if is_polars(X) and hasattr(X, "collect"):
        raise ValueError(
            "A polars LazyFrame is a query, not a table. Call its collect(), and pass the result."
        )
    return isinstance(X, pd.DataFrame) or hasattr(type(X), "to_pandas")


def in_pandas(X: Any) -> Any:
    """A table or a column in pandas, and anything else as it is."""
    if isinstance(X, pd.DataFrame) or not is_table(X):
        return X
    return (_for_arrow(X) if is_polars(X) else X).to_pandas()


def is_polars(X: Any) -> bool:
    return any(kind.__module__.startswith("polars.") for kind in type(X).__mro__)


def _for_arrow(X: Any) -> Any:
    """``X`` without polars' integers of 128 bits, which Arrow lacks."""
    import polars as pl

    if isinstance(X, pl.Series):
        return _for_arrow(X.to_frame()).to_series()
    wide = [X[name] for name, kind in X.schema.items() if type(kind).__name__.endswith("Int128")]
    narrow = [column.cast(pl.Int64, strict=False) for column in wide]
    return X.with_columns(
        new if new.null_count() == old.null_count() else old.cast(pl.Float64)
        for old, new in zip(wide, narrow, strict=True)
    )
