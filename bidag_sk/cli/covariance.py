"""Take a covariance matrix in place of a table of cases."""

from argparse import Namespace

import pandas as pd

from bidag_sk.cli.arguments import FROM_FILE
from bidag_sk.data.covariance import is_covariance


def refuse_covariance(frame: pd.DataFrame) -> None:
    """Raise an error for a matrix given as cases, before a choice of columns hides what it is."""
    if is_covariance(frame):
        how = "--covariance"
        if "n_rows" not in frame.attrs:
            how += " N, where N is the number of cases behind it"
        raise ValueError(
            f"The table is a covariance or correlation matrix, not one row per case. Add {how}."
        )


def number_of_cases(options: Namespace, frame: pd.DataFrame) -> int:
    """The N of ``--covariance``, or else the one that the file gives."""
    if options.covariance is not FROM_FILE:
        return options.covariance
    if "n_rows" not in frame.attrs:
        raise ValueError(
            "The file does not say how many cases are behind the matrix. Give their number, as in "
            "--covariance 200."
        )
    return frame.attrs["n_rows"]
