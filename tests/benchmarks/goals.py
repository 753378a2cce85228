"""Figures beside their targets.

A target in seconds assumes that causal-learn's PC skeleton takes 7 s on gsim100.csv, and is scaled
by what that takes in this run. A figure `for_manual` also goes there, without its target.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests import shared
from tests.benchmarks import peers
from tests.benchmarks.measure import measure


class Goal(NamedTuple):
    work: str
    measured: str
    target: str = ""
    met: bool | None = None
    on_page: bool = False


def goals_table(*parts):
    """Each part yields goals, or their first fields. Prints all, and returns the manual's."""
    rows = []
    for part in parts:
        yardstick.cache_clear()  # The machine's speed drifts.
        for fields in part():
            work, measured, target, met, on_page = Goal(*fields)
            verdict = "" if met is None else "met" if met else "MISSED"
            print(work, measured, target, verdict, sep=" | ", flush=True)
            rows += [(work, measured)] * on_page
    return pd.DataFrame(rows, columns=["Work", "Measured"])


def for_manual(goal):
    return Goal(*goal)._replace(on_page=True)


def at_most(work, value, limit, unit=""):
    shown = [f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (value, limit)]
    return Goal(work, shown[0] + unit, f"{shown[1]}{unit} or less", bool(value <= limit))


def timed(work, seconds, at_seven, note="", holds=True):
    limit = at_seven * yardstick() / 7
    target = f"{limit:.3g} s ({at_seven:.3g} s unscaled)"
    return Goal(work, f"{seconds:.3g} s{note}", target, bool(seconds <= limit and holds))


def memory(mb, limit):
    return at_most("the same: peak memory", mb, limit, " MB")


@functools.cache
def yardstick():
    X = shared.table("gsim100.csv")
    peers.pc_skeleton(X.iloc[:, :5])
    return measure(peers.pc_skeleton, X).seconds


def fit(model, X):
    return model.fit(X)


def fits(make, X, seeds=range(5), **options):
    """The median time, the largest peak memory, and the models."""
    runs = [measure(fit, make(seed), X, **options) for seed in seeds]
    seconds = np.median([run.seconds for run in runs])
    return seconds, max(run.peak_mb for run in runs), [run.result for run in runs]
