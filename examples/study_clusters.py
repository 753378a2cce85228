"""Do mutations alone tell two kidney cancers apart? Tumours of The Cancer Genome Atlas."""

import argparse
from pathlib import Path

import pandas as pd

from bidag_sk import BayesianNetworkMixture, PartitionMCMC, compare_groups
from bidag_sk.plotting import plot_groups

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="a folder with kirc.csv and kirp.csv")
folder = parser.parse_args().data
cohorts = {"clear cell": "kirc.csv", "papillary": "kirp.csv"}
tumours = pd.concat({name: pd.read_csv(folder / file) for name, file in cohorts.items()})
diagnosis = tumours.index.get_level_values(0)
X = tumours[tumours.sum().nlargest(8).index]

mixture = BayesianNetworkMixture(2, random_state=0).fit(X)
print(mixture.profiles().round(2).to_string(), end="\n\n")
print(pd.crosstab(mixture.predict(X), diagnosis, rownames=["cluster"], colnames=["diagnosis"]))
plot_groups(mixture).figure.savefig("study_clusters.png")

print()
print(compare_groups(PartitionMCMC(), X, diagnosis, random_state=0))
