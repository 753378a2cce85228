"""How an edge of a fit is drawn, and the key to that. The plots and the report share both."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bidag_sk.plotting import colours
from bidag_sk.plotting.findings import STABLE
from bidag_sk.plotting.scene import Stroke, width_for

SIGNS = {1: "positive", -1: "negative", 0: "unsigned"}
_LINES = {
    "positive": ("Positive", Stroke(colours.BLUE, head=None)),
    "negative": ("Negative", Stroke(colours.RED, dashes="dashed", head=None)),
    "unsigned": ("No clear sign", Stroke(head=None)),
    "defined": ("Holds by definition", Stroke(colours.GREEN, 1.8, "dotted", None)),
    "loading": ("From a hidden cause", Stroke(colours.PURPLE, 0.9, "dashdot", "open")),
}
LOADING = _LINES["loading"][1]
_HEADS = {"filled": "known", "open": "inferred", None: "undetermined"}
_DIRECTIONS = {
    "known": "Direction from knowledge, time or an experiment",
    "inferred": "Direction from the data alone",
    "undetermined": "Direction undetermined",
}
_FRAGILE = f"In under {STABLE:.0%} of resamples", Stroke(width=2.2, head=None, is_faint=True)


def stroke_of(pair: Any) -> Stroke:
    """The line of a row of `pairs_of`."""
    head = ("open" if pair.basis == "data" else "filled") if pair.basis else None
    if pair.is_defined:
        return _LINES["defined"][1]._replace(head=head)
    stroke = _LINES[SIGNS[pair.sign]][1]._replace(head=head, is_faint=pair.share_edge < STABLE)
    return stroke if np.isnan(pair.p_edge) else stroke._replace(width=width_for(pair.p_edge))


def marks_of(stroke: Stroke) -> list[str]:
    """The entries of the key that explain a stroke."""
    line = next(mark for mark, (_, look) in _LINES.items() if look.colour == stroke.colour)
    if line in ("defined", "loading"):
        return [line, *["known"] * (stroke.head == "filled")]
    return [line, _HEADS[stroke.head], "width", *["fragile"] * stroke.is_faint]


def key_for(
    strokes: Iterable[Stroke], *, widths: bool, directions: bool
) -> dict[str, tuple[str, Stroke]]:
    """By mark, the entries that the strokes need. Each kind of entry has a shape of its own."""
    used = {mark for stroke in set(strokes) for mark in marks_of(stroke)}
    if used.isdisjoint({"positive", "negative"}):
        used.discard("unsigned")
    entries = dict(_LINES)
    for head, mark in _HEADS.items() if directions else ():
        entries[mark] = _DIRECTIONS[mark], Stroke(colours.INK, 1, head=head, sample="joining")
    if widths:
        entries["width"] = "Wider is more probable", Stroke(head=None, sample="wedge")
    return {
        mark: entry for mark, entry in (entries | {"fragile": _FRAGILE}).items() if mark in used
    }
