"""Run the chains until they agree."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils import Bunch

from bidag_sk.mcmc.sampler import TEMPERED_UP_TO, Sampler
from bidag_sk.posterior.diagnostics import Diagnosis
from bidag_sk.posterior.sample import DagSample

_CHEAP_SECONDS = 1.2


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
            message=message if diagnosis.converged else diagnosis.complaint(sampler.n_steps),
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
    """Lengthen the run until it converges, more steps cannot help, or it reaches the cap."""
    settings, n = sampler.settings, sampler.tables.n
    if not sampler.is_tempered and (n <= TEMPERED_UP_TO or settings.n_temperatures):
        sampler.temper()
    cap, idle = min(15 + 0.5 * n, 120), 0
    for families in sampler.runs():
        run = _judge(sampler, families, burn_in, tol)
        diagnosis = run.diagnosis
        if diagnosis.converged:
            # Stopping at the first pass would favour lucky estimates, so ask for more.
            wanted = tol / 6 if sampler.seconds < _CHEAP_SECONDS else tol / 4
            if (
                diagnosis.standard_error < wanted
                or diagnosis.is_independent
                or sampler.seconds > cap
            ):
                break
        elif (
            diagnosis.is_too_short
            or (idle := idle + diagnosis.is_independent) >= 3
            or sampler.seconds > cap
        ):
            break
        sampler.attend(diagnosis.slowness())
    return run


def _judge(sampler: Sampler, families: np.ndarray, burn_in: float, tol: float) -> Run:
    tables, layout = sampler.tables, sampler.builder.problem.constraints.layout
    sample = DagSample(layout, tuple(tables.dags(chain) for chain in families))
    trace = tables.log_scores(families) / sampler.settings.inverse_temperature
    kept = sample.window(burn_in)
    return Run(sample, trace, Diagnosis(kept, trace[:, -kept.n_saved :], tol))
