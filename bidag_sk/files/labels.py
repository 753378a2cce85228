"""Single values, such as names and levels, as JSON that keeps their types."""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bidag_sk.files.archive import newer

# Types whose text says all. A subclass comes before its base.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, str, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "timestamp": (datetime.datetime, lambda time: time.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda span: str(pd.Timedelta(span)), pd.Timedelta),
}


class Unstorable(ValueError):
    """A value that the format has no form for."""


def write_label(value: Any) -> Any:
    """JSON's own form where it has one, and otherwise an object with a ``type``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, tuple):
        return {"type": "tuple", "items": [write_label(item) for item in value]}
    if isinstance(value, pd.Interval):
        ends = [write_label(value.left), write_label(value.right)]
        return {"type": "interval", "ends": ends, "closed": value.closed}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
    for name, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {"type": name, "text": to_text(value)}
    raise Unstorable(
        f"A model cannot be saved with a {type(value).__name__} among its parameters, column "
        "names or levels. Use text or numbers in its place."
    )


def read_label(stored: Any) -> Any:
    """The inverse of `write_label`."""
    if not isinstance(stored, dict):
        return stored
    kind = stored["type"]
    if kind == "tuple":
        return read_labels(stored["items"])
    if kind == "interval":
        return pd.Interval(*read_labels(stored["ends"]), closed=stored["closed"])
    if kind == "period":
        return pd.Period(ordinal=stored["ordinal"], freq=stored["frequency"])
    if kind not in _AS_TEXT:
        raise newer(f"a value of the unknown type {kind!r}")
    return _AS_TEXT[kind][2](stored["text"])


def write_labels(values: Any) -> list[Any]:
    """A sequence of labels."""
    return [write_label(value) for value in values]


def read_labels(stored: list[Any]) -> tuple[Any, ...]:
    """The inverse of `write_labels`."""
    return tuple(read_label(item) for item in stored)
