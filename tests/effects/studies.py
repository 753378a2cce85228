"""Small studies whose effects are known."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from bidag_sk import FixedNetwork

CONFOUNDED = [("z", "x"), ("z", "y"), ("x", "y")]
MEDIATED = [*CONFOUNDED, ("x", "m"), ("z", "m"), ("m", "y")]


def confounded(n_rows, outcome=lambda x, z: 2 * x + z, seed=0):
    rng = np.random.default_rng(seed)
    z, noise = rng.normal(size=(2, n_rows))
    x = (rng.random(n_rows) < expit(z)).astype(int)
    return pd.DataFrame({"z": z, "x": x, "y": outcome(x, z) + noise})


def fitted(model, X, **more):
    """What a fit says of the table is tested elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(X, **more)


def given(X, dag=CONFOUNDED, score="auto"):
    return fitted(FixedNetwork(dag, score, random_state=0), X)


def is_near(found, truth, part=""):
    """Within 3.5 standard errors, by the estimate's own interval."""
    prefix = f"{part}_" * bool(part)
    error = (found[f"{prefix}high"] - found[f"{prefix}low"]) / 3.92
    return abs(found[part or "estimate"] - truth) < 3.5 * error
