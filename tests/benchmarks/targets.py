"""The speed and memory targets.

A target in seconds assumes that causal-learn's PC skeleton takes 7 s on gsim100.csv. It is scaled
by what that takes in this run. A row with ``on_page`` also goes into the manual, without its
target, so its first two cells must make sense alone.
"""

import itertools
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV

from bidag_sk import DBN, BayesianNetworkMixture, BDe, BDeCat, BGe, IterativeMCMC, PartitionMCMC
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.graphs.dag import topological_order
from bidag_sk.metrics import compare_graphs
from bidag_sk.priors import interaction_matrix
from bidag_sk.scores.likelihood import NO_NODES
from bidag_sk.search_space import PC
from bidag_sk.tables.transform import accumulate
from tests import shared
from tests.benchmarks import peers
from tests.benchmarks.measure import load_kernels, measure

# R BiDAG 2.1.4's seconds and scores in another run, in which that skeleton took about 7 s.
R_ELSEWHERE = {"alarm": (5.7, -53422.82), "hepar2": (36, -98656.46), "kirc": (54, -2498.51)}

# Known causes, printed beside a row that misses its target.
WHY_MISSED = {
    "iterative search from PC, kirc": (
        "Rare mutations give the growing space local optima. Of 30 seeds, 23 reach R's score."
    ),
    "iterative search against R BiDAG, gsim100": (
        "The ratio varies by about a quarter between runs, to either side of 500."
    ),
    "`PartitionMCMC(BGe())`, gsim100": (
        "The diffuse posterior needs a wide space. Over half of the time is sampling, which waits "
        "on memory in 290 MB of tables. Most of the rest builds them and runs the pilots."
    ),
    "later `bidag-sk --demo`": (
        "About half of the time is importing scikit-learn, numba and arviz-stats. The rest is "
        "sampling until the probabilities are precise."
    ),
}
MET, MISSED = "yes", "**no**"


def targets_table(rows):
    why = rows["Work"].map(WHY_MISSED).where(rows["Met"] == MISSED).fillna("")
    return rows.drop(columns="on_page").assign(Why=why)


def timings_table(rows):
    return rows.loc[rows["on_page"], ["Work", "Measured"]]


def fit(model, X):
    return model.fit(X)


def fits(make, X, seeds=range(5), **options):
    """The median time, the largest peak memory, and the models."""
    runs = [measure(fit, make(seed), X, **options) for seed in seeds]
    return (
        np.median([run.seconds for run in runs]),
        max(run.peak_mb for run in runs),
        [run.result for run in runs],
    )


def search(score, space="pc"):
    return lambda seed: IterativeMCMC(score, space, mode="map", random_state=seed)


