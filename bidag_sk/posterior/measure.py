"""Where a held-out density does not compare with that of another score, or another fold."""

import warnings

import numpy as np

from bidag_sk.data.column_types import floor_of
from bidag_sk.data.dataset import MAX_AUTO_LEVELS, Dataset
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.findings import DataWarning, named


def warn_of_measure(encoding: Encoding, data: Dataset) -> None:
    """A probability has no unit and a density has, so a change of unit could change the winner."""
    data, floored = encoding.read(data), []
    if encoding.reading is None:
        plain = (i for i in range(data.n) if not encoding.labels(i) and i not in encoding.margins)
        floored = [data.names[i] for i in plain if _has_floor(data, i)]
    # A table of a few categories gets probabilities from every score, and in every fold.
    fewest = MAX_AUTO_LEVELS // 2 if all(map(encoding.labels, range(data.n))) else 2
    spaced = [
        data.names[i]
        for i, step in encoding.steps.items()
        if not (encoding.spreads_levels or np.isclose(step, 1))
        and len(encoding.labels(i) or ()) > fewest
    ]
    if floored:
        warnings.warn(
            f"Many rows share the lowest or highest value of {named(floored)}. This score gives "
            'them a density, and "auto" a probability, so which of the two scores higher depends '
            'on the unit. Use "auto" or CopulaScore for such a table.',
            DataWarning,
            stacklevel=3,
        )
    if spaced:
        warnings.warn(
            f"The numbers of {named(spaced)} are modelled as levels, and are not 1 apart. So this "
            "score does not compare with that of a fit that takes them as measurements. Number "
            "the levels 0, 1, 2, or give the column the type 'category'.",
            DataWarning,
            stacklevel=3,
        )


def _has_floor(data: Dataset, column: int) -> bool:
    if data.levels[column] is not None:
        return False
    if data.has_few_values(column):
        gaps = np.diff(np.array(data.observed_levels(column), float))
        return len(gaps) == 1 and not np.isclose(gaps[0], 1)
    return floor_of(data.values[:, column], np.ones(len(data.values))) is not None
