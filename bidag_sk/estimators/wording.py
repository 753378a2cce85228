"""The lines of a summary that say what was done with the table."""

import re

from bidag_sk.scores.base import Score
from bidag_sk.scores.fitted import FittedScore

_N_NAMED = 6


def short_repr(score: Score) -> str:
    """On one line, and without the types of the columns, which `describe_columns` gives."""
    text = " ".join(repr(score).split())
    return re.sub(r"column_types=\{.*\}", "column_types=...", text)


def describe_columns(score: FittedScore) -> list[str]:
    groups: dict[tuple[str, str], list[str]] = {}
    for name, (kind, _, reason) in zip(score.encoding.names, score.column_types, strict=True):
        reason = re.sub(
            r"^\d+% of it is at its (\w+) value.*", r"many rows at the \1 value", reason
        )
        groups.setdefault((kind, reason), []).append(str(name))
    lines = []
    for (kind, reason), names in groups.items():
        more = f" and {len(names) - _N_NAMED} more" * (len(names) > _N_NAMED)
        listed = ", ".join(names[:_N_NAMED]) + more if len(groups) > 1 else "all columns"
        lines.append(f"{kind.capitalize()} ({reason}): {listed}")
    if counts := [count for _, count, _ in score.column_types if count]:
        lines.append(
            f"Missing: {sum(counts):,} cell(s) in {len(counts)} column(s), assumed at random"
        )
    if score.set_in is not None:
        lines.append("Interventions: each variable is scored where it was not set")
    if len(score.environments) > 1:
        lines.append(
            f"Environments: {len(score.environments)}, compared with {score.environments[0]!r}"
        )
    return lines
