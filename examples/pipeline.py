"""Select features by the Markov blanket of the target, in the middle of a pipeline."""

from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bidag_sk import MarkovBlanketSelector
from bidag_sk.datasets import make_gaussian_network
from bidag_sk.graphs import markov_blanket

table, truth = make_gaussian_network(25, 600, random_state=0)
target = truth.sum().idxmax()  # The variable with the most parents.
X_train, X_test, y_train, y_test = train_test_split(
    table.drop(columns=target), table[target], random_state=0
)

selector = MarkovBlanketSelector(random_state=0)
pipeline = make_pipeline(StandardScaler(), selector, LinearRegression()).fit(X_train, y_train)
baseline = LinearRegression().fit(X_train, y_train)

print("True blanket:", *markov_blanket(truth, target))
print("Selected:", *pipeline[:-1].get_feature_names_out())
print(f"Held-out R2 with the selected columns: {pipeline.score(X_test, y_test):.3f}")
print(f"Held-out R2 with all columns: {baseline.score(X_test, y_test):.3f}")
