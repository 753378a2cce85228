"""The speed of the search for the best DAG."""

import itertools

import numpy as np

from bidag_sk import DBN, BDe, BDeCat, BGe, IterativeMCMC
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.metrics import compare_graphs
from bidag_sk.priors import interaction_matrix
from bidag_sk.search_space import PC
from tests import shared
from tests.benchmarks import peers
from tests.benchmarks.goals import at_most, fits, for_manual, goals_table, timed, yardstick
from tests.benchmarks.measure import measure

# R BiDAG 2.1.4's seconds and scores, where the yardstick took about 7 s.
R_ELSEWHERE = {"alarm": (5.7, -53422.82), "hepar2": (36, -98656.46), "kirc": (54, -2498.51)}
R_ON_GSIM100 = "265 s, score -15196.64"  # With its defaults, on the same kind of machine.


def search(score, space="pc", **options):
    return lambda seed: IterativeMCMC(score, space, mode="map", random_state=seed, **options)


def from_pc():
    seconds, _, models = fits(search(BGe()), shared.table("gsim100.csv"))
    worst, share = min(model.log_score_ for model in models), f"1/{yardstick() / seconds:.0f}"
    note = f", {share} of causal-learn's PC, worst score {worst:.2f}"
    yield for_manual(timed("iterative search from PC, gsim100", seconds, 7 / 40, note))
    yield for_manual(("R BiDAG on gsim100, from an earlier run", R_ON_GSIM100))
    for name, (r_seconds, r_score) in R_ELSEWHERE.items():
        X, score, n_seeds = shared.table(f"{name}.csv" + ".gz" * (name != "kirc")), BDeCat(), 5
        if name == "kirc":
            tables = [shared.table(f"string_{part}.csv") for part in ("interactions", "mapping")]
            score = BDe(edge_penalty_matrix=interaction_matrix(X.columns, *tables))
            n_seeds = 30
        seconds, _, models = fits(search(score), X, range(n_seeds), repeat=False)
        reached = sum(model.log_score_ >= r_score - 0.005 for model in models)
        note = f", R's score or better for {reached} of {n_seeds} seeds"
        work, holds = f"iterative search from PC, {name}", reached >= n_seeds * 29 / 30
        yield for_manual(timed(work, seconds, r_seconds / 30, note, holds))
    seconds = fits(search(DBN(BGe(), n_slices=5, n_static=3)), shared.table("dbn.csv"))[0]
    yield for_manual(timed("iterative search from PC, dynamic network", seconds, 0.3))


def beside_r():
    """Where R BiDAG is installed."""
    cases = [("gsim100.csv", BGe(), 1000), ("alarm.csv.gz", BDeCat(), 30)]
    for name, score, times in cases if peers.has_r_bidag() else []:
        seconds, _, models = fits(search(score), X := shared.table(name))
        r_seconds, r_score = peers.r_bidag(X, 0)
        ours = np.median([model.log_score_ for model in models])
        yield (
            f"iterative search against R BiDAG, {name.split('.')[0]}",
            f"{seconds:.2f} s and score {ours:.2f}, against {r_seconds:.1f} s and {r_score:.2f}",
            f"{times} times as fast",
            bool(r_seconds > times * seconds and ours >= r_score - 0.005),
        )


def pc():
    seconds, _, (ours, *_) = fits(lambda seed: PC(), X := shared.table("gsim100.csv"))
    theirs = measure(peers.pc_skeleton, X)
    ratio, same = theirs.seconds / seconds, np.array_equal(ours.adjacency_matrix_, theirs.result)
    measured = f"{seconds:.3f} s, {ratio:.0f} times as fast" + ", same skeleton" * same
    met = bool(ratio >= 100 and same)
    yield for_manual(("`PC` against causal-learn, gsim100", measured, "100 times", met))


def beside_flop():
    found, designs = [], itertools.product([50, 100, 200], [2, 4], [False, True])
    for seed, (n, degree, hubs) in enumerate(designs):
        options = {"degree": degree, "hubs": hubs, "standardize": True}
        X, truth = make_gaussian_network(n, 1000, random_state=100 + seed, **options)
        runs = [measure(method, X, seed) for method in (peers.ours, peers.flop)]
        errors = [compare_graphs(run.result, truth.to_numpy(), cpdag=True)["shd"] for run in runs]
        found.append([(run.seconds, shd) for run, shd in zip(runs, errors, strict=True)])
    (seconds, shd), (flop_seconds, flop_shd) = np.mean(found, axis=0)
    yield (
        "default search, 12 networks of 50 to 200 nodes",
        f"SHD {shd:.1f} in {seconds:.2f} s",
        f"FLOP with 20 restarts: SHD {flop_shd:.1f} in {flop_seconds:.2f} s",
        bool(shd <= flop_shd and seconds <= flop_seconds),
    )


def dense():
    reached = 0
    for seed in range(100, 110):
        X, truth = make_gaussian_network(50, 1000, degree=8, random_state=seed)
        model = IterativeMCMC(mode="map", random_state=seed).fit(X)
        reached += model.log_score_ >= model.structure_score_.dag_score(truth) - 1e-6
    yield "50 nodes, degree 8: the true DAG's score", f"{reached} of 10", "9 of 10", reached >= 9


def _default_search(X, seeds=range(3), cores=1):
    make = search("auto", "auto", n_jobs=cores)
    seconds, _, models = fits(make, X, seeds, cores=cores)
    return seconds, min(model.log_score_ for model in models)


def small_beside_flop():
    for degree, n_rows in ((2, 100), (4, 100_000)):
        ratios = []
        for seed in range(3):
            X, _ = make_gaussian_network(
                20, n_rows, degree=degree, standardize=True, random_state=seed
            )
            ours, theirs = (measure(x, X, seed).seconds for x in (peers.ours, peers.flop))
            ratios.append(ours / theirs)
        work = f"best DAG, 20 nodes, {n_rows:,} rows"
        yield for_manual(at_most(work, np.median(ratios), 1, " times FLOP's time"))


def large_networks():
    limits = {"alarm": 0.2, "hepar2": 0.5, "andes": 1.2, "pigs": 4}
    cases = [(name, shared.table(f"{name}.csv.gz"), limit) for name, limit in limits.items()]
    wide = make_gaussian_network(1000, 1000, degree=2, standardize=True, random_state=0)[0]
    for name, X, limit in [*cases, ("1,000 nodes", wide, 3)]:
        seconds, score = _default_search(X)
        yield for_manual(timed(f"best DAG, {name}", seconds, limit, f", worst score {score:.2f}"))
        if limit >= 3:
            ratio = seconds / _default_search(X, cores=2)[0]
            yield for_manual(
                ("the same on two cores", f"{ratio:.2f} times as fast", "1.7", bool(ratio >= 1.7))
            )


def searches_table():
    return goals_table(from_pc, beside_r, pc, beside_flop, dense, small_beside_flop, large_networks)
