"""The parameters of the best DAG, as pgmpy reads them."""

import numpy as np
import pandas as pd
import pytest

from bidag_sk import BDeCat, FixedNetwork, MixedScore
from bidag_sk.datasets import make_categorical_network

readwrite = pytest.importorskip("pgmpy.readwrite")


def test_pgmpy_reads_back_the_tables_of_a_bif_file(tmp_path):
    X, truth = make_categorical_network(6, 400, n_levels=3, degree=3, random_state=0)
    X = X.astype(int)
    FixedNetwork(truth, BDeCat(3)).fit(X).to_bif(tmp_path / "network.bif")
    network = readwrite.BIFReader(tmp_path / "network.bif").get_model(state_name_type=int)
    assert network.check_model()
    for child in X:
        parents, row = truth.index[truth[child] == 1].tolist(), X.iloc[0]
        assert set(network.get_parents(child)) == set(parents)
        alike, prior = X.loc[(X[parents] == row[parents]).all(axis=1), child], 3.0 ** -len(parents)
        expected = ((alike == row[child]).sum() + prior) / (len(alike) + 3 * prior)
        found = network.get_cpds(child).get_value(**row[[child, *parents]].to_dict())
        assert found == pytest.approx(expected)


def test_awkward_words_are_respelled_and_stay_distinct(tmp_path):
    labels = ["a, b", "a_b", "(x) {y}; //", "größer"]
    X = pd.DataFrame({"my | name": labels * 5, "defaulted": [0, 1] * 10, "Defaulted": [0] * 20})
    model = FixedNetwork([("my | name", "defaulted")], BDeCat()).fit(X)
    with pytest.warns(UserWarning, match="was written as 'my_name'"):
        model.to_bif(tmp_path / "network.bif")
    network = readwrite.BIFReader(string=(tmp_path / "network.bif").read_text("utf-8")).get_model()
    assert network.check_model()
    assert sorted(network.get_cardinality().values()) == [1, 2, 4]


def test_numbers_with_a_flag_among_them_give_a_linear_network():
    rng = np.random.default_rng(0)
    age = rng.normal(50, 10, 5000)
    flag = (age + rng.logistic(0, 10, 5000) > 50).astype(int)
    X = pd.DataFrame({"age": age, "flag": flag, "y": 3 * flag + age / 10 + rng.normal(size=5000)})
    network = FixedNetwork([("age", "flag"), ("age", "y"), ("flag", "y")], MixedScore()).fit(X)
    mean, covariance = network.to_pgmpy().to_joint_gaussian()
    np.testing.assert_allclose(mean, X.mean(), rtol=0.01)
    np.testing.assert_allclose(covariance, X.cov(), rtol=0.03)


def test_labels_beside_numbers_are_refused(tmp_path):
    model = FixedNetwork([]).fit(pd.DataFrame({"a": list("xy") * 15, "b": np.arange(30) ** 0.5}))
    with pytest.raises(ValueError, match="mixed columns"):
        model.to_pgmpy()
    with pytest.raises(ValueError, match="'b' is modelled as a number"):
        model.to_bif(tmp_path / "network.bif")
