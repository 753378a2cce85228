"""The Markov blanket of a target, in tables as they come."""

import numpy as np
import pandas as pd
import pytest

from bidag_sk import MarkovBlanketSelector


@pytest.mark.parametrize("flaw", ["holes", "skew", "levels"])
def test_untidy_columns_do_not_change_the_blanket(flaw):
    rng = np.random.default_rng(0)
    far, spouse, other, *noise = rng.normal(size=(6, 600))
    parent = far + noise[0]
    y = parent + noise[1]
    child = y + 1.5 * spouse + noise[2]
    X = pd.DataFrame(
        {"far": far, "parent": parent, "child": child, "spouse": spouse, "other": other}
    )
    X = {
        "holes": X.mask(rng.random(X.shape) < 0.2),
        "skew": np.exp(X),
        "levels": X.apply(lambda column: pd.qcut(column, 5, labels=False)),
    }[flaw]
    selector = MarkovBlanketSelector(random_state=0).set_output(transform="pandas").fit(X, y)
    pd.testing.assert_frame_equal(selector.transform(X), X[["parent", "child", "spouse"]])
