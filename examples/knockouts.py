"""Find the directions of a pathway from knockouts, and the target of a drug."""

import numpy as np
import pandas as pd

from bidag_sk import PartitionMCMC

GENES = ["receptor", "kinase", "factor", "enzyme", "product"]
rng = np.random.default_rng(0)


def measure(n_rows, silenced=None):
    """Each gene drives the next, unless that one is silenced."""
    levels, upstream = {}, 0
    for gene in GENES:
        mean, spread = (-3, 0.3) if gene == silenced else (0.8 * upstream, 1)
        levels[gene] = upstream = rng.normal(mean, spread, n_rows)
    return pd.DataFrame(levels)


def directed(model):
    """The edges that probably have a direction that the data fix."""
    compelled = model.edge_probabilities("compelled").stack()
    return ", ".join(f"{parent} -> {child}" for parent, child in compelled.index[compelled > 0.5])


control = measure(200)
print("Directed by observation:", directed(PartitionMCMC(random_state=0).fit(control)) or "none")

X = pd.concat([control, measure(200, "kinase")], ignore_index=True)
knocked_out = [None] * 200 + ["kinase"] * 200
model = PartitionMCMC(random_state=0).fit(X, interventions=knocked_out)
print("Directed by one knockout:", directed(model))

# The drug silences the enzyme, but the model is told only which rows got it.
X = pd.concat([X, measure(200, "enzyme")], ignore_index=True)
model.fit(
    X, interventions=knocked_out + [None] * 200, environments=["control"] * 400 + ["drug"] * 200
)
targets = model.target_probabilities().loc["drug"]
print("Targets of the drug:", *targets.index[targets > 0.5])
print(targets.round(2).to_string())
