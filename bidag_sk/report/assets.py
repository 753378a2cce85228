"""The style sheet, the script and the script's data, as parts of the one file."""

import json
import re
from graphlib import TopologicalSorter
from importlib import resources
from typing import Any

from bidag_sk.report.markup import Markup, tag

_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./(\w+)\.js";$', re.M)
_EXPORT = re.compile(r"^export ((?:async )?(?:function|const|class) (\w+))", re.M)


def style() -> Markup:
    return tag("style", Markup(_read("report.css")))


def script() -> Markup:
    """``script/main.js``, after the modules that it needs. Each keeps a scope of its own."""
    sources, needs, waiting = {}, {}, ["main"]
    for name in waiting:
        sources[name] = _read(f"script/{name}.js")
        needs[name] = [needed for _, needed in _IMPORT.findall(sources[name])]
        waiting += [needed for needed in needs[name] if needed not in waiting]
    parts = ['"use strict";\nconst modules = {};\n']
    for name in TopologicalSorter(needs).static_order():
        exported = ", ".join(found for _, found in _EXPORT.findall(sources[name]))
        body = _EXPORT.sub(r"\1", _IMPORT.sub(r"const \1 = modules.\2;", sources[name]))
        parts.append(f"modules.{name} = (() => {{\n{body}return {{ {exported} }};\n}})();\n")
    return tag("script", Markup("".join(parts)))


def data(name: str, value: Any) -> Markup:
    """JSON in which no text can end the element."""
    text = json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
    return tag("script", Markup(text), type="application/json", id=name)


def _read(name: str) -> str:
    return (resources.files("bidag_sk.report") / name).read_text(encoding="utf-8")
