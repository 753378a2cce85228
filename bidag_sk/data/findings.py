"""What a check finds in a training table, and the warning that it gives."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd
from sklearn.exceptions import DataConversionWarning

from bidag_sk.files.spelling import listed


class DataWarning(UserWarning):
    """Something about the table may make the network wrong. The fit goes on.

    The message names the columns and the remedy. ``data_checks_`` keeps the same findings.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class ColumnWarning(DataWarning, DataConversionWarning):
    """A doubt about how a column was read, which a filter for either class catches."""


class Finding(NamedTuple):
    """One cause, however many columns share it."""

    check: str
    columns: tuple[Hashable, ...]
    message: str


def as_checks(findings: Sequence[Finding] | None) -> pd.DataFrame:
    """The frame ``data_checks_``. None, for a table that was never checked, is marked in it."""
    checks = pd.DataFrame(list(findings or ()), columns=list(Finding._fields), dtype=object)
    if findings is None:
        checks.attrs["checked"] = False
    return checks


def findings_of(model: object) -> list[Finding] | None:
    """The inverse of `as_checks`, for any model."""
    checks = getattr(model, "data_checks_", None)
    if checks is None or not checks.attrs.get("checked", True):
        return None
    return [Finding(*row) for row in checks.itertuples(index=False)]


def named(columns: Sequence[Hashable], noun: str = "column") -> str:
    """As in "column 'a'", or "columns 'a', 'b'"."""
    return f"{noun}{'s' * (len(columns) > 1)} {listed([repr(name) for name in columns])}"
