"""Other structure learners, and ours beside them on the same data."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bidag_sk import AutoScore, IterativeMCMC
from bidag_sk.datasets import make_categorical_network, make_gaussian_network
from bidag_sk.graphs.convert import as_adjacency, default_names
from bidag_sk.metrics import compare_graphs
from tests import shared
from tests.benchmarks.measure import measure

TIMEOUT = 10


def is_discrete(X):
    return all(dtype.kind != "f" for dtype in X.dtypes)


def as_numbers(X):
    return (
        X.apply(lambda column: pd.factorize(column)[0]).to_numpy()
        if is_discrete(X)
        else X.to_numpy()
    )


def ours(X, seed):
    return IterativeMCMC(mode="map", random_state=seed).fit(X).cpdag_


def flop(X, seed, restarts=20):
    import flopsearch

    return flopsearch.flop(X.to_numpy(), 2.0, restarts=restarts) != 0


def pc_skeleton(X):
    from causallearn.utils.cit import CIT
    from causallearn.utils.PCUtils.SkeletonDiscovery import skeleton_discovery

    data = X.to_numpy()
    return skeleton_discovery(data, 0.05, CIT(data, "fisherz"), show_progress=False).G.graph != 0


def pc(X, seed):
    from causallearn.search.ConstraintBased.PC import pc

    found = pc(as_numbers(X), 0.05, "gsq" if is_discrete(X) else "fisherz", show_progress=False)
    return as_adjacency(found, default_names(X.shape[1]))


def boss(X, seed):
    from causallearn.search.PermutationBased.BOSS import boss

    score = "local_score_BDeu" if is_discrete(X) else "local_score_BIC_from_cov"
    return as_adjacency(boss(as_numbers(X), score, verbose=False), default_names(X.shape[1]))


def andrey_boss(X, seed):
    import andrey

    score = "local_score_BDeu" if is_discrete(X) else "local_score_BIC_from_cov"
    return andrey.boss(as_numbers(X), score_func=score, seed=seed).structure.to_numpy() == 1


def hill_climbing(X, seed):
    from pgmpy.estimators import HillClimbSearch

    table = X.astype(str).astype("category") if is_discrete(X) else X
    found = HillClimbSearch(table).estimate(
        "bic-d" if is_discrete(X) else "bic-g", show_progress=False
    )
    return as_adjacency(list(found.edges()), list(X.columns))


def bnlearn_tabu(X, seed):
    import pybnlearn

    table = X.astype(str).astype("category") if is_discrete(X) else X
    return as_adjacency(pybnlearn.tabu(table).arcs, list(X.columns))


@functools.cache
def has_r_bidag():
    command = ["Rscript", "-e", "library(BiDAG)"]
    return (
        bool(shutil.which("Rscript"))
        and subprocess.run(command, capture_output=True).returncode == 0
    )


def r_bidag(X, seed):
    """The seconds that ``iterativeMCMC`` takes with its defaults, and its score."""
    program = (
        "a <- commandArgs(TRUE); set.seed(a[3]); X <- read.csv(a[1]); library(BiDAG);"
        "t <- system.time(fit <- iterativeMCMC(scoreparameters(a[2], X), verbose = FALSE));"
        "cat('\\n', t[['elapsed']], sprintf('%.4f', fit$score))"
    )
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(as_numbers(X)).to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", "-e", program, path, "bdecat" if is_discrete(X) else "bge", str(seed)]
        return tuple(map(float, subprocess.check_output(command, text=True).split()[-2:]))


def import_peers():
    """So that no peer pays for its imports in its time."""
    X = make_gaussian_network(4, 50, random_state=0)[0]
    for method in METHODS.values():
        method(X, 0)


METHODS = {
    "bidag-sk": ours,
    "FLOP": flop,
    "PC": pc,
    "BOSS": boss,
    "Andrey's BOSS": andrey_boss,
    "hill climbing": hill_climbing,
    "bnlearn's tabu": bnlearn_tabu,
}


def gaussian(n, degree, n_rows, hubs=False):
    name = f"Gaussian: {n:,} nodes, degree {degree}{', hubs' * hubs}, {n_rows:,} rows"
    options = {"degree": degree, "hubs": hubs, "standardize": True}
    return name, lambda seed: make_gaussian_network(n, n_rows, random_state=seed, **options)


def categorical(n, n_rows):
    name = f"categorical: {n} nodes, degree 3, {n_rows:,} rows"
    return name, lambda seed: make_categorical_network(
        n, n_rows, degree=3, n_levels=(2, 4), random_state=seed
    )


def from_file(name, truth=None):
    return name.split(".")[0], lambda seed: (shared.table(name), truth and shared.truth(truth))


def cases():
    simulated = [
        gaussian(20, 2, 100),
        gaussian(20, 4, 100_000),
        gaussian(50, 2, 1000),
        gaussian(50, 4, 1000, hubs=True),
        gaussian(50, 8, 1000),
        gaussian(100, 4, 100),
        gaussian(100, 4, 10_000, hubs=True),
        gaussian(200, 2, 1000),
        gaussian(200, 6, 1000),
        gaussian(1000, 2, 1000),
        categorical(20, 1000),
        categorical(100, 5000),
    ]
    files = [
        from_file("gsim100.csv", "gsim_truth.csv"),
        from_file("gsim.csv", "gsim_truth.csv"),
        from_file("ecoli70.csv.gz", "ecoli70_truth_edges.csv"),
        from_file("light_tunnel.csv.gz", "light_tunnel_truth_edges.csv"),
        from_file("alarm.csv.gz", "alarm_truth_edges.csv"),
        from_file("hepar2.csv.gz", "hepar2_truth_edges.csv"),
        from_file("andes.csv.gz"),
        from_file("pigs.csv.gz"),
    ]
    return simulated + files * shared.FOLDER.exists()


def some_dag(graph):
    """A DAG in a partially directed graph's class (Dor and Tarsi 1992), or None if it has none."""
    left, dag, nodes = graph.copy(), graph & ~graph.T, set(range(len(graph)))
    while nodes:
        for node in nodes:
            around, undirected = np.flatnonzero(left[:, node]), np.flatnonzero(left[node])
            joined = left[np.ix_(undirected, around)] | left[np.ix_(around, undirected)].T
            if left[undirected, node].all() and (joined | (undirected[:, None] == around)).all():
                break
        else:
            return None
        dag[undirected, node], left[node], left[:, node] = True, False, False
        nodes.remove(node)
    return dag


