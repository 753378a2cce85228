"""Say which cells were taken as not applicable."""

from collections.abc import Iterator

from bidag_sk.data.encoding import Encoding
from bidag_sk.data.findings import Finding, named
from bidag_sk.data.gates import Gate
from bidag_sk.files.spelling import listed


def not_applicable(encoding: Encoding) -> Iterator[Finding]:
    by_reason: dict[str, list] = {}
    for column, gate in encoding.gates.items():
        nested = ", or does not apply" * (gate.column in encoding.gates)
        reason = f"{encoding.names[gate.column]!r} is {_closed(gate)}{nested}"
        by_reason.setdefault(reason, []).append(encoding.names[column])
    if by_reason:
        cases = "; ".join(f"{named(names)} where {why}" for why, names in by_reason.items())
        yield Finding(
            "not applicable",
            tuple(name for names in by_reason.values() for name in names),
            f"Some empty cells were taken as not applicable: {cases}. Such a column counts only "
            "where it applies, and stays empty elsewhere. If the values exist but were not "
            "measured, use AutoScore(empty_is_missing=True).",
        )


def _closed(gate: Gate) -> str:
    if gate.span is None or len(gate.values) == 1:
        return " or ".join(map(repr, gate.values)) if len(gate.values) < 3 else _one_of(gate)
    low, high = gate.span
    return f"at most {high:g}" if low == -float("inf") else f"at least {low:g}"


def _one_of(gate: Gate) -> str:
    return f"one of {listed([repr(value) for value in gate.values])}"
