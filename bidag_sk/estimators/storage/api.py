"""`save` and `load`."""

import os
from typing import Any

import bidag_sk
from bidag_sk.estimators.storage.models import read_model, write_model
from bidag_sk.files.archive import pack, unpack
from bidag_sk.files.write import write_whole


class SaveMixin:
    """Gives an estimator its `save`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file of arrays and JSON, for `bidag_sk.load`.

        Unless all columns are modelled as continuous and linear, the file holds training rows or
        values. A ``search_space`` that is code, such as a function, is stored as ``startspace_``.

        Parameters
        ----------
        path : str or path-like
            It is written whole or not at all. Any extension will do.

        Raises
        ------
        ValueError
            If the model is not fitted, or its score is your own.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from bidag_sk import ExactPosterior
        >>> model = ExactPosterior().fit([[0.1, 0.2], [1.3, 1.1], [2.2, 2.4]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(pathlib.Path(folder, "model.bidag"))
        """
        write_whole(path, pack(write_model(self)))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that ``save`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    estimator
        Fitted, with the parameters and the results of the one that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved model, or needs a newer release.
    OSError
        If the file is missing or cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from bidag_sk import ExactPosterior
    >>> model = ExactPosterior().fit([[0.1, 0.2], [1.3, 1.1], [2.2, 2.4]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(path := pathlib.Path(folder, "model.bidag"))
    ...     load(path).log_score_ == model.log_score_
    True
    """
    with open(os.path.expanduser(path), "rb") as stream:
        content = stream.read()
    for name in bidag_sk.__all__:  # A file can name a class only after that has been imported.
        getattr(bidag_sk, name)
    try:
        return unpack(content, read_model)
    except ValueError as error:
        raise ValueError(f"Cannot load {os.fspath(path)!r}. {error}") from error.__cause__
