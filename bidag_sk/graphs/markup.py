"""Read the graphs that are written in XML: XMLBIF, XDSL and GraphML."""

import re
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from bidag_sk.graphs.stated import TAIL, Stated

_OPENING = re.compile(rb"[\xef\xbb\xbf\xfe\xff\s]*<(?:\?xml|!|bif|smile|graphml)", re.IGNORECASE)


def is_markup(data: bytes) -> bool:
    return bool(_OPENING.match(data[:1024].replace(b"\0", b"")))


def parse_markup(data: bytes) -> Stated:
    root = _tree(data)
    if root.tag == "bif":
        return _from_xmlbif(root)
    if root.tag == "smile":
        return _from_xdsl(root)
    if root.tag == "graphml":
        return _from_graphml(data, root)
    raise ValueError(f"It is XML of the kind <{root.tag[:40]}>. Give XMLBIF, XDSL or GraphML.")


def _tree(data: bytes) -> Element:
    """The document, with tags in lower case. ElementTree's own parser would expand entities."""

    def refuse(name: str, *_: object) -> NoReturn:
        raise ValueError(
            f"It has the XML entity {name[:40]!r}, and entities are never expanded. Write its text "
            "in its place, and remove its declaration."
        )

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.lower(), attributes)
    parser.EndElementHandler = lambda tag: builder.end(tag.lower())
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        parser.Parse(data.lstrip(), True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(f"It is not valid XML ({error}). Copy or save it again.") from None
    return builder.close()


def _text(element: Element, tag: str) -> str:
    if not (text := element.findtext(tag, "").strip()):
        raise ValueError(f"It has a <{element.tag}> without a <{tag}>. Add it, or save it again.")
    return text


def _from_xmlbif(root: Element) -> Stated:
    graph = Stated()
    for variable in root.iter("variable"):
        graph.add(_text(variable, "name"))
    for family in (*root.iter("definition"), *root.iter("probability")):
        parents = [(given.text or "").strip() for given in family.iter("given")]
        graph.add_family(_text(family, "for"), parents)
    return graph


def _from_xdsl(root: Element) -> Stated:
    if root.find("dynamic/*") is not None:
        raise ValueError("It has temporal arcs. Unroll the network, and save that.")
    graph, nodes = Stated(), root.findall("nodes/*[@id]")
    labels = {node.get("id"): node.findtext("name", "").strip() for node in root.iter("node")}
    for node in nodes:
        graph.add(node.attrib["id"], labels.get(node.attrib["id"], ""))
    for node in nodes:
        graph.add_family(node.attrib["id"], node.findtext("parents", "").split())
    return graph


def _from_graphml(data: bytes, root: Element) -> Stated:
    """Through networkx, which knows the dialects. `_tree` has shown that there is no entity."""
    import networkx as nx

    if len(root.findall("graph")) != 1:
        raise ValueError(f"It holds {len(root.findall('graph'))} graphs. Save one in a file.")
    try:
        source = nx.parse_graphml(data.lstrip())
    except (nx.NetworkXError, SyntaxError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"Its GraphML cannot be read: {str(error).rstrip('.')}. Save it as a plain graph, with "
            "all edges directed or all undirected."
        ) from None
    graph = Stated()
    for node, about in source.nodes(data=True):
        graph.add(node, str(about.get("name") or about.get("label") or ""))
    for one, other in source.edges():
        if source.is_directed():
            graph.join(one, other)
        else:
            graph.join(one, other, TAIL + TAIL)
    return graph
