"""Write the edge table, the model, the graphs, the effect and the report."""

import io
import os
import warnings
from argparse import Namespace
from typing import Any

from bidag_sk.cli.console import Console
from bidag_sk.cli.effect import write_effect
from bidag_sk.cli.stability import find_stability, with_shares
from bidag_sk.cli.table import Table
from bidag_sk.estimators.base import result_of
from bidag_sk.files.write import to_csv_text, write_whole
from bidag_sk.posterior.export import to_bif

_FORMATS = {
    ".dot": "dot",
    ".gv": "dot",
    ".graphml": "graphml",
    ".svg": "svg",
    ".png": "png",
    ".bif": "bif",
}


def graph_format(path: str) -> str:
    """The format that a file's extension stands for."""
    extension = os.path.splitext(path)[1].lower()
    if extension not in _FORMATS:
        raise ValueError(f"--graph {path!r} must end in one of {', '.join(_FORMATS)}.")
    return _FORMATS[extension]


def write_outputs(
    model: Any, options: Namespace, table: Table, command: str, console: Console
) -> None:
    """Write what the flags ask for. Drawings come last, so that a failed one loses no result."""
    threshold = {} if options.threshold is None else {"threshold": options.threshold}
    if options.save is not None:
        model.save(options.save)
        console.note(f"Wrote {options.save!r}.")
    stability = find_stability(model, options, table)
    edges = with_shares(model.edge_table(**threshold, strength=bool(options.strength)), stability)

    def write(path: str, content: bytes | str) -> None:
        # A path in the report may hold bytes that are not UTF-8.
        write_whole(path, content.encode(errors="replace") if isinstance(content, str) else content)
        console.note(f"Wrote {path!r}.")

    if options.output not in (None, "-"):
        write(options.output, to_csv_text(edges))
    elif options.effect is None:
        console.table(edges)
    formats = {path: graph_format(path) for path in options.graph or ()}
    for path, kind in formats.items():
        if kind != "bif":
            write(path, _graph(model, kind, stability, cpdag=bool(options.cpdag), **threshold))
    # An effect's paragraph holds its own doubts. If it is refused, the report is still written.
    shown: dict[str, Any] = {"warnings": list(console.warnings), "stability": stability}
    refusal = None
    try:
        shown["effect"] = write_effect(model, options, table, console)
    except ValueError as error:
        refusal = error
    if options.report is not None:
        from bidag_sk.report import render_report

        texts: dict[str, Any] = {"title": table.title, "command": command, "notes": table.notes}
        write(options.report, render_report(model, **texts, **shown, **threshold))
    for path, kind in formats.items():
        if kind == "bif":  # Only the fit tells whether every column has levels.
            write(path, to_bif(result_of(model).score, model.dag_))
    if refusal is not None:
        raise refusal


def _graph(model: Any, kind: str, stability: Any, **which: Any) -> bytes | str:
    """The content of a graph file. Only a picture shows the stability."""
    if kind == "dot":
        return model.to_dot(**which)
    file = io.BytesIO()
    if kind == "graphml":
        import networkx as nx

        from bidag_sk.plotting.labels import plain

        # XML forbids the control characters that a name may hold.
        nx.write_graphml(nx.relabel_nodes(model.to_networkx(**which), plain), file)
    else:
        _draw(model, kind, file, which | {"stability": stability})
    return file.getvalue()


def _draw(model: Any, kind: str, file: io.BytesIO, which: dict[str, Any]) -> None:
    """Draw the network without a window, and the same way on each run."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot, style

    from bidag_sk.plotting import plot_graph

    settings = {"svg.fonttype": "none", "svg.hashsalt": "bidag-sk"}
    with style.context(["default", settings]), warnings.catch_warnings():
        if kind == "svg":  # Its text is left to the viewer, which has more fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure: Any = plot_graph(model, **which).figure
        try:
            figure.savefig(file, format=kind, dpi=150, metadata={"Date": None})
        finally:
            pyplot.close(figure)
