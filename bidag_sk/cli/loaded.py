"""Write the results of a saved model."""

import os
from argparse import Namespace

import pandas as pd

from bidag_sk.cli.console import Console
from bidag_sk.cli.outputs import write_outputs
from bidag_sk.cli.table import Table
from bidag_sk.estimators.base import NetworkEstimator
from bidag_sk.estimators.storage.api import load


def write_loaded(options: Namespace, command: str, console: Console) -> None:
    """As after a fit, but with no table."""
    try:
        model = load(options.load)
    except OSError as error:
        raise OSError(f"Cannot read --load {options.load!r}. {error.strerror}.") from None
    if not isinstance(model, NetworkEstimator):
        raise ValueError(
            f"--load {options.load!r} holds a {type(model).__name__}, which is not one network. "
            "In Python, save the fitted estimator inside it."
        )
    if options.threshold is not None and not hasattr(model, "edge_posteriors_"):
        raise ValueError(
            f"--threshold does not apply to {options.load!r}, a search that gave no probabilities."
        )
    console.summary(model.summary())
    title = os.path.basename(options.load)
    table = Table(title, pd.DataFrame(), weights=None, n_slices=1, n_static=0, notes=[])
    write_outputs(model, options, table, command, console)
