"""Data and reference values that are not part of the repository."""

import json
import os
from pathlib import Path

import numpy as np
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


def weights(entry, X):
    """The weights with which an entry of the R reference was computed."""
    return 0.25 + np.arange(len(X)) % 7 / 4 if entry["weighted"] else None


def exact_case(name):
    """The table and the score of an entry of exact_posteriors.json."""
    from sklearn.datasets import load_diabetes, load_wine

    from bidag_sk import BDe, BGe

    if name == "asia":
        return table("asia.csv"), BDe()
    if name.startswith("sachs"):
        X = table("sachs_conditions.tsv").iloc[: 853 if "853" in name else None, :11]
    else:
        X = {"diabetes": load_diabetes, "wine": load_wine}[name](as_frame=True).data
    return X, BGe(standardize=True)
