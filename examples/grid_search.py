"""Choose the edge penalty and the level of the PC tests by the density of held-out rows."""

import pandas as pd
from sklearn.model_selection import GridSearchCV

from bidag_sk import BGe, OrderMCMC
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.metrics import compare_graphs

X, truth = make_gaussian_network(15, 200, random_state=0)
search = GridSearchCV(
    OrderMCMC(BGe(standardize=True), "pc", mode="map", plus1=False, random_state=0),
    {"structure_score__edge_penalty": [0.01, 10, 1e12], "alpha": [1e-6, 0.1]},
    cv=3,
).fit(X)

results = pd.DataFrame(search.cv_results_["params"])
print(results.assign(log_density=search.cv_results_["mean_test_score"]).to_string(index=False))
print("Best edge penalty:", search.best_params_["structure_score__edge_penalty"])
print(f"SHD from the truth: {compare_graphs(search.best_estimator_, truth, cpdag=True)['shd']:.0f}")
