"""Read dagitty's text. It is like DOT, but with edges that Graphviz's parser refuses."""

import re
from itertools import product

from bidag_sk.graphs.stated import CIRCLE, HEAD, TAIL, Stated

_STRING = r'"(?:\\"|[^"])*+"'
_TOKEN = re.compile(
    rf"(?P<skipped>[\s;,]+|\[(?:{_STRING}|[^\]\"\[])*+\]|graph\s*+(?=\[)"
    rf"|\w++\s*+=\s*+(?:{_STRING}|[\w.]+))"
    rf"|(?P<name>{_STRING}|[\w.]+)|(?P<edge>[<@]-[->@]|--@|->|<-|--)|(?P<brace>[{{}}])|."
)
_MARKS = {"<": HEAD, ">": HEAD, "@": CIRCLE, "-": TAIL}


def parse_dagitty(text: str) -> Stated:
    """The nodes and edges, without their attributes. Braces group the ends of an edge."""
    graph = Stated()
    # For each open brace: its nodes so far, and the edge outside it that waits for them.
    groups: list[tuple[list[str], list[str], str]] = []
    last: list[str] = []
    ends, start = "", text.index("{")
    for token in _TOKEN.finditer(text, start):
        word = token[0]
        if token["skipped"]:
            continue
        is_inside = bool(groups) or token.start() == start
        if is_inside and word == "{":
            groups.append(([], last, ends))
            last, ends = [], ""
        elif is_inside and token["edge"] and last and not ends:
            ends = _MARKS[word[0]] + _MARKS[word[-1]]
        elif is_inside and (token["name"] or (word == "}" and not ends)):
            if token["name"]:
                nodes = [word[1:-1].replace('\\"', '"') if word[0] == '"' else word]
                graph.add(nodes[0])
            else:
                nodes, last, ends = groups.pop()
            for one, other in product(last, nodes) if ends else ():
                graph.join(one, other, ends)
            if groups:
                groups[-1][0].extend(nodes)
            last, ends = nodes, ""
        else:
            line = text.count("\n", 0, token.start()) + 1
            raise ValueError(
                f"Line {line} has {word[:40]!r} where dagitty allows none. Correct it, or put the "
                "name that holds it in double quotes."
            )
    if groups:
        raise ValueError("It ends before its braces close. Copy or save it again.")
    return graph
