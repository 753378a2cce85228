"""Read a graph from a file: a table of edges, a matrix, or another program's network."""

import os
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from bidag_sk.files.decode import decode
from bidag_sk.files.read import reporting, table_of_names, table_with_header
from bidag_sk.files.unpack import open_bytes, read_bytes, unpack
from bidag_sk.files.write import unescape_formula
from bidag_sk.graphs.convert import as_matrix, edges_in
from bidag_sk.graphs.markup import is_markup, parse_markup
from bidag_sk.graphs.notations import parser_of
from bidag_sk.graphs.stated import Stated

MATRIX = "a square matrix of numbers with the names of the variables in its header"
FORMS = (
    f"an edge list with the header parent,child, {MATRIX}, or a network in BIF, XMLBIF, NET, XDSL, "
    "DOT, GraphML, or the text of dagitty, bnlearn or Tetrad"
)


def read_graph(path: str | os.PathLike[str], *, columns: Iterable[Hashable] | None = None) -> Any:
    """Read a graph from a file, for ``FixedNetwork``, a constraint, a plot or a comparison.

    The format is found from the content: BIF, XMLBIF, Hugin's NET, GeNIe's XDSL, DOT, GraphML,
    dagitty's text, a model string of bnlearn, or Tetrad's text. It may also be any table that
    `read_table` reads, with the columns ``parent`` and ``child``, or a square matrix with parents
    as rows. Only nodes and edges are read. No code is run, and no XML entity is expanded.

    Parameters
    ----------
    path : str or path-like
        The file. It may be compressed.
    columns : list of names or DataFrame, optional
        The columns of your table. A node gets the name of the column for which it stands, if that
        is not text, or had to be respelled, as ``Sepal.Length`` is ``Sepal_Length`` in BIF.

    Returns
    -------
    networkx.DiGraph
        It has the isolated nodes too. An undirected edge is set both ways. That and a cycle are
        allowed in a blacklist or a search space, and refused by whatever needs a DAG.

    Raises
    ------
    ValueError
        If the file holds no graph, or an edge that is bidirected or has a circle mark.
    OSError
        If the file is missing or cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.txt")
    ...     _ = path.write_text("dag { age -> {dose pain} sex }")
    ...     graph = read_graph(path)
    >>> list(graph.nodes), list(graph.edges)
    (['age', 'dose', 'pain', 'sex'], [('age', 'dose'), ('age', 'pain')])
    """
    import networkx as nx

    if isinstance(columns, str):
        raise ValueError(f"columns must be a list of names, not {columns!r}.")
    given = getattr(columns, "column_names", getattr(columns, "columns", columns))
    names, what = None if given is None else list(given), repr(os.fspath(path))
    if (stored := read_stored_graph(path, names)) is None:
        raise ValueError(f"Cannot read {what}. It must be {FORMS}.")
    if isinstance(stored, pd.DataFrame):
        nodes = list(stored.columns)
        parents, children = edges_in(as_matrix(stored, nodes, what), what).nonzero()
        arrows = [(nodes[a], nodes[b]) for a, b in zip(parents, children, strict=True)]
        stored = Stated(dict.fromkeys(nodes, ""), arrows).named(names)
    graph = nx.DiGraph()
    graph.add_nodes_from(stored.nodes)
    graph.add_edges_from(stored.edges())
    return graph


def read_stored_graph(
    path: str | os.PathLike[str], columns: list[Hashable] | None
) -> Stated | pd.DataFrame | None:
    """The graph in a file, or its matrix with the entries as they are. None for another table."""
    with reporting(path) as doubts, open_bytes(path) as stream:
        kind, data = unpack(read_bytes(stream))
        if kind == "text" and is_markup(data):
            return _not_empty(parse_markup(data)).named(columns)
        if kind == "text" and (parse := parser_of(text := decode(data, None, doubts))):
            return _not_empty(parse(text)).named(columns)
        doubts.clear()  # Each reading of the table finds them again.
        if (edges := _edge_list(table_of_names(kind, data, doubts), columns)) is not None:
            return edges.named(columns)
        doubts.clear()
        return as_square(table_with_header(data, doubts))


def as_square(table: pd.DataFrame) -> pd.DataFrame | None:
    """A matrix of numbers, or None. Rows without names are in the order of the columns."""
    if table.shape[1] == len(table) + 1:
        table = table.set_index(table.columns[0])
    if table.shape[1] != len(table) or not all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
        return None
    columns, rows = ([unescape_formula(str(x)) for x in axis] for axis in table.axes[::-1])
    if set(rows) != set(columns) and pd.api.types.is_integer_dtype(table.index):
        rows = columns
    return table.set_axis(rows).set_axis(columns, axis="columns")


def _not_empty(graph: Stated) -> Stated:
    if not graph.nodes:
        raise ValueError("Its graph has no nodes. Check that the whole network was saved.")
    return graph


def _edge_list(table: pd.DataFrame, columns: list[Hashable] | None) -> Stated | None:
    """The edges in a table with the columns parent and child."""
    cells = table.rename(columns=lambda name: str(name).lower())
    if not {"parent", "child"} <= set(cells.columns) or not cells.columns.is_unique:
        return None
    parents, children = (list(map(unescape_formula, cells[end])) for end in ("parent", "child"))
    # The matrix of variables that happen to be called parent and child has that header too.
    if columns is None:
        is_matrix = {*parents, *children} <= {"0", "1"} and len(cells) > 1
    else:
        is_matrix = "parent" in columns and set(parents).isdisjoint(columns)
    if is_matrix:
        return None
    graph = Stated()
    for parent, child in zip(parents, children, strict=True):
        graph.join(parent, child)
    return graph
