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
    def of(cls, sampler: Sampler, saves: np.ndarray, burn_in: float, tol: float) -> "Run":
        sample = DagSample(sampler.constraints.layout, tuple(map(sampler.dags, saves)))
        trace = sampler.log_scores(saves) / sampler.settings.inverse_temperature
        kept = sample.window(burn_in)
        return cls(sample, trace, Diagnosis(kept, trace[:, -kept.n_saved :], tol, sampler.n_steps))

    def best_dag(self) -> np.ndarray:
        chain, k = np.unravel_index(self.trace.argmax(), self.trace.shape)
        return self.sample.chains[chain].matrix(int(k))

    def report(self, sampler: Sampler) -> Bunch:
        """An estimator's ``diagnostics_``."""
        diagnosis, layout = self.diagnosis, self.sample.layout
        if diagnosis.converged:
            message = (
                "The chains have converged: they differ by at most "
                f"{diagnosis.max_disagreement:.2f} on any edge, and standard errors are at most "
                f"{diagnosis.standard_error:.3f}."
            )
        else:
            message = diagnosis.complaint()
            if sampler.settings.workers.is_late:
                message = message.replace("Raise n_iter", "Raise max_time, or n_iter")
        report = _blank_report(layout.n) | {
            "message": message,
            "max_disagreement": diagnosis.max_disagreement,
            "worst_edge": diagnosis.worst_edge,
            "unsettled": diagnosis.unsettled,
            "standard_error": diagnosis.standard_error,
            "r_hat": diagnosis.r_hat,
            "ess": diagnosis.ess,
            "acceptance_rates": sampler.acceptance_rates(),
            "n_temperatures": sampler.n_temperatures,
        }
        if sampler.space is not None:
            outside = diagnosis.sample.probabilities() * ~layout.unfold(sampler.space)
            parent, child = np.unravel_index(outside.argmax(), outside.shape)
            report |= {
                "outside_mass": float(outside.sum(axis=0).mean()),
                "outside_mass_by_node": outside.sum(axis=0),
                "outside_edge_probability": float(outside.max()),
                "outside_edge": (layout.names[parent], layout.names[child])
                if outside.any()
                else None,
            }
        return Bunch(**report)


def exact_report(kept: DagSample, exact: np.ndarray) -> Bunch:
    """The ``diagnostics_`` of independent draws, whose edge probabilities should be ``exact``."""
    count, error = len(kept) * kept.n_saved, float(np.abs(kept.probabilities() - exact).max())
    by_chain = [kept[k : k + 1].probabilities("cpdag") for k in range(len(kept))]
    message = (
        f"No chains were needed: {count:,} DAGs were drawn from the exact posterior, and their "
        f"edge probabilities are within {max(error, 0.001):.3f} of it."
    )
    found = {
        "method": "exact",
        "message": message,
        "max_disagreement": float(np.ptp(by_chain, axis=0).max()),
        "standard_error": error,
        "ess": float(count),
    }
    return Bunch(**_blank_report(kept.layout.n) | found)


def _blank_report(n: int) -> dict[str, object]:
    return {
        "method": "chains",
        "worst_edge": None,
        "unsettled": [],
        "r_hat": 1.0,
        "acceptance_rates": {},
        "n_temperatures": 1,
        "outside_mass": 0.0,
        "outside_mass_by_node": np.zeros(n),
        "outside_edge_probability": 0.0,
        "outside_edge": None,
    }
