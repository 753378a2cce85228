"""What the names of columns hint at."""

import re
from collections.abc import Hashable

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_SHORTEST_STEM = 3


def words(name: Hashable) -> list[str]:
    """The words and numbers of a name, however they are joined, in lower case."""
    return [word.lower() for word in _WORD.findall(str(name))]


def stem(name: Hashable) -> str:
    """The letters of a name."""
    return "".join(word for word in words(name) if word.isalpha())


def start(name: Hashable) -> str:
    return stem(name)[:_SHORTEST_STEM]


def start_alike(first: Hashable, second: Hashable) -> bool:
    return len(start(first)) == _SHORTEST_STEM and start(first) == start(second)
