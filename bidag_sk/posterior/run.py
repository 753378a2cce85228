"""What the chains saved, with its diagnosis."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils import Bunch

from bidag_sk.mcmc.sampler import Sampler
from bidag_sk.posterior.diagnostics import Diagnosis
from bidag_sk.posterior.sample import DagSample


@dataclass(frozen=True)
class Run:
    sample: DagSample
    trace: np.ndarray
    diagnosis: Diagnosis

    @classmethod
    def of(cls, sampler: Sampler, families: np.ndarray, burn_in: float, tol: float) -> "Run":
        tables, layout = sampler.tables, sampler.builder.problem.constraints.layout
        sample = DagSample(layout, tuple(tables.dags(chain) for chain in families))
        trace = tables.log_scores(families) / sampler.settings.inverse_temperature
        kept = sample.window(burn_in)
        return cls(sample, trace, Diagnosis(kept, trace[:, -kept.n_saved :], tol, sampler.n_steps))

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
