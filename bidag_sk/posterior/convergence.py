"""Run the chains until they agree."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils import Bunch

from bidag_sk.mcmc.sampler import ALWAYS_TEMPERED, TEMPERED_IF_STUCK, Sampler
from bidag_sk.posterior.diagnostics import Diagnosis
from bidag_sk.posterior.sample import DagSample

_CHEAP_SECONDS = 1.2
_MAX_RESTARTS = 5


@dataclass(frozen=True)
class Run:
    sample: DagSample
    trace: np.ndarray
    diagnosis: Diagnosis

    def best_dag(self) -> np.ndarray:
        chain, k = np.unravel_index(self.trace.argmax(), self.trace.shape)
        return self.sample.chains[chain].matrix(int(k))

    def report(self, sampler: Sampler) -> Bunch:
        """An estimator's ``diagnostics_``."""
        diagnosis, layout = self.diagnosis, self.sample.layout
        outside = diagnosis.sample.probabilities() * ~layout.unfold(sampler.space)
        message = (
            f"The chains have converged: they differ by at most {diagnosis.max_disagreement:.2f} "
            f"on any edge, and standard errors are at most {diagnosis.standard_error:.3f}."
        )
        return Bunch(
            message=message if diagnosis.converged else diagnosis.complaint(),
            max_disagreement=diagnosis.max_disagreement,
            worst_edge=diagnosis.worst_edge,
            standard_error=diagnosis.standard_error,
            r_hat=diagnosis.r_hat,
            ess=diagnosis.ess,
            acceptance_rates=sampler.acceptance_rates(),
            n_temperatures=len(sampler.chains[0].ladder.powers),
            outside_mass=float(outside.sum(axis=0).mean()),
            outside_mass_by_node=outside.sum(axis=0),
            outside_edge_probability=float(outside.max()),
        )


def run_until_converged(sampler: Sampler, burn_in: float, tol: float) -> Run:
    """Lengthen the run until it converges, or more steps within the cap cannot help."""
    settings, n = sampler.settings, sampler.tables.n
    if not sampler.is_tempered and (n <= ALWAYS_TEMPERED or settings.n_temperatures):
        sampler.temper()
    automatic = settings.n_iter is None and settings.n_temperatures is None
    may_temper = automatic and not sampler.is_tempered and n <= TEMPERED_IF_STUCK
    cap, idle = min(15 + 0.5 * n, 120), 0
    restarts, runs = _MAX_RESTARTS * (settings.n_iter is None), sampler.runs()
    while (families := next(runs, None)) is not None:
        run = _judge(sampler, families, burn_in, tol)
        diagnosis = run.diagnosis
        if sampler.seconds > cap or diagnosis.is_too_short:
            break
        if diagnosis.converged:
            # Stopping at the first pass would favour lucky estimates, so ask for more.
            wanted = tol / 6 if sampler.seconds < _CHEAP_SECONDS else tol / 4
            if diagnosis.standard_error < wanted or diagnosis.is_independent:
                break
        elif (idle := idle + diagnosis.is_independent) >= 3:
            break
        elif (
            restarts and diagnosis.max_disagreement > 0.5 and sampler.free_trapped_chains(families)
        ):
            restarts, runs = restarts - 1, sampler.runs()  # All that was saved is dropped.
        elif may_temper and sampler.seconds > cap / 12 and diagnosis.standard_error > 0.6 * tol:
            sampler.temper()
            may_temper, runs = False, sampler.runs()
        elif sampler.seconds > cap / 4 and _seconds_needed(sampler, diagnosis) > 4 * cap:
            break
        sampler.attend(diagnosis.slowness())
    return run


def _seconds_needed(sampler: Sampler, diagnosis: Diagnosis) -> float:
    """Until the standard error passes, if it falls as the root of the run's length."""
    return sampler.seconds * (diagnosis.standard_error / (diagnosis.tol / 3)) ** 2


def _judge(sampler: Sampler, families: np.ndarray, burn_in: float, tol: float) -> Run:
    tables, layout = sampler.tables, sampler.builder.problem.constraints.layout
    sample = DagSample(layout, tuple(tables.dags(chain) for chain in families))
    trace = tables.log_scores(families) / sampler.settings.inverse_temperature
    kept = sample.window(burn_in)
    return Run(sample, trace, Diagnosis(kept, trace[:, -kept.n_saved :], tol, sampler.n_steps))
