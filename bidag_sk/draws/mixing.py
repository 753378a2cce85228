"""R-hat and the effective sample size (Vehtari et al. 2021), for many series at once.

They equal ArviZ's, which takes longer to import and to loop over series than most fits take.
Arrays are indexed by series, chain and time.
"""

import numpy as np
from scipy.special import ndtri


def r_hat(series: np.ndarray) -> np.ndarray:
    length = series.shape[2]
    within = series.var(axis=2, ddof=1).mean(axis=1)
    between = series.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.nan_to_num(between / within, nan=1 / length, posinf=np.inf)
    return np.sqrt(ratio + 1 - 1 / length)


def effective_size(series: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence. Pass the series through `halved` first."""
    _, n_chains, length = series.shape
    means = series.mean(axis=2, keepdims=True)
    spectrum = np.fft.rfft(series - means, 2 * length)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=1))[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    pooled = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (within - covariance) / np.where(pooled > 0, pooled, 1)
    correlation[:, 0], n_pairs = 1, (length - 1) // 2
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    left_over = even[np.arange(len(even)), counted.sum(axis=1)].clip(0)
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) - 1 + left_over
    size = n_chains * length
    return np.where(pooled[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)


def halved(series: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift looks like a disagreement."""
    half = series.shape[2] // 2
    return np.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)


def normal_scores(values: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which].reshape(values.shape)
