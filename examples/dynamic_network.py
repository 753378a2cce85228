"""Learn a dynamic network from a long table, with one row per patient and visit."""

import numpy as np
import pandas as pd

from bidag_sk import DBN, PartitionMCMC
from bidag_sk.datasets import long_to_wide

rng = np.random.default_rng(0)
age, dose, pressure = rng.normal(size=(3, 200))
visits = []
for visit in range(5):
    # The dose at one visit lowers the pressure at the next.
    pressure = 0.5 * pressure - 0.7 * dose + 0.6 * age + rng.normal(size=200)
    dose = rng.normal(size=200)
    columns = {"age": age, "dose": dose, "pressure": pressure}
    visits.append(pd.DataFrame({"patient": range(200), "visit": visit, **columns}))
long = pd.concat(visits).sample(frac=0.9, random_state=0)  # One visit in ten was missed.

X = long_to_wide(long, subject="patient", time="visit", static=["age"])
score = DBN(n_slices=X.attrs["n_slices"], n_static=X.attrs["n_static"])
model = PartitionMCMC(score, random_state=0).fit(X)

print("Complete pairs of visits:", model.structure_score_.n_pairs_)
print(model.edge_table(threshold=0.5).round(2).to_string(index=False))
