"""Use Graphviz from one thread at a time, and read its DOT language."""

import html
import re
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from bidag_sk.graphs.stated import CIRCLE, HEAD, TAIL, Stated

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LOCK = threading.RLock()
_CHARSET = re.compile(r'("(?:[^"\\]|\\.)*+")|\bcharset\s*=\s*(?:"[\w-]+"|\w+)')
# Strings, labels in HTML, and comments.
_NOT_SYNTAX = re.compile(
    r'"(?:[^"\\]|\\.)*+"|<(?:[^<>]|<[^<>]*+>)*+>|/\*.*?\*/|(?://|#)[^\n]*', re.DOTALL
)
_MARKS = {"none": TAIL, "odot": CIRCLE}
_ESCAPES = {"\\\\": "\\", "\\n": "\n"}


def one_at_a_time(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that makes and drops graphs of Graphviz, which has global state."""

    @wraps(function)
    def locked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with _LOCK:
            return function(*arguments, **keywords)

    return locked


@one_at_a_time
def parse_dot(text: str) -> Stated:
    """The graph as it is drawn: an edge points where its arrowhead does. It is not laid out."""
    from pygraphviz import AGraph, DotError

    source, graph = AGraph(), Stated()
    try:
        # The text is decoded already, so a character set that it names no longer holds.
        source.from_string(_CHARSET.sub(lambda found: found[1] or "charset=utf8", text))
    except DotError:
        raise ValueError("It is not valid DOT. Check it with Graphviz, or save it again.") from None
    if _has_more(text):
        raise ValueError("It goes on after the brace that closes its graph. Keep one graph in it.")
    for node in source.nodes():
        label = _unescaped(html.unescape(node.attr.get("label") or "").replace("\\N", node))
        graph.add(_unescaped(node), label.removeprefix(f"({node}) "))  # As pyAgrum numbers them.
    for edge in source.edges():
        if "invis" not in (edge.attr.get("style") or ""):  # Those only steer the layout.
            ends = _ends(edge.attr, source.is_directed())
            graph.join(_unescaped(edge[0]), _unescaped(edge[1]), ends)
    return graph


def _has_more(text: str) -> bool:
    """Whether anything follows the first graph, which Graphviz would silently leave unread."""
    depth, bare = 0, _NOT_SYNTAX.sub("", text)
    for brace in re.finditer("[{}]", bare):
        if not (depth := depth + (1 if brace[0] == "{" else -1)):
            return bool(bare[brace.end() :].strip("; \t\n"))
    return False


def _ends(attributes: Any, is_directed: bool) -> str:
    """The marks of an edge. Many programs draw an undirected edge with two arrowheads."""
    way = attributes.get("dir") or ("forward" if is_directed else "none")
    ends = "".join(
        _MARKS.get(attributes.get(shape), HEAD) if way in (drawn, "both") else TAIL
        for shape, drawn in (("arrowtail", "back"), ("arrowhead", "forward"))
    )
    return TAIL + TAIL if ends == HEAD + HEAD else ends


def _unescaped(text: str) -> str:
    return re.sub(r"\\[\\n]", lambda found: _ESCAPES[found[0]], str(text))