class Targets:
    def __init__(self):
        self.gsim100, self.rows = shared.table("gsim100.csv"), []
        peers.pc_skeleton(self.gsim100.iloc[:, :5])
        self.yardsticks = []

    def run(self):
        """The machine's speed drifts, so the yardstick is timed again before each part."""
        for part in self.PARTS:
            self.yardsticks.append(measure(peers.pc_skeleton, self.gsim100).seconds)
            part(self)
        spread = f"{min(self.yardsticks):.1f} to {max(self.yardsticks):.1f} s"
        self.add("the yardstick: causal-learn's PC skeleton on gsim100", spread, "", None)
        return pd.DataFrame(self.rows, columns=["Work", "Measured", "Target", "Met", "on_page"])

    def add(self, work, measured, target, met, *, on_page=False):
        cells = (work, measured, target, {True: MET, False: MISSED, None: ""}[met])
        self.rows.append((*cells, on_page))
        print(*cells, sep=" | ", flush=True)

    def timed(self, work, seconds, at_seven, note="", holds=True, *, also="", on_page=False):
        limit = at_seven * self.yardsticks[-1] / 7
        self.add(
            work,
            f"{seconds:.3g} s{note}",
            f"{limit:.3g} s ({at_seven:.3g} s unscaled){also}",
            bool(seconds <= limit and holds),
            on_page=on_page,
        )

    def memory(self, mb, limit):
        """The peak of the work in the row above, which it follows onto the page."""
        *_, on_page = self.rows[-1]
        measured, target = f"{mb:.0f} MB", f"{limit:,} MB"
        self.add("the same: peak memory", measured, target, bool(mb < limit), on_page=on_page)

    def searches(self):
        seconds, _, models = fits(search(BGe()), self.gsim100)
        worst = min(model.log_score_ for model in models)
        self.timed("iterative search from PC, gsim100", seconds, 0.35, f", worst score {worst:.2f}")
        self.memory(fits(search(BGe()), self.gsim100, [0], warm_up=load_kernels)[1], 500)
        for name, (r_seconds, r_score) in R_ELSEWHERE.items():
            X, score = shared.table(f"{name}.csv" + ".gz" * (name != "kirc")), BDeCat()
            if name == "kirc":
                tables = [
                    shared.table(f"string_{part}.csv") for part in ("interactions", "mapping")
                ]
                score = BDe(edge_penalty_matrix=interaction_matrix(X.columns, *tables))
            seconds, _, models = fits(search(score), X)
            reached = sum(model.log_score_ >= r_score - 0.005 for model in models)
            note = f", R's score or better for {reached} of 5 seeds"
            self.timed(
                f"iterative search from PC, {name}", seconds, r_seconds / 30, note, reached == 5
            )
        dbn = DBN(BGe(), n_slices=5, n_static=3)
        for space in ("pc", "auto"):
            seconds = fits(search(dbn, space), shared.table("dbn.csv"))[0]
            self.timed(
                f'iterative search from `"{space}"`, dynamic network', seconds, 0.3, on_page=True
            )
        seconds = fits(
            lambda seed: IterativeMCMC(mode="map", n_jobs=2, random_state=seed),
            shared.table("pigs.csv.gz"),
            [0],
            cores=2,
        )[0]
        self.timed("best DAG, pigs, two cores", seconds, 30, on_page=True)

    def r_bidag(self):
        """Where R BiDAG is installed, it runs beside ours."""
        cases = [
            ("gsim100.csv", BGe(), 500),
            ("alarm.csv.gz", BDeCat(), 30),
            ("hepar2.csv.gz", BDeCat(), 30),
        ]
        for name, score, times in cases if peers.has_r_bidag() else []:
            seconds, _, models = fits(search(score), X := shared.table(name))
            r_seconds, r_score = peers.r_bidag(X, 0)
            ours = np.median([model.log_score_ for model in models])
            self.add(
                f"iterative search against R BiDAG, {name.split('.')[0]}",
                f"{r_seconds / seconds:.0f} times as fast: {seconds:.2f} s and score {ours:.2f}, "
                f"against {r_seconds:.1f} s and {r_score:.2f}",
                f"{times} times",
                bool(r_seconds > times * seconds and ours >= r_score - 0.005),
                on_page=True,
            )

    def pc(self):
        for name in ("gsim100.csv", "gsim.csv"):
            X = shared.table(name)
            seconds, _, (ours, *_) = fits(lambda seed: PC(), X)
            theirs = measure(peers.pc_skeleton, X)
            ratio, same = (
                theirs.seconds / seconds,
                np.array_equal(ours.adjacency_matrix_, theirs.result),
            )
            measured = f"{seconds:.3f} s, {ratio:.0f} times as fast" + ", same skeleton" * same
            self.add(
                f"`PC` against causal-learn, {name[:-4]}",
                measured,
                "100 times",
                bool(ratio >= 100 and same),
                on_page=True,
            )

    def accuracy(self):
        found = []
        for seed, (n, degree, hubs) in enumerate(
            itertools.product([50, 100, 200], [2, 4], [False, True])
        ):
            X, truth = make_gaussian_network(
                n, 1000, degree=degree, hubs=hubs, standardize=True, random_state=100 + seed
            )
            runs = [measure(method, X, seed) for method in (peers.ours, peers.flop)]
            found.append(
                [
                    (run.seconds, compare_graphs(run.result, truth.to_numpy(), cpdag=True)["shd"])
                    for run in runs
                ]
            )
        (seconds, shd), (flop_seconds, flop_shd) = np.mean(found, axis=0)
        target = f"FLOP with 20 restarts: SHD {flop_shd:.1f} in {flop_seconds:.2f} s"
        self.add(
            "default search, 12 networks of 50 to 200 nodes",
            f"SHD {shd:.1f} in {seconds:.2f} s",
            target,
            bool(shd <= flop_shd and seconds <= flop_seconds),
        )
        reached = 0
        for seed in range(100, 110):
            X, truth = make_gaussian_network(50, 1000, degree=8, random_state=seed)
            model = IterativeMCMC(mode="map", random_state=seed).fit(X)
            reached += model.log_score_ >= model.structure_score_.dag_score(truth) - 1e-6
        self.add(
            "50 nodes, degree 8: the true DAG's score or better",
            f"{reached} of 10",
            "9 of 10",
            reached >= 9,
        )

    def sampling(self):
        def sampler(seed):
            return PartitionMCMC(BGe(), random_state=seed)

        seconds, mb, models = fits(sampler, self.gsim100, range(3), warm_up=load_kernels)
        converged = all(model.converged_ for model in models)
        for limit, on_page in ((6, False), (15, True)):
            self.timed(
                "`PartitionMCMC(BGe())`, gsim100",
                seconds,
                limit,
                ", converged" * converged,
                converged,
                on_page=on_page,
            )
        gap = np.ptp([model.edge_probabilities("cpdag") for model in models], axis=0).max()
        self.add(
            "the same: largest CPDAG gap between three seeds",
            f"{gap:.3f}",
            "0.1",
            bool(gap <= 0.1),
            on_page=True,
        )
        self.memory(mb, 1000)
        seconds, _, models = fits(
            lambda seed: PartitionMCMC(random_state=seed), self.gsim100, range(3)
        )
        self.add(
            "`PartitionMCMC()`, gsim100",
            f"{seconds:.2f} s" + ", converged" * all(m.converged_ for m in models),
            "",
            None,
            on_page=True,
        )

    def two_cores(self):
        """Whole fits in a given space, so that nearly all the time is sampling."""
        space = IterativeMCMC(mode="map", random_state=0).fit(self.gsim100).endspace_

        def seconds(n_iter, n_jobs):
            model = PartitionMCMC(search_space=space, n_iter=n_iter, n_jobs=n_jobs, random_state=0)
            return measure(fit, model, self.gsim100, cores=2).seconds

        ratio = np.median([seconds(4 * 10**6, 1) / seconds(4 * 10**6, 2) for _ in range(3)])
        self.add(
            "two chains on two cores",
            f"{ratio:.2f} times as fast",
            "1.6 times",
            bool(ratio > 1.6),
            on_page=True,
        )

    def gibby(self):
        """Gibby never applies its option for the equivalent sample size, so its chi is always 1.

        On alarm its runs sit in a poor mode, so its probabilities are no target there.
        """
        for name, limit, tol in (("alarm", 10, None), ("hepar2", 60, 0.15)):
            entry, X = shared.reference("gibby_posteriors")[name], shared.table(f"{name}.csv.gz")
            theirs, max_parents = np.array(entry["dag_prior"]), entry["max_parents"]
            run = measure(fit, PartitionMCMC(BDeCat(1), max_parents=max_parents, random_state=0), X)
            work = f"`PartitionMCMC(BDeCat(chi=1), max_parents={max_parents})`, {name}"
            if tol is None:
                self.timed(work, run.seconds, limit, holds=run.result.converged_, on_page=True)
                self.add(f"{name}: Gibby's mode", *rival_mode(run.result, theirs, X), None)
                continue
            gap = np.abs(run.result.edge_posteriors_ - theirs).max()
            note, holds = f", {gap:.2f} from Gibby", gap <= tol and run.result.converged_
            self.timed(work, run.seconds, limit, note, holds, also=f", within {tol}", on_page=True)

    def large(self):
        X, truth = make_gaussian_network(1000, 1000, degree=2, standardize=True, random_state=0)
        run = measure(fit, IterativeMCMC(mode="map", n_jobs=2, random_state=0), X, cores=2)
        shd, flop_shd = (
            compare_graphs(graph, truth.to_numpy(), cpdag=True)["shd"]
            for graph in (run.result.dag_, peers.flop(X, 0, restarts=0))
        )
        self.timed(
            "best DAG, 1,000 nodes, two cores",
            run.seconds,
            30,
            f", SHD {shd:.0f} (FLOP: {flop_shd:.0f})",
            shd < flop_shd / 2,
            on_page=True,
        )
        run = measure(
            fit, PartitionMCMC(n_jobs=2, random_state=0), X, cores=2, warm_up=load_kernels
        )
        verdict = f", {'' if run.result.converged_ else 'not '}converged"
        self.timed(
            "edge posteriors, 1,000 nodes, two cores",
            run.seconds,
            300,
            verdict,
            run.result.converged_,
            on_page=True,
        )
        self.memory(run.peak_mb, 4000)

    def tables(self):
        likelihood = BGe().fit(self.gsim100)._fitted.likelihood
        self.timed(
            "one BGe table, 14 candidates among 100 nodes",
            measure(fill_table, likelihood, 14, 100).seconds,
            0.1,
        )

    def scikit_learn(self):
        grid = {"alpha": [0.01, 0.05], "structure_score__edge_penalty": [1, 25, 100]}
        model = GridSearchCV(IterativeMCMC(BGe(standardize=True), mode="map", random_state=0), grid)
        self.timed(
            "5-fold grid search, 6 settings, gsim",
            measure(fit, model, shared.table("gsim.csv")).seconds,
            40,
            on_page=True,
        )
        X, labels = mutations()
        run = measure(
            fit,
            BayesianNetworkMixture(5, n_jobs=2, random_state=0),
            X,
            cores=2,
            warm_up=load_kernels,
        )
        note = f", adjusted Rand index {adjusted_rand_score(labels, run.result.predict(X)):.2f}"
        self.timed(
            "mixture: 8,000 rows, 200 binary variables, 5 clusters, two cores",
            run.seconds,
            180,
            note,
            on_page=True,
        )
        self.memory(run.peak_mb, 2000)

    def command(self):
        with tempfile.TemporaryDirectory() as cache:
            for work, limit in (("first", 30), ("later", 5)):
                start, environment = time.perf_counter(), {**os.environ, "NUMBA_CACHE_DIR": cache}
                subprocess.run(
                    [sys.executable, "-m", "bidag_sk", "--demo"],
                    env=environment,
                    capture_output=True,
                    check=True,
                    preexec_fn=lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1]),
                )
                self.timed(
                    f"{work} `bidag-sk --demo`", time.perf_counter() - start, limit, on_page=True
                )

    def interrupts(self):
        wide = make_gaussian_network(1000, 1000, random_state=0)[0]
        jobs = itertools.product(
            [wide, shared.table("pigs.csv.gz"), self.gsim100], [0.3, 1.5, 4, 12]
        )
        slowest = max(
            measure(interrupted, X, delay, cores=2, repeat=False).result for X, delay in jobs
        )
        self.add(
            "Ctrl-C with two jobs, slowest of twelve",
            f"{slowest:.2f} s",
            "1 s",
            bool(slowest < 1),
            on_page=True,
        )

    PARTS = (
        searches,
        r_bidag,
        pc,
        accuracy,
        sampling,
        two_cores,
        gibby,
        large,
        tables,
        scikit_learn,
        command,
        interrupts,
    )


