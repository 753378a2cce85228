"""Rows that set a figure beside its target."""

import pandas as pd

from tests import shared
from tests.benchmarks import peers
from tests.benchmarks.measure import measure
from tests.benchmarks.targets import MET, MISSED


def goals_table(*parts):
    """Each part yields the work, the figure, and maybe a target and whether that is met."""
    rows = []
    for part in parts:
        for work, measured, *goal in part():
            target, met = goal or ("", None)
            rows.append((work, measured, target, "" if met is None else MET if met else MISSED))
            print(*rows[-1], sep=" | ", flush=True)
    return pd.DataFrame(rows, columns=["Work", "Measured", "Target", "Met"])


def at_most(work, value, limit, unit=""):
    return work, f"{value:.3g}{unit}", f"{limit:.3g}{unit} or less", value <= limit


def scaled(seconds):
    """A time limit for a machine on which causal-learn's PC skeleton takes 7 s on gsim100.csv."""
    X = shared.table("gsim100.csv")
    peers.pc_skeleton(X.iloc[:, :5])
    return seconds * measure(peers.pc_skeleton, X).seconds / 7
