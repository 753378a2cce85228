"""The paper's threshold table: consensus graphs against the truth, for its prior and for ours."""

from paper_folders import parse_folders

from bidag_sk import BGe, IterativeMCMC, OrderMCMC, PartitionMCMC, plotting
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.metrics import compare_thresholds

folders = parse_folders(__doc__, ["gsim100.csv", "gsim_truth.csv"])
if folders.data:
    X, truth = folders.table("gsim100.csv"), folders.graph("gsim_truth.csv")
else:
    X, truth = make_gaussian_network(100, 100, coefficient_range=(0.4, 2), random_state=0)

search = IterativeMCMC(BGe(), "pc", mode="map", random_state=0).fit(X)
samplers = {
    "paper": OrderMCMC(BGe(), search.endspace_, random_state=0),
    "default": PartitionMCMC(random_state=0),
}
for name, model in samplers.items():
    table = compare_thresholds(model.fit(X), truth, [0.5, 0.7, 0.9, 0.95])
    print(f"\nThe {name} prior: {model.summary()}")
    print(table[["threshold", "tp", "fp", "shd"]].to_string(index=False))
    if folders.figures:
        folders.save(f"sampling_{name}_trace", plotting.plot_trace(model))
        folders.save(f"sampling_{name}_chains", plotting.plot_concordance(model, kind="cpdag"))