def judged(method, X, truth, seed, timeout):
    """Time, memory, score and SHD of one run, or None if it ran out of time."""
    if (run := measure(method, X, seed, timeout=timeout)) is None:
        return None
    graph = np.asarray(run.result) != 0
    found = {"seconds": run.seconds, "mb": run.added_mb, "score": np.nan, "shd": np.nan}
    if (dag := some_dag(graph)) is not None:
        found["score"] = AutoScore().fit(X).dag_score(dag)
    if truth is not None:
        truth = as_adjacency(truth, list(X.columns))
        found["shd"] = compare_graphs(graph, truth, cpdag=True)["shd"]
    return found


def comparison(n_seeds=3):
    """Means by case and method.

    Every method gets the cases of up to 100 nodes. Above, one that timed out is not given twice as
    many nodes.
    """
    import_peers()
    rows, too_many = [], {}
    for case, make in cases():
        problems = [make(seed) for seed in range(n_seeds)]
        first = problems[0][0]
        discrete, n = is_discrete(first), first.shape[1]
        for name, method in METHODS.items():
            if (name == "FLOP" and discrete) or n >= too_many.get((name, discrete), np.inf):
                continue
            if name == "FLOP" and n > 500:
                method = functools.partial(flop, restarts=0)
            is_fast = name in ("bidag-sk", "FLOP")
            timeout, runs = 120 if is_fast else TIMEOUT, []
            for seed, (X, truth) in enumerate(problems):
                if None not in runs and (is_fast or not seed or not X.equals(first)):
                    runs.append(judged(method, X, truth, seed, timeout))
            if None in runs:
                too_many[name, discrete] = max(2 * n, 101)
            means = {} if None in runs else pd.DataFrame(runs).mean(skipna=False)
            rows.append({"case": case, "method": name, "timeout": timeout, **means})
            print(*rows[-1].values(), sep=" | ", flush=True)
    results = pd.DataFrame(rows)
    results["score"] -= results.groupby("case")["score"].transform("first")  # Ours comes first.
    return results


def comparison_table(results):
    def cell(run):
        if np.isnan(run.seconds):
            return f"over {run.timeout} s"
        parts = [f"{float(f'{run.seconds:.2g}'):g} s", f"{run.mb:.0f} MB"]
        if not np.isnan(run.shd):
            parts.append(f"SHD {run.shd:.1f}".removesuffix(".0"))
        if not np.isnan(run.score) and run.method != "bidag-sk":
            parts.append(f"score {round(run.score):+,}")
        return ", ".join(parts)

    cells = results.assign(cell=[cell(run) for run in results.itertuples()])
    table = cells.pivot(index="case", columns="method", values="cell")
    table = table.loc[results["case"].unique(), list(METHODS)]
    return table.fillna("").rename_axis("Case").reset_index()


def draw_comparison(results, path):
    import matplotlib.pyplot as plt

    means = results.set_index(["case", "method"])[["seconds", "shd"]]
    names = list(results["case"].unique())
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(11, 6), layout="constrained")
    styles = zip(
        METHODS,
        "os^v<DP",
        ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#666666", "#000000"],
        strict=True,
    )
    for method, marker, colour in styles:
        own = means.xs(method, level="method").reindex(names)
        for ax, column in zip(axes, own, strict=True):
            face = colour if method == "bidag-sk" else "none"
            ax.plot(
                own[column],
                names,
                marker,
                color=colour,
                markerfacecolor=face,
                label=method,
                clip_on=False,
            )
    axes[0].set(xscale="log", xlabel="seconds")
    axes[1].set_xscale("symlog", linthresh=1, linscale=0.4)
    axes[1].set(
        xlabel="CPDAG distance from the truth (SHD)", xlim=(0, None), ylim=(len(names) - 0.5, -0.5)
    )
    for ax in axes:
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False
    )
    figure.savefig(path, dpi=100)
