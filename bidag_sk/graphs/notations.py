"""Tell the notation of a graph from its text, and read BIF, NET, bnlearn's and Tetrad's."""

import re
from collections.abc import Callable

from bidag_sk.graphs.dagitty import parse_dagitty
from bidag_sk.graphs.graphviz import parse_dot
from bidag_sk.graphs.stated import HEAD, Stated

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_BIF_COMMENT = r"//.*|/\*(?s:.*?)(?:\*/|\Z)"
_LEADING = re.compile(rf"(?:\s+|{_BIF_COMMENT}|[%#].*)*+")
_TITLE = rf'(?:\s+(?:{_STRING}|[^{{}},;"\n]*+))?\s*\{{'
_CUT = "It is truncated or damaged: {}. Copy or save it again."
_TETRAD_EDGE = re.compile(r"(?:\d+\. +)?(.+?) ([-<o])-([->o]) (.+)")


def parser_of(text: str) -> Callable[[str], Stated] | None:
    """The function that reads this text, or None if it may be a table."""
    start = leading.end() if (leading := _LEADING.match(text)) else 0
    for opening, parser in (
        (rf"(?:network|variable){_TITLE}", _parse_bif),
        (r"(?:net|(?:discrete |continuous )?node +\w+)\s*\{", _parse_net),
        (rf"(?i:(?:strict\s+)?(?:di)?graph){_TITLE}", parse_dot),
        (rf"(?i:dag|pdag|mag|pag){_TITLE}", parse_dagitty),
        (r'(?:\[1\] +)?"?\[[^\[\]]+\](?:\s*\[|"?\s*\Z)', _parse_model_string),
    ):
        if re.compile(opening).match(text, start):
            return parser
    return _parse_tetrad if re.search(r"^Graph (?:Nodes|Edges): *$", text, re.MULTILINE) else None


def _blocks(text: str, comment: str) -> list[tuple[str, str]]:
    """What stands before each outermost pair of braces, and inside it."""
    text = re.sub(f"({_STRING})|{comment}", lambda found: found[1] or " ", text)
    blocks, depth, start, opened = [], 0, 0, 0
    for found in re.finditer(f"{_STRING}|[{{}}]", text):
        if found[0] == "{":
            opened, depth = opened if depth else found.start(), depth + 1
        elif found[0] == "}" and (depth := depth - 1) <= 0:
            if depth:
                break
            blocks.append((text[start:opened].strip("; \t\n"), text[opened + 1 : found.start()]))
            start = found.end()
    if text[start:].strip("; \t\n"):
        raise ValueError(_CUT.format("its braces do not match"))
    return blocks


def _unknown_block(head: str, notation: str) -> ValueError:
    return ValueError(
        f"It has a block {head[:40]!r}, which is not part of a plain network in {notation}. "
        "Correct or remove it."
    )


def _parse_bif(text: str) -> Stated:
    graph, families = Stated(), []
    for head, _ in _blocks(text, _BIF_COMMENT):
        if found := re.fullmatch(r"variable\s+(.+)", head):
            graph.add(found[1].strip('"'))
        elif found := re.fullmatch(r"probability\s*\((.+)\)", head, re.DOTALL):
            families.append(found[1].strip())
        elif not head.startswith("network"):
            raise _unknown_block(head, "BIF")
    defined = set()
    for family in families:
        members: list[str] = []
        for part in re.findall(rf'{_STRING}|[^|,"]+', family):
            # pgmpy allows spaces in a name, and old files have only spaces between names.
            is_one = part.strip() in graph.nodes or part.startswith('"')
            members += [part.strip().strip('"')] if is_one else part.split()
        child, *parents = members or [family]
        graph.add_family(child, parents)
        defined.add(child)
    for node in graph.nodes:
        if node not in defined:
            raise ValueError(_CUT.format(f"{node!r} has no probability block"))
    return graph


def _parse_net(text: str) -> Stated:
    graph, families = Stated(), []
    for head, body in _blocks(text, "%.*"):
        if found := re.fullmatch(r"(?:(?:\w+\s+)?node|decision|utility)\s+(\S.*)", head):
            label = re.search(rf"\blabel\s*=\s*({_STRING})", body)
            graph.add(found[1], label[1][1:-1] if label else "")
        elif found := re.fullmatch(r"potential\s*\(([^|]+)\|?([^|]*)\)", head):
            families.append((found[1].strip(), found[2].split()))
        elif head != "net":
            raise _unknown_block(head, "NET")
    for child, parents in families:
        graph.add_family(child, parents)
    return graph


def _parse_model_string(text: str) -> Stated:
    """Such as [a][b|a][c|a:b], also as R prints it."""
    text = re.sub(r'^\s*(?:\[1\] +(?="))?"?|(?<=\])"', "", re.sub(r"(?m)^#.*", "", text))
    family = re.compile(r"\[([^\[\]|]+)(?:\|([^\[\]|]+))?\]")
    if rest := family.sub("", text).strip():
        raise ValueError(
            f"It has {rest[:40]!r} in a model string. Write each node as [a] or as [c|a:b]."
        )
    graph, families = Stated(), family.findall(text)
    for child, _ in families:
        graph.add(child.strip())
    for child, parents in families:
        graph.add_family(child.strip(), [x.strip() for x in parents.split(":") if parents])
    return graph


def _parse_tetrad(text: str) -> Stated:
    """Also as causal-learn prints a graph."""
    graph, (above, *below) = Stated(), re.split(r"(?m)^Graph Edges: *$", text)
    if len(below) != 1:
        raise ValueError(
            f"It has {len(below)} lines 'Graph Edges:'. Give a file with one whole graph."
        )
    if found := re.search(r"(?m)^Graph Nodes: *\n(.*)", above):
        edges = below[0]
        is_one_name = re.search(rf"(?m)^\d+\. {re.escape(found[1])} ", edges) or not edges.strip()
        mark = next((x for x in ";," if x in found[1]), ";" if is_one_name else None)
        for name in filter(None, map(str.strip, found[1].split(mark))):
            is_latent = name[0] + name[-1] == "()" and name not in edges
            graph.add(name[1:-1] if is_latent else name)
    for line in filter(None, map(str.strip, below[0].split("\n"))):
        if not (edge := _TETRAD_EDGE.fullmatch(line)):
            if re.match(r"\d+\.", line):
                raise ValueError(f"{line[:60]!r} is not an edge. Write it as in '1. a --> b'.")
            break  # The next section.
        one, near, far, rest = edge.groups()
        # Notes may follow the second name, which may itself have spaces.
        starts = (rest[: gap.start()] for gap in re.finditer(r" |$", rest))
        other = max((x for x in starts if x in graph.nodes), key=len, default=rest.split()[0])
        graph.join(one, other, near.replace("<", HEAD) + far)
    return graph
