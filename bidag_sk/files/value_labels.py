"""Turn a statistical program's codes into categories, and its bytes into text."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandas.api import types

from bidag_sk.files.missing import MissingCodes, blank_codes
from bidag_sk.files.spelling import listed
from bidag_sk.files.statistical import Stored


def with_labels(
    stored: Stored, encoding: str | None, codes: MissingCodes, doubts: list[str]
) -> pd.DataFrame:
    """Each column as a category if all of its values have labels, and otherwise as it is."""
    text_of = _texts(stored, encoding, doubts)
    frame = stored.frame
    for name in filter(lambda name: _is_text(frame[name]), frame):
        frame[name] = frame[name].map({raw: text for raw, text in text_of.items() if text})
    columns, partly = {}, []
    for name, column in blank_codes(frame, codes).items():
        labels = {
            text_of.get(code, code): text_of[label]
            for code, label in stored.labels.get(name, {}).items()
            if text_of[label]
        }
        if unwanted := [code for code, label in labels.items() if label in codes.spellings]:
            column = column.mask(column.isin(unwanted))
        values = sorted(column.dropna().unique().tolist()) if labels else []
        found = {value: labels[value] for value in values if value in labels}
        if found and len(found) == len(values):
            column = _categories(column, found, name in stored.ordinal)
        elif found and types.is_numeric_dtype(column):
            shown = listed([f"{value:.10g} is {label!r}" for value, label in found.items()])
            partly.append(f"{text_of[name]!r} ({shown})")
        columns[text_of[name]] = column
    if partly:
        doubts.append(
            f"Only some values have labels in {listed(partly)}, so all were kept as numbers. If "
            "such a code stands for a missing answer, set na_values to its label."
        )
    return pd.DataFrame(columns)


def _is_text(column: pd.Series) -> bool:
    return types.infer_dtype(column, skipna=True) == "string"


def _categories(column: pd.Series, labels: Mapping[Any, str], ordered: bool) -> pd.Series:
    """Codes that share a label stay apart."""
    counts = Counter(labels.values())
    levels = [
        f"{label} ({str(code).removesuffix('.0')})" if counts[label] > 1 else label
        for code, label in labels.items()
    ]
    positions = pd.Index(list(labels)).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered), column.index)


def _texts(stored: Stored, encoding: str | None, doubts: list[str]) -> dict[str, str]:
    """Each name, label and cell of text, decoded and trimmed as in a text file."""
    raw = list(stored.frame.columns)
    for labels in stored.labels.values():
        raw += [x for pair in labels.items() for x in pair if isinstance(x, str)]
    for _, column in stored.frame.items():
        if _is_text(column):
            raw += column.dropna().unique().tolist()
    texts = raw if stored.is_decoded else _decoded(raw, encoding or stored.encoding, doubts)
    return {
        old: unicodedata.normalize("NFC", new).strip() for old, new in zip(raw, texts, strict=True)
    }


def _decoded(raw: list[str], encoding: str | None, doubts: list[str]) -> list[str]:
    """Text that was read as Latin-1, in the encoding that it has."""
    stored = [text.encode("latin-1") for text in raw]
    try:
        return [text.decode(encoding or "utf-8") for text in stored]
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"Its text is not valid {encoding}. Set encoding, or save it again as UTF-8."
            ) from None
        doubts.append(
            "It does not state its encoding, and was read as cp1252, which gives "
            f"{error.object.decode('cp1252', 'replace')[:40]!r}. If that is wrong, set encoding."
        )
    return [text.decode("cp1252", "replace") for text in stored]
