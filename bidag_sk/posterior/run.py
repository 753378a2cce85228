"""What the chains saved, with its diagnosis."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils import Bunch

from bidag_sk.mcmc.sampler import Sampler
from bidag_sk.posterior.diagnostics import MIN_DRAWS, Diagnosis
from bidag_sk.posterior.sample import DagSample

_N_NAMED = 12  # Variables in a message.


@dataclass(frozen=True)
class Run:
    sample: DagSample
    trace: np.ndarray
    diagnosis: Diagnosis
    n_starts: int = 0  # If the sample is no longer the diagnosed one, but pools so many short runs.

    @classmethod
    def of(cls, sampler: Sampler, saves: np.ndarray, burn_in: float, tol: float) -> "Run":
        sample = DagSample(sampler.constraints.layout, tuple(map(sampler.dags, saves)))
        trace = sampler.log_scores(saves) / sampler.settings.inverse_temperature
        kept = sample.window(burn_in)
        own = trace[:, -kept.n_saved :]
        return cls(sample, trace, Diagnosis(kept, own, tol, sampler.n_steps, sampler.round_trips))

    def lacking(self, edges: np.ndarray) -> "Run":
        """With the verdict that it missed a mode, which has these folded edges."""
        return replace(self, diagnosis=replace(self.diagnosis, missed=edges))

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
            message = self._complaint(sampler)
        report = _blank_report(layout.n) | {
            "method": "starts" if self.n_starts else "chains",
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

    def _complaint(self, sampler: Sampler) -> str:
        """Why the run has not converged, what its numbers are, and what would help."""
        diagnosis, n = self.diagnosis, self.sample.layout.n
        parts = [f"The chains have not converged: {diagnosis.reason()}."]
        if self.n_starts:
            parts.append(
                "The best networks lie in modes that no chain can cross, so the probabilities are "
                f"the average of {self.n_starts} independent short runs. They show what is "
                "plausible, but are not the posterior. Trust pairs before directions. More steps "
                "will hardly help, but knowledge will: give tiers, or fit fewer columns."
            )
        elif sampler.settings.workers.is_late:
            parts.append("Raise max_time.")
        elif diagnosis.missed is not None:
            parts.append("Give tiers, which rule modes out, or fit fewer columns.")
        elif diagnosis.is_independent:
            parts.append("Raise n_samples: the saved DAGs are nearly independent, but too few.")
        else:
            more = ", and n_samples" * (diagnosis.sample.n_saved < MIN_DRAWS)
            parts.append(f"Raise n_iter to {diagnosis.steps_needed:,} or more{more}.")
        if len(names := diagnosis.unsettled) < n:
            listed = ", ".join(map(repr, names[:_N_NAMED])) + ", ..." * (len(names) > _N_NAMED)
            parts.append(
                f"This affects {len(names)} of the {n} variables: {listed}. The chains agree on "
                "the edges of the others."
            )
        return " ".join(parts)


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
