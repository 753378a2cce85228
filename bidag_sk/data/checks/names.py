"""What the names of columns hint at."""

import re
from collections.abc import Hashable
from functools import lru_cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_SHORTEST_STEM = 3


def words(name: Hashable) -> tuple[str, ...]:
    """The words and numbers of a name, however they are joined, in lower case."""
    return _words(str(name))


@lru_cache(maxsize=10_000)
def _words(text: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORD.findall(text))


def stem(name: Hashable) -> str:
    """The letters of a name."""
    return "".join(filter(str.isalpha, words(name)))


def start(name: Hashable) -> str:
    return stem(name)[:_SHORTEST_STEM]


def start_alike(first: Hashable, second: Hashable) -> bool:
    return len(start(first)) == _SHORTEST_STEM and start(first) == start(second)
