"""How time grows with the variables, the rows and the candidates."""

import pandas as pd

from bidag_sk import BDeCat, BGe, IterativeMCMC
from bidag_sk.datasets import make_categorical_network, make_gaussian_network
from tests.benchmarks.measure import measure
from tests.benchmarks.targets import fill_table, fit

KINDS = {"Gaussian": (make_gaussian_network, BGe), "binary": (make_categorical_network, BDeCat)}
TITLES = {
    "variables": "Best DAG, 1,000 rows",
    "rows": "Best DAG, 50 variables",
    "candidates": "One table, 100 variables",
}


def scaling():
    rows = []
    for kind, (make, score) in KINDS.items():
        model = IterativeMCMC(mode="map", random_state=0)
        for n in (25, 50, 100, 200, 400, 1000)[: 6 if kind == "Gaussian" else 5]:
            X = make(n, 1000, random_state=0)[0]
            rows.append((kind, "variables", n, measure(fit, model, X).seconds))
        for n_rows in (100, 1000, 10_000, 100_000):
            X = make(50, n_rows, random_state=0)[0]
            rows.append((kind, "rows", n_rows, measure(fit, model, X).seconds))
        likelihood = score().fit(make(100, 1000, random_state=0)[0])._fitted.likelihood
        for size in range(6, 15, 2):
            seconds = measure(fill_table, likelihood, size, 100).seconds
            rows.append((kind, "candidates", size, seconds))
    return pd.DataFrame(rows, columns=["kind", "axis", "size", "seconds"])


def draw_scaling(results, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, (axis, title) in zip(axes, TITLES.items(), strict=True):
        for kind, style, colour in zip(KINDS, ("o-", "s--"), ("#0072B2", "#D55E00"), strict=True):
            own = results[(results["kind"] == kind) & (results["axis"] == axis)]
            ax.plot(own["size"], own["seconds"], style, color=colour, label=kind)
        ax.set(
            title=title,
            xlabel=axis,
            yscale="log",
            xscale="linear" if axis == "candidates" else "log",
        )
        ax.set_xticks(sizes := results["size"][results["axis"] == axis].unique())
        ax.set_xticklabels(map("{:,}".format, sizes))
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.grid(color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("seconds")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)
