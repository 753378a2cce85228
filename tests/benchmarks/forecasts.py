"""The error of forecasts on a real series, and how often their intervals cover simulated ones."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.linear_model import LinearRegression
from sklearn.metrics import root_mean_squared_error

from bidag_sk import DBN, PartitionMCMC
from tests import shared

N_LAGS = 2
SHAPES = {
    "Gaussian": lambda z: z,
    "skewed": lambda z: np.exp(z / z.std(axis=0)),
    "five ordered levels": lambda z: np.digitize(z / z.std(axis=0), [-1.2, -0.4, 0.4, 1.2]),
}


def windows(series, n_slices):
    """Each run of consecutive slices, as one wide row."""
    runs = sliding_window_view(series, n_slices, axis=0)
    return runs.transpose(0, 2, 1).reshape(len(runs), -1)


def fitted(series):
    model = PartitionMCMC(DBN(n_slices=len(series), n_lags=N_LAGS), random_state=0)
    return model.fit(series.reshape(1, -1))


def chickenpox_table(n_weeks=104):
    series = np.log1p(shared.table("chickenpox.csv").to_numpy())
    past, future = windows(series[:-1], N_LAGS), series[N_LAGS:]
    autoregression = LinearRegression().fit(past[:-n_weeks], future[:-n_weeks])
    forecasts = {
        "`forecast`, two lags": fitted(series[:-n_weeks]).forecast(past[-n_weeks:]),
        "vector autoregression, two lags": autoregression.predict(past[-n_weeks:]),
        "the week before": future[-n_weeks - 1 : -1],
    }
    truth = future[-n_weeks:].ravel()
    rows = [(k, root_mean_squared_error(truth, np.ravel(x))) for k, x in forecasts.items()]
    return pd.DataFrame(rows, columns=["Method", "Root mean square error"]).round(3)


def lagged_series(n, n_steps, rng):
    """Each variable follows its own past, another's at any lag, and maybe one of its own slice."""
    slopes, own = np.zeros((N_LAGS + 1, n, n)), np.arange(n)
    slopes[-2, own, own] = rng.uniform(0.2, 0.5, n)
    others = (own + rng.integers(1, n, n)) % n
    slopes[rng.integers(N_LAGS, size=n), others, own] = rng.choice([-0.35, 0.35], n)
    slopes[-1, own[:-1:2], own[1::2]] = 0.4
    spread, series = np.linalg.inv(np.eye(n) - slopes[-1]), rng.normal(size=(n_steps + 50, n))
    for t in range(N_LAGS, len(series)):
        series[t] = (series[t] + series[t - N_LAGS : t].ravel() @ np.vstack(slopes[:-1])) @ spread
    return series[50:]


def covered(shape, seed, n=5, n_fitted=300, n_steps=4, n_draws=200):
    """For each step ahead, the share of held-out values that lie in their 90% interval."""
    rng, n_past = np.random.default_rng(seed), N_LAGS + 2
    series = shape(lagged_series(n, 4 * n_fitted, rng))
    rows = windows(series[n_fitted:], n_past + n_steps)[:: n_past + n_steps]
    past, future = rows[:, : n_past * n], rows[:, None, n_past * n :]
    draws = fitted(series[:n_fitted]).forecast(past, n_steps, n_draws=n_draws)
    draws = draws.to_numpy().reshape(len(rows), n_draws, -1)
    below, tied = (draws < future).sum(axis=1), (draws == future).sum(axis=1)
    # A level takes a random place among its equals.
    place = (below + rng.random(tied.shape) * (tied + 1)) / (n_draws + 1)
    return (np.abs(place - 0.5) < 0.45).reshape(-1, n_steps, n).mean(axis=(0, 2))


def intervals_table(n_series=10):
    rows = [
        (name, *np.mean([covered(shape, seed) for seed in range(n_series)], axis=0)[[0, -1]])
        for name, shape in SHAPES.items()
    ]
    return pd.DataFrame(rows, columns=["Series", "One step ahead", "Four steps ahead"]).round(3)
