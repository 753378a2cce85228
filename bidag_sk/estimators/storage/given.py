"""How the user gave each variable: as a declared category, or as text that spells numbers."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from bidag_sk.data.encoding import Encoding
from bidag_sk.data.gates import Gate
from bidag_sk.data.levels import category_type, covering_type, plain_labels
from bidag_sk.data.reading import Reading
from bidag_sk.files.archive import Record
from bidag_sk.files.labels import read_labels, write_labels

# The types that a file can ask pandas for. For any other, the categories' values decide.
_DTYPE = re.compile(
    r"object|str|string|boolean|(u?int|float)(8|16|32|64)"
    r"|(datetime|timedelta)64\[.?s(, [\w/+:-]+)?\]"
    r"|interval\[(u?int|float)(32|64), \w+\]|(u?int\d+|double|large_string)\[pyarrow\]",
    re.IGNORECASE,
)


def write_given(encoding: Encoding) -> list[Record | None]:
    """For each variable a record, or None if it needs none."""
    records: list[Record | None] = [None] * len(encoding.levels)
    for i, notation in encoding.notations.items():
        records[i] = {"kind": "text", "forms": list(notation)}
    for i, dtype in encoding.declared.items():
        records[i] = {
            "kind": "category",
            "categories": write_labels(plain_labels(dtype.categories)),
            "ordered": bool(dtype.ordered),
            "dtype": str(dtype.categories.dtype),
        }
    return records


def read_given(records: list[Record | None] | None, encoding: Encoding) -> Encoding:
    """The encoding with what `write_given` wrote. Files of format 1 have no such records."""
    if records is None:
        return encoding
    declared, notations = {}, {}
    labels = map(encoding.labels, range(len(encoding.names)))
    for i, (record, levels) in enumerate(zip(records, labels, strict=True)):
        if record and record["kind"] == "text" and record["forms"]:
            notations[i] = tuple(map(str, record["forms"]))
        elif record and record["kind"] == "category" and levels:
            declared[i] = covering_type(_read_type(record), levels)
    return replace(encoding, declared=declared, notations=notations)


def write_reading(encoding: Encoding) -> Record | None:
    """The origins of logarithms are in the margins already."""
    if (reading := encoding.reading) is None:
        return None
    gates = [
        gate._asdict()
        | {"behind": i, "values": write_labels(gate.values), "span": write_labels(gate.span or ())}
        for i, gate in reading.gates.items()
    ]
    codes = [list(reading.codes.get(i, ())) for i in range(len(encoding.names))]
    return {"codes": codes, "gates": gates}


def read_reading(record: Record | None, encoding: Encoding) -> Encoding:
    if record is None:
        return encoding
    codes = {i: tuple(map(float, each)) for i, each in enumerate(record["codes"]) if each}
    gates = {int(each["behind"]): _read_gate(each) for each in record["gates"]}
    return replace(encoding, reading=Reading(codes, gates=gates))


def _read_gate(record: Record) -> Gate:
    span: Any = read_labels(record["span"]) or None
    numbers = (float(record[name]) for name in ("holes", "constant"))
    return Gate(int(record["column"]), read_labels(record["values"]), span, *numbers)


def _read_type(record: Record) -> pd.CategoricalDtype:
    categories = category_type(read_labels(record["categories"])).categories
    if _DTYPE.fullmatch(record["dtype"]):
        with suppress(TypeError, ValueError):  # Another release of pandas may lack the type.
            categories = categories.astype(record["dtype"])
    return pd.CategoricalDtype(categories, bool(record["ordered"]))
