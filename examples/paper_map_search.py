"""The paper's search for the best DAG, on 100 rows of 100 Gaussian variables."""

import pandas as pd
from paper_folders import parse_folders

from bidag_sk import BGe, IterativeMCMC, OrderMCMC, plotting
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.metrics import compare_graphs, compare_rounds

folders = parse_folders(__doc__, ["gsim100.csv", "gsim_truth.csv"])
if folders.data:
    X, truth = folders.table("gsim100.csv"), folders.graph("gsim_truth.csv")
else:
    X, truth = make_gaussian_network(100, 100, coefficient_range=(0.4, 2), random_state=0)

searches = {
    "PC space": OrderMCMC(BGe(), "pc", mode="map", plus1=False, random_state=0),
    "iterative": IterativeMCMC(BGe(), "pc", mode="map", random_state=0),
    "default prior": IterativeMCMC(mode="map", random_state=0),
}
rows = {}
for name, model in searches.items():
    model.fit(X)
    counts = compare_graphs(model, truth, cpdag=True)[["tp", "fp", "shd"]].astype(int)
    true_score = model.structure_score_.dag_score(truth)
    rows[name] = {"log_score": model.log_score_, "true_dag": true_score, **counts}
print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())

iterative = searches["iterative"]
rounds = compare_rounds(iterative, truth)[["round", "log_score", "tp", "fp", "shd"]]
print("\nRounds of the iterative search")
print(rounds.round(2).to_string(index=False))

if folders.figures:
    folders.save("search_trace", plotting.plot_trace(iterative))
    folders.save("search_rounds", plotting.plot_rounds(iterative, truth))
    folders.save("search_difference", plotting.plot_difference(iterative, truth, cpdag=True))
