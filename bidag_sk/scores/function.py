"""A likelihood that calls a user's Python function for each family."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Number

import numpy as np
from sklearn.base import BaseEstimator

from bidag_sk.data.dataset import Dataset
from bidag_sk.scores.likelihood import Likelihood

ScoreFunction = Callable[[np.ndarray, int, list[int], np.ndarray], float]


@dataclass(frozen=True)
class FunctionLikelihood(Likelihood):
    function: ScoreFunction
    data: Dataset

    def seconds(self, child: int, candidates: np.ndarray, n_outside: int) -> float:
        return 2.0 ** len(candidates) * (1 + n_outside) * 5e-5

    def fingerprint(self) -> object:
        """Pickling names a function but misses an edit to it, so hash its code and some results."""
        function = getattr(self.function, "__func__", self.function)
        parts: list[object] = [self.data.values, self.data.weights]
        if inspect.isfunction(function):
            code, seen = function.__code__, inspect.getclosurevars(function)
            settings = [*code.co_consts, *seen.nonlocals.values(), *seen.globals.values()]
            if isinstance(owner := getattr(self.function, "__self__", None), BaseEstimator):
                settings += owner.get_params().values()
            plain = [x for x in settings if isinstance(x, Number | str | np.ndarray)]
            parts += [code.co_code, code.co_names, plain, repr(function.__defaults__)]
        else:
            parts.append(repr(function))
        n = self.data.n
        for child in range(n):
            parts.append(self._call(child, [(child + 1 + i) % n for i in range(child % 4 % n)]))
        return parts

    def _batch(
        self, child: int, fixed: np.ndarray, candidates: np.ndarray, outside: np.ndarray, room: int
    ) -> np.ndarray:
        out = np.zeros((1 << len(candidates), 1 + len(outside)))
        for subset, row in enumerate(out):
            chosen = [int(v) for bit, v in enumerate(candidates) if subset >> bit & 1]
            parents = [*fixed.tolist(), *chosen]
            if len(chosen) <= room:
                row[0] = self._call(child, parents)
            if len(chosen) < room:
                row[1:] = [self._call(child, [*parents, other]) for other in outside.tolist()]
        return out

    def _call(self, child: int, parents: list[int]) -> float:
        result = self.function(self.data.values, int(child), sorted(parents), self.data.weights)
        try:
            score = float(result)
        except (TypeError, ValueError):
            score = math.nan
        if not score < math.inf or (score == -math.inf and not parents):
            names = self.data.names
            raise ValueError(
                f"The score function returned {result!r} for {names[child]!r} with the parents "
                f"{[names[i] for i in parents]}. Return a finite log score, or -inf to rule out "
                "a parent set other than the empty one."
            )
        return score
