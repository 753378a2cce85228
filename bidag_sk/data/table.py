"""The one table that a fit works on, and which of its rows count for which node."""

import warnings
from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bidag_sk.data.alignment import check_same_rows
from bidag_sk.data.columns import find_notations
from bidag_sk.data.covariance import is_covariance
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.doubts import check_columns
from bidag_sk.data.encoding import Encoding
from bidag_sk.data.findings import Finding
from bidag_sk.data.validate import as_frame, read_rows
from bidag_sk.data.wide_names import check_wide_names
from bidag_sk.graphs.layout import Layout


class Slicing(NamedTuple):
    """How the columns of ``X`` divide into static ones and slices. An ordinary table has one."""

    n_static: int = 0
    n_slices: int = 1
    tied: bool = False

    def layout(self, columns: tuple[Hashable, ...]) -> Layout:
        if self.n_slices == 1:
            return Layout(columns)
        n_dynamic, left = divmod(len(columns) - self.n_static, self.n_slices)
        if left or n_dynamic < 1:
            raise ValueError(
                f"X has {len(columns)} columns, but n_static + n * n_slices = {self.n_static} + n "
                f"* {self.n_slices} gives n = ({len(columns)} - {self.n_static}) / {self.n_slices} "
                f"= {(len(columns) - self.n_static) / self.n_slices:.4g}, which is not a positive "
                "whole number. Check n_static and n_slices, and put the static columns first."
            )
        return Layout(columns[: self.n_static + 2 * n_dynamic], self.n_static, n_dynamic, self.tied)


UNSLICED = Slicing()


class Part(NamedTuple):
    """Encoded, complete rows of the first ``data.n`` nodes, on which ``nodes`` are scored."""

    data: Dataset
    rows: np.ndarray  # The row of the table from which each comes.
    nodes: np.ndarray
    reference: Dataset  # All values of the same variables, so that all parts have one prior.


@dataclass(frozen=True)
class Table:
    """Validated rows in their layout. ``X`` is kept as given, for initializers of the user's."""

    data: Dataset
    slicing: Slicing = UNSLICED
    X: Any = None
    sample_weight: Any = None
    doubts: tuple[Finding, ...] = ()  # What reading the columns warned of.

    @classmethod
    def read(
        cls,
        X: Any,
        sample_weight: Any = None,
        slicing: Slicing = UNSLICED,
        declared: Callable[[tuple[Hashable, ...]], Container[int]] = lambda names: (),
    ) -> "Table":
        """Validate training data. ``declared`` gives the variables that the user called labels."""
        check_same_rows(X, sample_weight, "sample_weight")
        frame, dynamic = as_frame(X), slicing.n_slices > 1
        if is_covariance(frame):
            raise ValueError(
                "X is a covariance or correlation matrix, not one row per case. Fit "
                "bidag_sk.datasets.rows_from_covariance(X, n_rows), with the number of cases."
            )
        data = read_rows(frame, sample_weight, allow_missing=dynamic)
        if dynamic:
            check_wide_names(data.names, slicing.n_static, slicing.n_slices)
        table = cls(data, slicing, X, sample_weight)
        if table.layout.n_dynamic:
            table._check_slices(frame.attrs)
        labels = declared(table.variables.names)
        if found := find_notations(table.variables, labels):
            variables = enumerate(map(table.layout.variable, range(data.n)))
            notations = {column: found[v] for column, v in variables if v in found}
            table = replace(table, data=data.read_as_numbers(notations))
        doubts = check_columns(table.variables, labels)
        return replace(table, doubts=doubts) if doubts else table

    @cached_property
    def layout(self) -> Layout:
        return self.slicing.layout(self.data.names)

    @cached_property
    def variables(self) -> Dataset:
        """One column per variable, and so one row per subject and slice."""
        n_static, n_slices, _ = self.slicing
        return self.data if n_slices == 1 else self.data.stack_slices(n_static, n_slices)

    def row_names(self, rows: np.ndarray) -> list[Hashable]:
        """What ``X`` calls some rows of ``data``, which lacks those without weight."""
        if np.ndim(self.sample_weight):
            rows = np.flatnonzero(np.asarray(self.sample_weight, dtype=float))[rows]
        return (self.X.index[rows] if isinstance(self.X, pd.DataFrame) else rows).tolist()

    def reweighted(self, weights: np.ndarray) -> "Table":
        return replace(self, data=replace(self.data, weights=weights), sample_weight=weights)

    def parts(self, encoding: Encoding) -> list[Part]:
        """All rows; or a dynamic network's complete first slices, and its complete pairs."""
        pooled, layout = encoding.encode(self.variables), self.layout
        if not layout.n_dynamic:
            return [Part(pooled, np.arange(len(pooled.values)), np.arange(layout.n), pooled)]

        def paired(before: Any, after: Any) -> Dataset:
            values = np.hstack([pooled.values[before], pooled.values[after, layout.n_static :]])
            levels = pooled.levels + pooled.levels[layout.n_static :]
            return Dataset(layout.names, values, levels, pooled.weights[after])

        complete = ~np.isnan(pooled.values).any(axis=1)
        subject, time = np.divmod(np.arange(len(complete)), self.slicing.n_slices)
        first = np.flatnonzero(complete & (time == 0))
        later = np.flatnonzero(complete & np.roll(complete, 1) & (time > 0))
        nodes, every = [np.flatnonzero(layout.tier == tier) for tier in (1, 2)], slice(None)
        return [
            Part(pooled.rows(first), subject[first], nodes[0], pooled),
            Part(paired(later - 1, later), subject[later], nodes[1], paired(every, every)),
        ]

    def _check_slices(self, attrs: dict) -> None:
        own = {"n_slices": self.slicing.n_slices, "n_static": self.slicing.n_static}
        if (made := {key: attrs.get(key, value) for key, value in own.items()}) != own:
            warnings.warn(
                f"X was made with {made}, but DBN has {own}. Unless you changed the columns since, "
                "use DBN(**X.attrs).",
                stacklevel=2,
            )
        for column in np.flatnonzero(np.isnan(self.variables.values).all(axis=0)):
            name = self.variables.names[column]
            raise ValueError(f"Column {name!r} is missing in every slice. Drop the variable.")
