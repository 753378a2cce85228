"""A censored time as a number whose mean is that of the time up to a horizon.

It is the doubly robust transformation of Rubin and van der Laan (2007), which is right if either of
two Cox models is: that of the censoring, or that of the event.
"""

from typing import Any, NamedTuple

import numpy as np

from bidag_sk.effects.question import is_number, quantiles

FOLLOWED = 0.1  # The default horizon is reached by this share of each arm.
MAX_WEIGHT = 20.0  # No row stands for more than so many that were censored.
_BINS = 40  # The time that a survivor can expect is taken as constant within each.
_MAX_STEPS, _SETTLED = 30, 1e-6


class Restricted(NamedTuple):
    values: np.ndarray
    unfollowed: float  # The share of the rows whose like are hardly ever followed to the horizon.


def horizon_of(
    given: Any, time: np.ndarray, weights: np.ndarray, arms: list[np.ndarray], name: Any
) -> float:
    """The user's, or a round time that every arm reaches."""
    if min(time[arm].min() for arm in arms) < 0:
        raise ValueError(f"{name!r} holds negative times. Count them from the start of follow-up.")
    if given is None:
        last = min(float(quantiles(time[arm], weights[arm], 1 - FOLLOWED)) for arm in arms)
        if last == 0:
            raise ValueError(f"{name!r} is 0 in nearly all rows of one arm. Give a horizon.")
        unit = 10 ** (np.floor(np.log10(last)) - 1)
        return float(f"{np.floor(last / unit + 1e-9) * unit:.2g}")
    end = min(time[arm].max() for arm in arms)
    if not is_number(given) or not 0 < given <= end:
        raise ValueError(
            f"horizon is {given!r}. Give a time above 0 and up to {end:g}, where the follow-up of "
            f"{name!r} ends."
        )
    return float(given)


def restricted_times(
    time: np.ndarray,
    seen: np.ndarray,
    covariates: np.ndarray,
    weights: np.ndarray,
    arms: list[np.ndarray],
    horizon: float,
) -> Restricted:
    """``seen`` is true where the event was. Each arm has baseline hazards of its own."""
    lost, end = ~seen & (time < horizon), np.minimum(time, horizon)
    found, unfollowed = end.copy(), 0.0
    if not any(lost[arm].any() for arm in arms):
        return Restricted(found, unfollowed)
    # At a tie the event comes first, so its row is no longer at risk of being censored.
    at_risk = np.where(lost, end, np.nextafter(end, -np.inf))
    censoring = _cox(at_risk, lost, covariates, weights, arms)
    events = _cox(end, seen & (time < horizon), covariates, weights, arms)
    edges = np.linspace(0, horizon, _BINS + 1)
    for arm, of_censoring, of_event in zip(arms, censoring, events, strict=True):
        expected = _expected_ends(of_event, edges)
        until = np.minimum(at_risk[arm, None], np.nextafter(edges, -np.inf))
        inverse = np.exp(np.minimum(of_censoring.cumulative(until), np.log(MAX_WEIGHT)))
        bins = np.minimum(np.searchsorted(edges, end[arm], side="right") - 1, _BINS - 1)
        last = np.where(lost[arm], expected[np.arange(len(bins)), bins], end[arm])
        found[arm] = last * inverse[:, -1] - np.sum(expected * np.diff(inverse), axis=1)
        whole = of_censoring.cumulative(np.array([horizon]))[:, 0]
        unfollowed += weights[arm] @ (whole > np.log(MAX_WEIGHT))
    return Restricted(found, unfollowed / sum(weights[arm].sum() for arm in arms))


class _Hazards(NamedTuple):
    """Of the rows of one arm."""

    times: np.ndarray
    baseline: np.ndarray  # Before the first time, and then up to each.
    risks: np.ndarray

    def cumulative(self, at: np.ndarray) -> np.ndarray:
        return self.risks[:, None] * self.baseline[np.searchsorted(self.times, at, side="right")]


def _expected_ends(hazards: _Hazards, edges: np.ndarray) -> np.ndarray:
    """By row and bin: the restricted time of one who has survived to the bin's middle."""
    points = np.append((edges[:-1] + edges[1:]) / 2, edges[-1])
    survives, widths = np.exp(-np.diff(hazards.cumulative(points))), np.diff(points)
    left = np.zeros((len(survives), len(points)))
    for k in reversed(range(len(widths))):
        left[:, k] = widths[k] * (1 + survives[:, k]) / 2 + survives[:, k] * left[:, k + 1]
    return (points + left)[:, :-1]


def _cox(
    time: np.ndarray,
    event: np.ndarray,
    covariates: np.ndarray,
    weights: np.ndarray,
    arms: list[np.ndarray],
) -> list[_Hazards]:
    """Breslow's likelihood, with a standard normal prior. Without covariates it is Kaplan-Meier."""
    strata = [_Stratum(time[arm], event[arm], covariates[arm], weights[arm]) for arm in arms]
    slopes = np.zeros(covariates.shape[1])
    for _ in range(_MAX_STEPS):
        scores, informations = zip(*(each.derivatives(slopes) for each in strata), strict=True)
        score = sum(scores) - slopes
        step = np.linalg.solve(sum(informations) + np.eye(len(slopes)), score)
        slopes = slopes + step / max(1, np.abs(step).max(initial=0))
        if score @ step < _SETTLED:
            break
    return [each.hazards(slopes) for each in strata]


class _Stratum:
    def __init__(
        self, time: np.ndarray, event: np.ndarray, covariates: np.ndarray, weights: np.ndarray
    ) -> None:
        self.times, self.which = np.unique(time, return_inverse=True)
        self.order = np.argsort(-time, kind="stable")
        self.ends = len(time) - 1 - np.searchsorted(np.sort(time), self.times)
        self.covariates = covariates - np.average(covariates, axis=0, weights=weights)
        self.weights, self.events = weights, weights * event
        self.counts = np.bincount(self.which, self.events)

    def at_risk(self, by_row: np.ndarray) -> np.ndarray:
        """At each time, the sum over the rows that last so long."""
        return np.cumsum(by_row[self.order], axis=0)[self.ends]

    def risks(self, slopes: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.covariates @ slopes, -30, 30))

    def derivatives(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, risks = self.covariates, self.weights * self.risks(slopes)
        totals = self.at_risk(risks)
        means = self.at_risk(z * risks[:, None]) / totals[:, None]
        expected = risks * np.cumsum(self.counts / totals)[self.which]
        return (self.events - expected) @ z, z.T * expected @ z - means.T * self.counts @ means

    def hazards(self, slopes: np.ndarray) -> _Hazards:
        risks, sizes = self.risks(slopes), self.at_risk(self.weights)
        steps = -np.log(np.maximum(1 - self.counts / sizes, 1e-12))
        steps *= sizes / self.at_risk(self.weights * risks)
        return _Hazards(self.times, np.append(0, np.cumsum(steps)), risks)
