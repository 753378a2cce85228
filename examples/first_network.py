"""Learn a network, with edge probabilities, from scikit-learn's diabetes data."""

from sklearn.datasets import load_diabetes

from bidag_sk import PartitionMCMC

X = load_diabetes(as_frame=True, scaled=False).frame.rename(columns={"target": "progression"})
model = PartitionMCMC(root_nodes=["age", "sex"], random_state=0).fit(X)

print(model.summary())
print(model.edge_table(threshold=0.5).round(2).to_string(index=False))
