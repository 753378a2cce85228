"""Data and reference values that are not part of the repository."""

import json
import os
from pathlib import Path

import pandas as pd

FOLDER = Path(os.environ.get("BIDAG_SK_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def path(name):
    """The path of a shared file. The calling test is skipped if it is absent."""
    if not (FOLDER / name).exists():
        import pytest

        pytest.skip(f"needs {name} from ../shared, which is absent")
    return FOLDER / name


def table(name):
    """A data table, with words such as "None" kept as levels."""
    separator = "\t" if name.endswith(".tsv") else ","
    return pd.read_csv(path(f"data/{name}"), sep=separator, keep_default_na=False)


def truth(name):
    """A true graph, as a labelled matrix or a list of edges."""
    if name.endswith("_edges.csv"):
        return list(table(name).itertuples(index=False, name=None))
    return pd.read_csv(path(f"data/{name}"), index_col=0)


def reference(name):
    return json.loads(path(f"reference/{name}.json").read_text())
