"""The paper's dynamic network: 3 static and 12 dynamic variables, in 5 slices."""

from paper_folders import parse_folders

from bidag_sk import DBN, BGe, IterativeMCMC, plotting
from bidag_sk.datasets import make_dynamic_network
from bidag_sk.graphs import transition_structure
from bidag_sk.metrics import compare_graphs

folders = parse_folders(__doc__, ["dbn.csv", "dbn_truth.csv"])
if folders.data:
    X, truth = folders.table("dbn.csv"), folders.graph("dbn_truth.csv")
else:
    X, truth = make_dynamic_network(12, 100, n_slices=5, n_static=3, random_state=0)

model = IterativeMCMC(DBN(BGe(), n_slices=5, n_static=3), "pc", mode="map", random_state=0).fit(X)
found, true = (transition_structure(graph, n_static=3) for graph in (model, truth))
counts = compare_graphs(found, true).astype(int)

print(f"Log score of the best DAG: {model.log_score_:.2f}")
print(f"Log score of the true DAG: {model.structure_score_.dag_score(truth):.2f}")
print(f"Transition edges: {counts['tp']} true, {counts['fp']} false, {counts['fn']} missed")

if folders.figures:
    folders.save("dbn_transition", plotting.plot_difference(model, truth, part="transition"))
