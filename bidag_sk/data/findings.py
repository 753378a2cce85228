"""What a check finds in a training table, and the warning that it gives."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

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


def named(columns: Sequence[Hashable], noun: str = "column") -> str:
    """As in "column 'a'", or "columns 'a', 'b'"."""
    return f"{noun}{'s' * (len(columns) > 1)} {listed([repr(name) for name in columns])}"
