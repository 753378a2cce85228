"""Whole numbers that are modelled as numbers, but act as labels: regions, sites, diagnoses."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc
from sklearn.isotonic import isotonic_regression

from bidag_sk.data.checks.scales import centred_ranks, some_rows
from bidag_sk.data.dataset import Dataset, has_fractions, take_rows
from bidag_sk.data.findings import Finding, named
from bidag_sk.data.table import Slicing

MOST_CODES = 100
ROWS_PER_CODE = 5  # With fewer, a code's mean is noise.
MOST_TARGETS = 200  # Other columns to compare with, which bounds the time on wide tables.
FALSE_ALARMS = 1e-4  # For the whole table, and low because the F test is rough for rare codes.
# The jumps between codes must explain this share of another column's variance, and this share
# of all that the codes explain, beyond a smooth or a monotone curve.
SMALLEST_SHARE = 0.03
ROUGH_SHARE = 0.35
_DEGREE = 3  # Of that curve. It is lower for few codes, which a cubic would fit exactly.


def unordered_codes(data: Dataset, categorical: np.ndarray, slicing: Slicing) -> Iterator[Finding]:
    """Columns of whole numbers from one of which to the next another column's mean jumps about."""
    n_subjects = len(data.values) // slicing.n_slices
    rows = some_rows(len(data.values))
    if slicing.n_static:  # A subject's slices would repeat its static values.
        rows = (some_rows(n_subjects) + 1) * slicing.n_slices - 1
    values, weights = take_rows(data.values, rows), data.weights[rows]
    whole = np.flatnonzero(~categorical & ~has_fractions(values))
    if not len(whole):
        return
    others = np.unique(np.linspace(0, data.n - 1, min(data.n, MOST_TARGETS)).round().astype(int))
    targets, level = centred_ranks(values[:, others]), FALSE_ALARMS / (len(whole) * len(others))
    weights = weights / weights.max()
    weights *= weights.sum() / (weights @ weights)  # They now sum to the effective sample size.
    shares = np.array([_jumps(values[:, i], targets, weights, level) for i in whole])
    shares[whole[:, None] == others] = 0
    if columns := tuple(data.names[i] for i in whole[shares.any(axis=1)]):
        code, target = np.unravel_index(shares.argmax(), shares.shape)
        cause, effect = data.names[whole[code]], data.names[others[target]]
        yield Finding(
            "unordered codes",
            columns,
            f"The whole numbers of {named(columns)} look like labels: {effect!r} jumps up and down "
            f"from one value of {cause!r} to the next. As numbers, they lose their edges. If they "
            "are labels, give the column the type 'category', or call it \"categorical\" in the "
            "score's column_types.",
        )


def _jumps(codes: np.ndarray, targets: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """The share of each target's variance that only a rough function explains, where it counts."""
    shares = np.zeros(targets.shape[1])
    if len(distinct := np.unique(codes[~np.isnan(codes)])) > MOST_CODES:
        return shares
    members = (codes == distinct[:, None]) * weights
    members = members[members.sum(axis=1) >= ROWS_PER_CODE]
    if (k := len(members)) < 3:
        return shares
    sizes = members.sum(axis=1)
    means = members @ targets / sizes[:, None]
    variances = members @ targets**2 / sizes[:, None] - means**2
    # A code's own variance where that is larger, or a rare event in a rare code would be a jump.
    variances = np.maximum(variances, sizes @ variances / (sizes.sum() - k) + 1e-9)
    noise = variances.mean(axis=0)
    between = sizes @ (means - sizes @ means / sizes.sum()) ** 2
    degree, place = min(_DEGREE, k // 2), (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    curve = np.polynomial.polynomial.polyfit(place, means, degree, w=np.sqrt(sizes))
    rough = sizes @ (means - np.polynomial.polynomial.polyval(place, curve).T) ** 2
    freedom = k - 1 - degree
    unlikely = fdtrc(freedom, sizes.sum() - k, rough / freedom / noise) < level
    for i in np.flatnonzero(unlikely):
        excess = min(rough[i], _off_monotone(means[:, i], sizes)) - freedom * noise[i]
        if excess > max(ROUGH_SHARE * between[i], SMALLEST_SHARE * sizes.sum()):
            shares[i] = excess / sizes.sum()
    return shares


def _off_monotone(means: np.ndarray, sizes: np.ndarray) -> float:
    """The sum of squares around the best rising or falling curve, which may be a step."""
    fits = (isotonic_regression(means, sample_weight=sizes, increasing=up) for up in (True, False))
    return min(float(sizes @ (means - fit) ** 2) for fit in fits)
