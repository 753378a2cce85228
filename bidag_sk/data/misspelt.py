"""Find two levels of a column that are probably one, spelled in two ways."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from itertools import count

import numpy as np

from bidag_sk.data.levels import MAX_LEVELS

# Real levels can be one letter apart, as Iran and Iraq are. So a typo must also be rare: in a few
# rows or a small share of them, and far rarer than the level that it resembles.
TYPO_ROWS = 3
TYPO_SHARE = 0.01
TYPO_RATIO = 10
# In shorter words, and in abbreviations such as NSCLC, another letter mostly means another thing.
SHORTEST_WORD = 4
SHORTEST_IN_CAPITALS = 6
SHORTEST_SCRAMBLED = 3  # Swapped or doubled letters, as in "yse" and "yess", seldom make a word.

_LETTER = r"[^\W\d_]"
_ACCENTS_AND_INVISIBLES = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
_DASHES_AND_QUOTES = str.maketrans("‐–—−‘’“”", "----''\"\"")
# Signs that carry meaning stay, as in A-, A*, <5, 1.5 and 5-10.
_IDLE_PUNCTUATION = re.compile(
    rf"(?<=\w)[.,;:。]+$|(?<={_LETTER}{{3}})[!?*']+$|(?<={_LETTER})[-_.,']+(?={_LETTER})"
    r"""|^['"](?=\w)|(?<=\w)"$"""
)
_WORD_OR_SIGN = re.compile(rf"{_LETTER}+|\S")
_BEFORE_CAPITAL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_ROMAN = re.compile(r"[ivx]+[abc]?")


def find_twins(levels: Sequence[Hashable], rows: np.ndarray) -> tuple[int, int, str] | None:
    """The positions of two such levels, and in what they differ. ``rows`` counts each level."""
    texts = [str(level) for level in levels]
    tests = (_squeezed, "case or spacing"), (_skeleton, "punctuation, accents or forms of letters")
    for simplify, difference in tests:
        seen: dict[str, int] = {}
        for i, text in enumerate(texts):
            if (twin := seen.setdefault(simplify(text), i)) != i:
                return twin, i, difference
    if len(levels) > MAX_LEVELS:
        return None
    words = [_WORD_OR_SIGN.findall(_BEFORE_CAPITAL.sub(" ", _plain(text))) for text in texts]
    for rare in np.flatnonzero(rows <= max(TYPO_ROWS, TYPO_SHARE * rows.sum())).tolist():
        for common in np.flatnonzero(rows >= TYPO_RATIO * rows[rare]).tolist():
            if _has_one_typo(words[rare], words[common]):
                return common, rare, "one letter, and the second is rare"
    return None


def _squeezed(text: str) -> str:
    return "".join(text.split()).casefold()


def _plain(text: str) -> str:
    """Without accents, and with the ordinary form of each character."""
    decomposed = unicodedata.normalize("NFKD", text).translate(_DASHES_AND_QUOTES)
    return _ACCENTS_AND_INVISIBLES.sub("", decomposed)


def _skeleton(text: str) -> str:
    return _IDLE_PUNCTUATION.sub("", _squeezed(_plain(text)))


def _has_one_typo(typed: list[str], meant: list[str]) -> bool:
    if len(typed) != len(meant):
        return False
    differing = [(a, b) for a, b in zip(typed, meant, strict=True) if a.lower() != b.lower()]
    return len(differing) == 1 and _is_typo(*differing[0])


def _is_typo(typed: str, meant: str) -> bool:
    """Whether two different words differ by a letter added, lost, replaced or swapped."""
    if len(meant) < (SHORTEST_IN_CAPITALS if meant.isupper() else SHORTEST_SCRAMBLED):
        return False
    typed, meant = typed.lower(), meant.lower()
    if _ROMAN.fullmatch(meant) or typed == "a" + meant or meant == "a" + typed:  # As in atypical.
        return False
    same = next(i for i in count() if typed[i : i + 1] != meant[i : i + 1])
    a, b = typed[same:], meant[same:]
    swapped = a == b[1::-1] + b[2:]
    doubled = same > 0 and a == meant[same - 1] + b
    replaced = same > 0 and a[1:] == b[1:]  # Another first letter is another word: Gambia, Zambia.
    other = replaced or a[1:] == b or a == b[1:]
    return swapped or doubled or (other and len(meant) >= SHORTEST_WORD)
