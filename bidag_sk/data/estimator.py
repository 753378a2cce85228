"""How every scikit-learn class in the package takes a table."""

from collections.abc import Callable, Container, Hashable
from typing import Any, Self

from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from bidag_sk.data.columns import check_columns
from bidag_sk.data.dataset import Dataset
from bidag_sk.data.validate import as_frame, read_rows


class TableInputMixin:
    """Reads tables, and keeps ``n_features_in_`` and ``feature_names_in_``."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.string = True
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as in scikit-learn. ``a__b`` sets the parameter ``b`` of ``a``."""
        for key in params:
            outer, nested, _ = key.partition("__")
            value = params.get(outer, getattr(self, outer, 0))
            if nested and (value is None or isinstance(value, str)):
                example = {"search_space": "PC()", "estimator": "PartitionMCMC()"}.get(
                    outer, "BGe()"
                )
                raise ValueError(
                    f"Cannot set {key}, because {outer} is {value!r} and has no parameters. Give "
                    f"an object first, such as {outer}={example}."
                )
        return super().set_params(**params)  # type: ignore[misc]

    def _read_training_rows(
        self,
        X: Any,
        sample_weight: Any,
        declared: Callable[[tuple[Hashable, ...]], Container[int]] = lambda names: (),
    ) -> Dataset:
        data = read_rows(frame := as_frame(X), sample_weight)
        check_columns(data, frame.dtypes, declared(data.names))
        self._check_columns(X, reset=True)
        return data

    def _read_new_rows(self, X: Any, *, allow_missing: bool = False) -> Dataset:
        check_is_fitted(self)
        self._check_columns(X, reset=False)
        return read_rows(X, allow_missing=allow_missing)

    def _check_columns(self, X: Any, *, reset: bool) -> None:
        frame = as_frame(X)
        # scikit-learn keeps names only if all are text, and refuses a mix.
        named = hasattr(X, "columns") and all(type(name) is str for name in frame.columns)
        header = frame.iloc[:0] if named else frame.iloc[:1].to_numpy()
        validate_data(self, header, reset=reset, skip_check_array=True)