def fill_table(likelihood, size, n):
    scores = likelihood.families(0, NO_NODES, np.arange(1, size + 1), np.arange(size + 1, n), n)
    accumulate(scores, maximise=False)


def rival_mode(model, theirs, X):
    """How far below our best DAG the best one lies that has the edges of which Gibby is sure."""
    rival = IterativeMCMC(
        model.structure_score,
        mode="map",
        whitelist=theirs > 0.99,
        max_parents=model.max_parents,
        random_state=0,
    )
    gap = model.log_score_ - rival.fit(X).log_score_
    return f"its best DAG is {gap:.1f} log units below ours", ""


def interrupted(X, delay):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    start = time.perf_counter()
    threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT]).start()
    try:
        PartitionMCMC(n_iter=10**12, n_jobs=2).fit(X)
    except KeyboardInterrupt:
        return time.perf_counter() - start - delay


def mutations(n_rows=8000, n=200, n_clusters=5):
    """Rare events, each cluster with its own ten frequent ones and its own network."""
    rng, blocks = np.random.default_rng(0), []
    for cluster in range(n_clusters):
        dag = make_gaussian_network(n, 2, degree=1, random_state=cluster)[1].to_numpy()
        rates, X = rng.uniform(0.005, 0.03, n), np.zeros((n_rows // n_clusters, n), dtype=int)
        rates[rng.choice(n, 10)] = rng.uniform(0.1, 0.5, 10)
        for child in topological_order(dag != 0):
            X[:, child] = rng.random(len(X)) < 1 - (1 - rates[child]) * 0.7 ** (X @ dag[:, child])
        blocks.append(X)
    return np.vstack(blocks), np.repeat(np.arange(n_clusters), n_rows // n_clusters)
