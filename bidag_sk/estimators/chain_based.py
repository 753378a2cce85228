"""What the three MCMC estimators share: parameters, the course of a fit, and the sample."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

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
from bidag_sk.mcmc.exact import ExactSums
from bidag_sk.mcmc.full_sampler import MAX_COMPLETE, FullSampler
from bidag_sk.mcmc.sampler import Sampler
from bidag_sk.mcmc.starts import check_move_probs, random_order, read_init
from bidag_sk.mcmc.stopping import run_until_converged
from bidag_sk.mcmc.tabled_sampler import ChainState, OrderWalkers, TabledSampler
from bidag_sk.mcmc.tempering import MAX_RUNGS
from bidag_sk.parallel import Workers
from bidag_sk.posterior import export
from bidag_sk.posterior.run import Run, exact_report
from bidag_sk.posterior.sample import DagSample, n_burnt_in
from bidag_sk.scores.base import POSITIVE, Score
from bidag_sk.scores.prior.constraints import Constraints
from bidag_sk.search.annealing import BRIEF, THOROUGH, exact_best
from bidag_sk.search.expansion import Expansion
from bidag_sk.search.iterative import Iteration, iterate
from bidag_sk.search.plan import Settings
from bidag_sk.search.start import start_space
from bidag_sk.search_space.base import ALPHA
from bidag_sk.search_space.space import MAX_CANDIDATES, Problem
from bidag_sk.tables.build import TableBuilder
from bidag_sk.tables.orders import draw_dags

_MAX_SAVED_FAMILIES = 2**28  # 2 GB.
_MAX_EXACT = 16  # Variables. Up to here exact sums are quicker than chains.
_CROWDED = 0.25  # An outside parent this likely keeps others from the one outside place.
_LIKELY = 0.01  # After a chain over all DAGs, endspace_ holds the parents above this,
_LIKELY_PARENTS = 8  # but no more of them.
_DIFFUSE = 0.3  # With this share of outside parents, probabilities shift as the space grows.


class ChainEstimator(NetworkEstimator):
    """Base class of the MCMC estimators. A subclass names its chain and how its space grows."""

    _chain: ClassVar[type[OrderChain]] = OrderChain
    _prior: ClassVar[str] = "order"
    _has_rounds: ClassVar[bool] = False  # Whether users see the search, so that it must run.
    mode = "sample"
    plus1 = True
    search_space: Any
    alpha: float
    max_candidates: int | str
    n_iter: int | str
    max_time: float | None
    exact_draws: bool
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
        "max_time": [POSITIVE, None],
        "exact_draws": ["boolean"],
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

    def _escapes(self) -> bool:
        """Whether a space that has stopped growing gets another chance from a greedy search."""
        return False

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

    def _learn(self, table: Table) -> Self:
        self._began = time.time()
        super()._learn(table)
        del self._began
        return self

    def _learn_network(self, score: Score, constraints: Constraints, table: Table) -> None:
        problem = Problem(score._fitted, constraints, self.plus1, _unless_auto(self.max_candidates))
        settings, rng = self._settings(problem.n), as_generator(self.random_state)
        builder = TableBuilder(problem, settings.workers, self._memory())
        posteriors: np.ndarray | None
        if self._samples_all_dags() and not self._has_complete_tables(problem):
            dag, posteriors = self._sample_all_dags(FullSampler(builder, settings, rng))
        else:
            dag, posteriors = self._learn_in_a_space(score, table, builder, settings, rng)
        self._set_result(score, constraints.layout, dag, posteriors)

    def _learn_in_a_space(
        self, score: Score, table: Table, builder: TableBuilder, settings: Settings, rng: Generator
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The paper's Algorithm 1: choose a space, search and expand it, then sample in it."""
        problem, layout = builder.problem, builder.problem.constraints.layout
        # The space is part of the model that is sampled, so it must not vary with the seed.
        space_rng = rng if self.mode == "map" else np.random.default_rng(0)

        start, order = self._starting_point(score, problem, table, space_rng)
        if self.mode == "sample" and self._draws_exactly(problem, start) and not self._has_rounds:
            dag = exact_best(builder.build(start, maximise=True)).dag
            exact = self._draw_exactly(builder, settings, rng)
            self._keep_spaces(problem, start, start, dag)
            return dag, exact
        walkers = OrderWalkers(builder, self._search_settings(settings))
        if (expansion := self._expansion()) and self._has_auto_space():
            most = min(expansion.soft_limit, MAX_CANDIDATES)
            expansion = replace(
                expansion, soft_limit=problem.affordable_size(start | start.T, most)
            )
        escapes = self._escapes()
        effort = BRIEF if escapes or self._has_auto_space() else THOROUGH
        found = iterate(builder, start, order, expansion, walkers, space_rng, effort, escapes)
        dag, space, posteriors = found.rounds[-1].dag, found.space, None
        if self.mode == "map":
            self._keep_search(found, rng, layout)
        elif self._draws_exactly(problem, space):
            posteriors = self._draw_exactly(builder, settings, rng)
        else:
            if self._widens():
                space, dag = self._widen(builder, settings, space, dag, space_rng)
            sampler = TabledSampler(self._chain, builder, space, settings, rng)
            dag, posteriors = self._sample_in_a_space(sampler, dag)
        is_complete = np.array_equal(space, problem.constraints.allowed)
        if self.mode == "sample" and is_complete and problem.n <= MAX_COMPLETE:
            dag = exact_best(builder.build(space, maximise=True)).dag

        self._keep_spaces(problem, start, space, dag)
        self._keep_rounds(found, table.layout)
        return dag, posteriors

    def _sample_all_dags(self, sampler: FullSampler) -> tuple[np.ndarray, np.ndarray]:
        constraints, layout = sampler.constraints, sampler.constraints.layout
        sampler.disperse(read_init(self.init, constraints), self._last_dags(constraints))
        run = self._converge(sampler)
        if not run.diagnosis.converged and sampler.is_stuck(run.diagnosis):
            saves, n_starts = sampler.independent_starts()
            pooled = Run.of(sampler, saves, self.burn_in, self.tol)
            kept = round(n_starts * (1 - self.burn_in))
            run = replace(pooled, diagnosis=run.diagnosis, n_starts=kept)
        self._keep_run(run, sampler)
        dag, posteriors = sampler.best_dag(run.sample), self._kept_sample().probabilities()
        start = np.any(sampler.starts, axis=0)
        joined = layout.fold(posteriors + posteriors.T / 2) * constraints.allowed
        cutoff = np.sort(joined, axis=0)[-min(_LIKELY_PARENTS + 1, layout.n)]
        end = dag | (joined > np.maximum(cutoff, _LIKELY))
        if self.max_candidates != "auto":
            end = sampler.builder.problem.fit_space(dag, end)
        self.startspace_ = layout.unfold(constraints.restrict(start | start.T)).astype(int)
        self.endspace_, self._state = layout.unfold(end).astype(int), None
        return dag, posteriors

    def _widen(
        self,
        builder: TableBuilder,
        settings: Settings,
        space: np.ndarray,
        best: np.ndarray,
        rng: Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the parents that short chains over all DAGs use, and their best DAG if it fits."""
        problem = builder.problem
        if not np.any(problem.constraints.allowed & ~space):
            return space, best
        pilot = FullSampler(builder, replace(settings, n_chains=4, n_samples=1000), rng)
        pilot.disperse(None, [best])
        pilot.pilot(lambda saves: Run.of(pilot, saves, 0.2, 1.0))
        better = pilot.search_near(best) if problem.score.unknowns is None else best
        space = problem.likely_space(np.maximum(pilot.likely, better), space)
        return space, better if (better & ~space).sum(axis=0).max() <= problem.plus1 else best

    def _starting_point(
        self, score: Score, problem: Problem, table: Table, rng: Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first space, and an order to search it from."""
        order, warm = read_init(self.init, problem.constraints), self._is_warm()
        if self.mode == "sample" and self._has_auto_space() and self._has_complete_tables(problem):
            space, dag = (
                problem.constraints.allowed.copy(),
                self._last_space(problem)[1] if warm else None,
            )
        elif warm:
            space, dag = self._last_space(problem)
        else:
            space, dag = start_space(self.search_space, score, problem, table, self.alpha, rng)
        if order is None or warm:
            order = random_order(problem.constraints, rng, dag)
        return space, order

    def _sample_in_a_space(
        self, sampler: TabledSampler, best: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the best DAG, and the edge probabilities."""
        score, constraints = sampler.builder.problem.score, sampler.constraints
        if self._is_warm() and self._state and self._state.suits(constraints, sampler.settings):
            sampler.resume(self._state)
        else:
            first = read_init(self.init, constraints)
            sampler.start(random_order(constraints, sampler.rng, best) if first is None else first)
        self._keep_run(run := self._converge(sampler), sampler)
        self._state = sampler.state
        if run.trace.max() > score.total(score.layout.unfold(best)) + 1e-6:
            best = run.best_dag()
        return best, run.diagnosis.sample.probabilities()

    def _converge(self, sampler: Sampler) -> Run:
        return run_until_converged(sampler, lambda x: Run.of(sampler, x, self.burn_in, self.tol))

    def _keep_run(self, run: Run, sampler: Sampler) -> None:
        self.samples_, self.trace_, self.n_iter_ = run.sample, run.trace, sampler.n_steps
        self.converged_, self.diagnostics_ = run.diagnosis.converged, run.report(sampler)
        self._burn_in = float(self.burn_in)

    def _draw_exactly(
        self, builder: TableBuilder, settings: Settings, rng: Generator
    ) -> np.ndarray:
        """Fill the chains' places with draws from the exact posterior."""
        constraints, power = builder.problem.constraints, settings.inverse_temperature
        tables = builder.build(constraints.allowed, maximise=False, power=power)
        with settings.workers.bar("Exact sums", 2 << tables.n, "step") as bar:
            sums = ExactSums(tables, self._prior, bar)
        n_chains, n_burnt = settings.n_chains, n_burnt_in(self.burn_in, settings.n_samples)
        parts = (
            sums.draw(n_chains * n_burnt, rng),
            sums.draw_evenly(n_chains * (settings.n_samples - n_burnt), rng),
        )
        families = np.hstack(
            [each.reshape(n_chains, len(each) // n_chains, tables.n) for each in parts]
        )
        self.samples_ = DagSample(constraints.layout, tuple(map(tables.dags, families)))
        self.trace_, self.n_iter_ = tables.log_scores(families) / power, settings.n_samples
        self._burn_in, self._state, self.converged_ = float(self.burn_in), None, True
        exact = constraints.layout.unfold(sums.edge_posteriors())
        self.diagnostics_ = exact_report(self._kept_sample(), exact)
        if self.diagnostics_.standard_error > self.tol:
            self.converged_ = False
            self.diagnostics_.message += f" That is above tol={self.tol}. Raise n_samples."
        return self._kept_sample().probabilities()

    def _samples_all_dags(self) -> bool:
        return self._prior == "dag" and self._has_auto_space()

    def _samples_latent_cells(self) -> bool:
        return self._samples_all_dags()

    def _has_complete_tables(self, problem: Problem) -> bool:
        latent = self._samples_all_dags() and problem.score.unknowns is not None
        return not latent and problem.affords_complete(MAX_COMPLETE)

    def _draws_exactly(self, problem: Problem, space: np.ndarray) -> bool:
        """Whoever tunes the chains wants chains."""
        tuned = (self.n_iter, self.n_temperatures) != ("auto", "auto") or self.move_probs
        if tuned or self.warm_start or self.init is not None or not self.exact_draws:
            return False
        return problem.n <= _MAX_EXACT and np.array_equal(space, problem.constraints.allowed)

    def _last_dags(self, constraints: Constraints) -> list[np.ndarray]:
        """For a warm start: where the chains ended, as far as the constraints still allow it."""
        if not self._is_warm():
            return []
        self._check_last_layout(constraints)
        dags = [chain.matrix(chain.size - 1) for chain in self.samples_.chains]
        fitting = (x for x in dags if np.array_equal(x, constraints.restrict(x)))
        return [x for x in fitting if x.sum(axis=0).max() <= constraints.max_parents]

    def _check_last_layout(self, constraints: Constraints) -> None:
        if self._layout != constraints.layout:
            raise ValueError("warm_start needs the last fit's columns. Set warm_start=False.")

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
        self._check_last_layout(problem.constraints)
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
            Workers(self.n_jobs, bool(self.verbose), self._began + (self.max_time or math.inf)),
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
        if self.diagnostics_.get("method") == "exact":
            return lines[2:]
        if self.mode == "sample" and self._state is None:
            return ["Search space: all DAGs", *lines[1:]]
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
        if (likeliest := self.diagnostics_.get("outside_edge_probability", 0)) <= _CROWDED:
            return None
        ends = self.diagnostics_.get("outside_edge")
        edge = "the edge {!r} -> {!r}".format(*ends) if ends else "an edge"
        return (
            f"The space may be too tight: {edge} outside it has probability {likeliest:.2f}, so "
            "the probabilities of nearby edges may be wrong. Raise max_candidates or "
            "edge_penalty, or give a wider search_space."
        )


def _unless_auto(value: int | str) -> int | None:
    return None if isinstance(value, str) else int(value)
