"""Links with lags beside PCMCI+, forecasts, and one long series."""

import importlib.util

import numpy as np

from bidag_sk import DBN, PartitionMCMC
from bidag_sk.datasets import make_dynamic_network
from tests.benchmarks import forecasts
from tests.benchmarks.goals import at_most, goals_table, yardstick
from tests.benchmarks.measure import load_kernels, measure

N_LAGS = 3


def simulated(n, n_steps, seed):
    """One row per step, and the links into a step from each variable at each lag, oldest first."""
    X, truth = make_dynamic_network(n, 1, n_slices=n_steps, n_lags=N_LAGS, random_state=seed)
    return X.to_numpy().reshape(n_steps, n), truth.to_numpy()[:, -n:] != 0


def ours(series):
    model = PartitionMCMC(DBN(n_slices=len(series), n_lags=N_LAGS), random_state=0)
    joined = model.fit(series.reshape(1, -1)).edge_probabilities("skeleton")
    return joined.to_numpy()[:, -series.shape[1] :] > 0.5


def pcmci(series):
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    graph = PCMCI(DataFrame(series), ParCorr()).run_pcmciplus(tau_max=N_LAGS)["graph"]
    return np.vstack([graph[:, :, lag] != "" for lag in range(N_LAGS, -1, -1)])


def wrong_links(found, truth):
    """Missing or extra. Within a step, a link counts in either direction."""
    n = truth.shape[1]
    within = (found[-n:] | found[-n:].T) != (truth[-n:] | truth[-n:].T)
    return int(np.sum(found[:-n] != truth[:-n]) + within.sum() // 2)


def errors_and_seconds(method, repeats):
    cases = [simulated(12, 1000, seed) for seed in range(repeats)]
    method(cases[0][0][:50, :3])  # Imports are not timed.
    runs = [(measure(method, series, repeat=False), truth) for series, truth in cases]
    return np.array([(wrong_links(run.result, truth), run.seconds) for run, truth in runs])


def links(repeats=30, n_compared=5):
    """The count varies much: where stability shrinks the slopes, some are too weak to be seen."""
    found = errors_and_seconds(ours, repeats)
    yield at_most("12 variables, 1,000 steps, 3 lags: wrong links", found[:, 0].mean(), 2)
    yield f"the same: most in one of the {repeats} series", f"{found[:, 0].max():.0f}"
    if importlib.util.find_spec("tigramite") is None:
        yield "PCMCI+", "not installed"
        return
    wrong, seconds = found[:n_compared].mean(axis=0)
    theirs = errors_and_seconds(pcmci, n_compared).mean(axis=0)
    yield (
        f"PCMCI+ on {n_compared} of them: wrong links",
        f"{theirs[0]:.3g}",
        f"above our {wrong:.3g}",
        theirs[0] > wrong,
    )
    yield "the same: time", f"{theirs[1]:.3g} s", f"above our {seconds:.3g} s", theirs[1] > seconds


def chickenpox():
    (_, error), *others = forecasts.chickenpox_table().to_numpy()
    yield at_most("chickenpox, one week ahead: RMSE", error, 0.976)
    for method, error in others:
        yield f"the same: {method}", f"{error:.3g}"


def intervals():
    for name, *shares in forecasts.intervals_table().to_numpy():
        met = all(0.87 <= share <= 0.93 for share in shares)
        measured = "{:.1%} and {:.1%}".format(*shares)
        yield f"90% intervals one and four steps ahead, {name}", measured, "87% to 93%", met


def long_series():
    limit, runs = 30 * yardstick() / 7, []
    for n_steps in (25_000, 100_000):
        series, truth = simulated(20, n_steps, 0)
        runs.append(measure(ours, series, warm_up=load_kernels))
    short, long = runs
    yield at_most("100,000 steps, 20 variables, 3 lags", long.seconds, limit, " s")
    yield at_most("the same: peak memory", long.peak_mb / 1024, 1, " GB")
    yield "the same: wrong links", wrong_links(long.result, truth)
    for what, field in (("time", "seconds"), ("added memory", "added_mb")):
        ratio = getattr(long, field) / getattr(short, field)
        yield at_most(f"the same: {what} over that of 25,000 steps", ratio, 4)


def series_table():
    return goals_table(links, chickenpox, intervals, long_series)
