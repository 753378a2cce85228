"""How time and memory grow with the variables, the rows and the share of missing cells."""

import numpy as np
import pandas as pd

from bidag_sk import PartitionMCMC
from bidag_sk.datasets import make_categorical_network, make_gaussian_network
from tests.benchmarks.measure import measure

KINDS = {"Gaussian": make_gaussian_network, "binary": make_categorical_network}
AXES = {  # The sizes, and the variables, rows and missing share for each.
    "variables (1,000 rows)": ((25, 50, 100, 200, 400), lambda n: (n, 1000, 0)),
    "rows (25 variables)": ((100, 1000, 10_000, 100_000), lambda rows: (25, rows, 0)),
    "rows (25 variables, 5% missing)": ((300, 3000, 30_000), lambda rows: (25, rows, 0.05)),
    "% missing (25 variables, 1,000 rows)": ((0, 5, 10, 20, 30), lambda k: (25, 1000, k / 100)),
}


def converges(X):
    return PartitionMCMC(random_state=0).fit(X).converged_


def scaling():
    rows = []
    for kind, make in KINDS.items():
        for axis, (sizes, shape) in AXES.items():
            for size in sizes:
                n, n_rows, missing = shape(size)
                X = make(n, n_rows, random_state=0)[0]
                X = X.mask(np.random.default_rng(0).random(X.shape) < missing)
                run = measure(converges, X, repeat=False)
                rows.append((kind, axis, size, run.seconds, run.added_mb, run.result))
                print(*rows[-1], sep=" | ", flush=True)
    return pd.DataFrame(rows, columns=["kind", "axis", "size", "seconds", "MB", "converged"])


def draw_scaling(results, path):
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator

    figure, axes = plt.subplots(
        2, len(AXES), figsize=(12, 5.5), sharex="col", sharey="row", layout="constrained"
    )
    for column, (axis, (sizes, _)) in zip(axes.T, AXES.items(), strict=True):
        for ax, unit in zip(column, ("seconds", "MB"), strict=True):
            for kind, style, colour in zip(
                KINDS, ("o-", "s--"), ("#0072B2", "#D55E00"), strict=True
            ):
                own = results[(results["kind"] == kind) & (results["axis"] == axis)]
                ax.plot(own["size"], own[unit], style, color=colour, label=kind)
                failed = own[~own["converged"]]
                ax.plot(failed["size"], failed[unit], style[0], color=colour, markerfacecolor="w")
            ax.set(yscale="log", xscale="log" if sizes[0] else "linear")
            ax.set_xticks(sizes, map("{:,}".format, sizes))
            ax.set_xticks([], minor=True)
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter("")
            ax.grid(color="0.92")
            ax.spines[["top", "right"]].set_visible(False)
        column[1].set_xlabel(axis)
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("MB added to the process")
    axes[0, 0].legend(frameon=False, title="hollow: not converged")
    figure.savefig(path, dpi=100)
