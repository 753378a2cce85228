"""What a table leaves open, and a chain samples along with the DAG."""

from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from bidag_sk.data.parts import Part
from bidag_sk.scores.likelihood import Likelihood


class Guess(Protocol):
    """One chain's present values of the unknowns."""

    def likelihood(self, unknowns: Any) -> Likelihood:
        """Of the table that they complete."""

    def redraw(self, unknowns: Any, parents: np.ndarray, children: np.ndarray) -> bool:
        """A Gibbs step, given the edges of a folded DAG, sorted by child.

        Returns whether `likelihood` must be asked again. If not, the last one has followed.
        """


class Unknowns(Protocol):
    """The part that never changes, and that the chains share."""

    @property
    def seconds(self) -> float:
        """The rough cost of one redraw."""

    def parts(self) -> list[Part]:
        """Of one completed table."""

    def with_prior_rows(self, rows: float) -> "Unknowns": ...

    def start(self, rng: Generator) -> Guess: ...
