"""What the three MCMC estimators share: parameters, the course of a fit, and the sample."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from sklearn.utils import Bunch
from sklearn.utils._param_validation import Interval

from bidag_sk.arguments import check_scalar
from bidag_sk.chance import as_generator, new_stream
from bidag_sk.data.table import Table
from bidag_sk.estimators.base import AUTO, COUNT, NetworkEstimator
from bidag_sk.graphs.layout import Layout
from bidag_sk.mcmc.chains import OrderChain
from bidag_sk.mcmc.sampler import ChainState, OrderWalkers, Sampler
from bidag_sk.mcmc.starts import check_move_probs, random_order, read_init
from bidag_sk.mcmc.stopping import run_until_converged
from bidag_sk.mcmc.tempering import MAX_RUNGS
from bidag_sk.mcmc.widening import CROWDED, widen
from bidag_sk.parallel import Workers
from bidag_sk.posterior import export
from bidag_sk.posterior.run import Run
from bidag_sk.posterior.sample import DagSample
from bidag_sk.scores.base import POSITIVE, Score
from bidag_sk.search.expansion import Expansion
from bidag_sk.search.iterative import Iteration, iterate
from bidag_sk.search.plan import Settings
from bidag_sk.search.start import start_space
from bidag_sk.search_space.base import ALPHA
from bidag_sk.search_space.constraints import Constraints
from bidag_sk.search_space.space import MAX_CANDIDATES, Problem
from bidag_sk.tables.build import TableBuilder
from bidag_sk.tables.orders import draw_dags

_MAX_SAVED_FAMILIES = 2**28  # 2 GB.
_DIFFUSE = 0.3  # With this share of outside parents, probabilities shift as the space grows.


class ChainEstimator(NetworkEstimator):
    """Base class of the MCMC estimators. A subclass names its chain and how its space grows."""

    _chain: ClassVar[type[OrderChain]] = OrderChain
    mode = "sample"
    plus1 = True
    search_space: Any
    alpha: float
    max_candidates: int | str
    n_iter: int | str
    tol: float
    n_samples: int
    burn_in: float
    move_probs: Mapping[str, float] | None
    inverse_temperature: float
    n_temperatures: int | str
    init: Any
    n_chains: int
    n_jobs: int | None
    warm_start: bool
    random_state: Any
    verbose: bool
    _state: ChainState | None

    _parameter_constraints: ClassVar[dict[str, list]] = {
        **NetworkEstimator._parameter_constraints,
        "alpha": [ALPHA],
        "max_candidates": [Interval(Integral, 0, MAX_CANDIDATES, closed="both"), AUTO],
        "n_iter": [Interval(Integral, 1, 10**15, closed="both"), AUTO],
        "tol": [Interval(Real, 0, 1, closed="right")],
        "n_samples": [COUNT],
        "burn_in": [Interval(Real, 0, 1, closed="left")],
        "move_probs": [Mapping, None],
        "inverse_temperature": [POSITIVE],
        "n_temperatures": [Interval(Integral, 1, MAX_RUNGS, closed="both"), AUTO],
        "n_chains": [COUNT],
        "warm_start": ["boolean"],
        "random_state": ["random_state", Generator],
    }

    def to_arviz(self, threshold: float = 0.05) -> Any:
        """The draws after burn-in, for ArviZ.

        Parameters
        ----------
        threshold : float, default=0.05
            Include the edges whose probability is above it.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` has ``log_score``, ``n_edges``, and a 0/1 ``edge`` for each ``pair``.
        """
        self.edge_posteriors_  # noqa: B018 - It raises if there are none.
        sample = self.samples_.window(self._burn_in)
        return export.to_arviz(sample, self.trace_[:, -sample.n_saved :], threshold)

    # Steps that a subclass may change.

    def _expansion(self) -> Expansion | None:
        """How the space grows during the search."""
        return Expansion() if self._has_auto_space() and self.plus1 else None

    def _widens(self) -> bool:
        """Whether a pilot run may add to the space before sampling."""
        return self._has_auto_space()

    def _search_settings(self, settings: Settings) -> Settings:
        """Before sampling, the search runs for as long as it needs."""
        if self.mode == "map":
            return settings
        return replace(settings, n_iter=None, n_chains=2, n_samples=1000, move_probs=None)

    def _keep_rounds(self, found: Iteration, layout: Layout) -> None:
        return None

    # The rest is shared.

    def _learn_network(self, score: Score, constraints: Constraints, table: Table) -> None:
        """The paper's Algorithm 1: choose a space, search and expand it, then sample in it."""
        problem = Problem(score._fitted, constraints, self.plus1, _unless_auto(self.max_candidates))
        settings, rng = self._settings(problem.n), as_generator(self.random_state)
        builder = TableBuilder(problem, settings.workers, self._memory())
        # The space is part of the model that is sampled, so it must not vary with the seed.
        space_rng = rng if self.mode == "map" else np.random.default_rng(0)

        start, order = self._starting_point(score, problem, table, space_rng)
        walkers = OrderWalkers(builder, self._search_settings(settings))
        found = iterate(builder, start, order, self._expansion(), walkers, space_rng)
        dag, space, posteriors = found.rounds[-1].dag, found.space, None
        if self.mode == "map":
            self._keep_search(found, rng, constraints.layout)
        else:
            if self._widens():
                space, dag = widen(self._chain, builder, space, dag, settings, space_rng)
            dag, posteriors = self._sample(Sampler(self._chain, builder, space, settings, rng), dag)

        self._keep_spaces(problem, start, space, dag)
        self._keep_rounds(found, table.layout)
        self._set_result(score, constraints.layout, dag, posteriors)

    def _starting_point(
        self, score: Score, problem: Problem, table: Table, rng: Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first space, and an order to search it from."""
        order, warm = read_init(self.init, problem.constraints), self._is_warm()
        if warm:
            space, dag = self._last_space(problem)
        else:
            space, dag = start_space(self.search_space, score, problem, table, self.alpha, rng)
        if order is None or warm:
            order = random_order(problem.constraints, rng, dag)
        return space, order

    def _sample(self, sampler: Sampler, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the chains until they agree. Returns the best DAG, and the edge probabilities."""
        score, constraints = sampler.builder.problem.score, sampler.builder.problem.constraints
        if self._is_warm() and self._state and self._state.suits(constraints, sampler.settings):
            sampler.resume(self._state)
        else:
            first = read_init(self.init, constraints)
            sampler.start(random_order(constraints, sampler.rng, best) if first is None else first)
        run = run_until_converged(sampler, lambda x: Run.of(sampler, x, self.burn_in, self.tol))
        self.samples_, self.trace_, self.n_iter_ = run.sample, run.trace, sampler.n_steps
        self.converged_, self.diagnostics_ = run.diagnosis.converged, run.report(sampler)
        self._burn_in, self._state = float(self.burn_in), sampler.state
        if run.trace.max() > score.total(score.layout.unfold(best)) + 1e-6:
            best = run.best_dag()
        return best, run.diagnosis.sample.probabilities()

    def _keep_spaces(
        self, problem: Problem, start: np.ndarray, end: np.ndarray, dag: np.ndarray
    ) -> None:
        if self.max_candidates == "auto" and self._widens():
            problem.warn_of_full_nodes(end, dag)
            if self.converged_ and (tight := self._tightness()):
                warnings.warn(tight, stacklevel=5)
        unfold = problem.score.layout.unfold
        self.startspace_, self.endspace_ = unfold(start).astype(int), unfold(end).astype(int)

    def _is_warm(self) -> bool:
        return self.warm_start and self.__sklearn_is_fitted__()

    def _last_space(self, problem: Problem) -> tuple[np.ndarray, np.ndarray | None]:
        """The last fit's space and best DAG, folded."""
        layout = problem.constraints.layout
        if self._layout != layout:
            raise ValueError("warm_start needs the last fit's columns. Set warm_start=False.")
        dag = layout.fold(self.dag_ != 0)
        return problem.fit_space(layout.fold(self.endspace_ != 0)), dag

    def _has_auto_space(self) -> bool:
        return isinstance(self.search_space, str) and self.search_space == "auto"

    def _settings(self, n: int) -> Settings:
        check_move_probs(self.move_probs, self._chain)
        if self.n_chains * self.n_samples * n > _MAX_SAVED_FAMILIES:
            raise ValueError(
                f"n_chains * n_samples * {n} variables is more than {_MAX_SAVED_FAMILIES:,} parent "
                "sets to store. Lower n_samples; a larger n_iter makes each saved DAG count more."
            )
        if self.n_jobs == 0:
            raise ValueError("n_jobs is 0. Use a number of jobs, or -1 for all cores.")
        return Settings(
            int(self.n_chains),
            _unless_auto(self.n_iter),
            int(self.n_samples),
            self.move_probs,
            _unless_auto(self.n_temperatures),
            float(self.inverse_temperature),
            Workers(self.n_jobs, bool(self.verbose)),
        )

    def _keep_search(self, found: Iteration, rng: Generator, layout: Layout) -> None:
        tables, saved, settled = found.tables, found.last.saved, found.last.settled
        chains = tuple(
            tables.dags(draw_dags(tables, orders, new_stream(rng))) for orders in saved["order"]
        )
        self.samples_, self.trace_ = DagSample(layout, chains), saved["score"].copy()
        self.n_iter_, self.converged_ = found.n_steps, settled and not found.still_growing
        if not settled:
            message = f"The search may still improve after {found.n_steps:,} steps. Raise n_iter."
        elif found.still_growing:
            message = "The search space was still growing in the last round. Raise max_rounds."
        else:
            message = "The search had stopped improving."
        self.diagnostics_ = Bunch(message=message)
        self._burn_in, self._state = float(self.burn_in), None

    def _probabilities(
        self, kind: str, burn_in: float | None, end: float, chain: int | None
    ) -> np.ndarray:
        burn_in = self._burn_in if burn_in is None else burn_in
        check_scalar(burn_in, "burn_in", Real, min_val=0, max_val=1, include_boundaries="left")
        check_scalar(end, "end", Real, min_val=burn_in, max_val=1, include_boundaries="right")
        sample = self.samples_.window(burn_in, end)
        if chain is not None:
            check_scalar(chain, "chain", Integral, min_val=0, max_val=len(sample) - 1)
            sample = sample[chain : chain + 1]
        return sample.probabilities(kind)

    def _kept_sample(self) -> DagSample:
        return self.samples_.window(self._burn_in)

    def _summary_lines(self) -> list[str]:
        n_chains, n_saved = self.trace_.shape
        lines = [
            f"Search space: {self.startspace_.sum()} candidate edges at the start, "
            f"{self.endspace_.sum()} at the end",
            f"Chains: {n_chains} of {self.n_iter_:,} steps, {n_saved} DAGs saved from each",
            self.diagnostics_.message,
        ]
        if self.diagnostics_.get("outside_mass", 0) > _DIFFUSE:
            lines.append(
                f"The posterior is diffuse: {self.diagnostics_.outside_mass:.0%} of parent sets "
                "use an outside parent, so the probabilities depend on the space. A larger "
                "edge_penalty or a wider space helps."
            )
        if tight := self._tightness():
            lines.append(tight)
        return lines

    def _tightness(self) -> str | None:
        if (likeliest := self.diagnostics_.get("outside_edge_probability", 0)) <= CROWDED:
            return None
        return (
            f"The space may be too tight: an edge outside it has probability {likeliest:.2f}, so "
            "the probabilities of nearby edges may be wrong. Raise max_candidates or "
            "edge_penalty, or give a wider search_space."
        )


def _unless_auto(value: int | str) -> int | None:
    return None if isinstance(value, str) else int(value)
