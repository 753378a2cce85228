"""What the hidden causes do to each column, and the finding that a fit lacks some."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bidag_sk.data.findings import Finding, named
from bidag_sk.scores.fitted import FittedScore
from bidag_sk.scores.gaussian.likelihood import GaussianLikelihood
from bidag_sk.scores.gaussian.moments import Moments
from bidag_sk.scores.hidden.factors import Finder
from bidag_sk.scores.prior.constraints import Constraints

_FEWEST_COLUMNS, _ROWS_PER_COLUMN = 8, 2  # With fewer, edges and hidden causes look alike.
_EDGES_PER_NODE = 1.25  # A cause of many columns leaves at least so many in the best DAG,
_LEADING = 0.12  # and a principal component with this share of the variance.
_NOTABLE = 0.3  # A loading.


def loadings(moments: Moments, count: int) -> np.ndarray:
    """The correlation of each hidden cause with each node, in the varimax rotation.

    Direct effects would differ between equivalent DAGs. ``moments`` end with the ``count`` causes.
    """
    scatter = moments.scatter + 1e-9 * np.eye(len(moments.scatter))
    shared = np.linalg.solve(np.linalg.cholesky(scatter[-count:, -count:]), scatter[-count:])
    blocks = np.hsplit(shared / np.sqrt(np.diagonal(scatter)), moments.first[1:-count])[:-1]
    for block, contrasts in zip(blocks, moments.contrasts, strict=False):
        if contrasts is not None and len(contrasts) == 2:
            block *= np.sign(contrasts[1] - contrasts[0])
    rotation = _varimax(every := np.hstack(blocks))
    rotated = rotation @ every
    rotation *= np.where(np.sum(rotated**3, axis=1) < 0, -1, 1)[:, None]
    rotation = rotation[np.argsort(-np.sum(rotated**2, axis=1), kind="stable")]
    turned = (rotation @ block for block in blocks)
    return np.array([x[:, 0] if x.shape[1] == 1 else np.linalg.norm(x, axis=1) for x in turned]).T


def _varimax(found: np.ndarray) -> np.ndarray:
    """The rotation after which each cause moves few columns much (Kaiser 1958)."""
    rotation = np.eye(len(found))
    for _ in range(100):
        x = rotation @ found
        left, _, right = np.linalg.svd((x**3 - x * np.mean(x**2, axis=1)[:, None]) @ found.T)
        rotation = left @ right
    return rotation


def hidden_cause(
    score: FittedScore, constraints: Constraints, dag: np.ndarray
) -> Iterator[Finding]:
    """Most tables are passed over at a glance. The others get a quick version of the choice."""
    parts: list[Any] = score.likelihood.plain_parts()
    likelihood, n = max(parts, key=lambda part: part.n_rows), score.layout.n
    is_plain = not (score.layout.n_dynamic or score.environments or score.n_groups)
    if not (is_plain and score.set_in is None and isinstance(likelihood, GaussianLikelihood)):
        return
    if n < _FEWEST_COLUMNS or likelihood.n_rows < _ROWS_PER_COLUMN * n:
        return
    if dag.sum() < _EDGES_PER_NODE * n:
        return
    finder = Finder(score, constraints, likelihood)
    if not finder.has_component(_LEADING * n) or not (found := finder.glance(dag != 0)).size:
        return
    sizes = np.linalg.norm(loadings(found.widened(likelihood.moments), found.size), axis=0)
    order = np.argsort(-sizes, kind="stable")[: max(np.sum(sizes > _NOTABLE), 2)]
    columns = tuple(score.layout.names[node] for node in order)
    yield Finding(
        "hidden cause",
        columns,
        f"A cause that is not in the table would explain it clearly better, above all "
        f"{named(columns)}. Many edges among them may then be false. Add that cause as a column if "
        'you know it, such as a batch or a trait, or else use AutoScore(n_hidden="auto").',
    )
