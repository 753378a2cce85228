"""How names are written in formats that cannot hold them as they are, and the way back."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable

from bidag_sk.graphs.variables import Names

# Dropping these signs would leave nothing to tell <=50K from >50K, or CD4+ from CD4-.
_SIGNS = {
    "<=|≤": "le",
    ">=|≥": "ge",
    "<": "lt",
    ">": "gt",
    r"\+": "plus",
    r"(?<!\w)[-−](?=[\d.])|[-−]$": "minus",
    "%": "pct",
}
_KEYWORDS = re.compile("default|discrete|network|probability|property|table|type|variable")
# pgmpy finds these keywords even inside a word, if what follows could start a number.
_AFTER_KEYWORD = re.compile(r"(?:(?<=table)|(?<=default))(?=[\deE])")
# pyAgrum takes these for numbers.
_LIKE_A_NUMBER = re.compile(r"\d+(?:[eE]|$)")


def plain(name: Hashable) -> str:
    """A name on one line. The characters that XML forbids are spelled out."""
    text = re.sub(r"\r\n|[\t\n\r]", " ", str(name))
    forbidden = r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"
    return re.sub(forbidden, lambda found: ascii(found[0])[1:-1], text)


def bif_words(labels: Iterable[Hashable], *, are_levels: bool = False) -> list[str]:
    """Distinct words that pgmpy, pyAgrum and bnlearn all read. Their order changes none of them."""
    texts = list(map(str, labels))
    words = [x if are_levels and re.fullmatch("-?[0-9]+", x) else _bif_word(x) for x in texts]
    taken = set()
    # A label that is a word already has the first claim to it.
    for i in sorted(range(len(texts)), key=lambda i: (words[i] != texts[i], texts[i])):
        # pgmpy ignores the case of names.
        while (key := words[i] if are_levels else words[i].lower()) in taken:
            words[i] = words[i].replace("-", "minus_") + "_"
        taken.add(key)
    return words


def _bif_word(text: str) -> str:
    """Text in ASCII's word characters."""
    if not re.fullmatch(r"\w+", text, re.ASCII):
        for sign, word in _SIGNS.items():
            text = re.sub(sign, f" {word} ", text)
        letters = unicodedata.normalize("NFKD", text.replace("ß", "ss"))
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
        text = re.sub(r"[^\W\x00-\x7f]", lambda found: f"u{ord(found[0]):04x}", text)
        text = "_".join(re.findall(r"\w+", text, re.ASCII)) or "_"
    text = _AFTER_KEYWORD.sub("_", text)
    return "_" * bool(_LIKE_A_NUMBER.match(text)) + text + "_" * bool(_KEYWORDS.fullmatch(text))


def columns_by_spelling(columns: Names) -> dict[str, Hashable]:
    """The column for which each name in a file stands: as it is, or as a writer respelled it."""
    texts = list(map(str, columns))
    ours = [texts, bif_words(texts), list(map(plain, texts)), list(map(spelled_controls, texts))]
    # Other programs put one character in place of each that they cannot hold.
    theirs = [
        [re.sub(unfit, mark, text) for text in texts]
        for unfit, mark in ((r"\s", "_"), (r"\W", "_"), (r"\W", "."))
    ]
    found: dict[str, Hashable] = {}
    for spellings in ours + theirs:
        counts = Counter(spellings)
        for spelling, column in zip(spellings, columns, strict=True):
            if counts[spelling] == 1:
                found.setdefault(spelling, column)
    return found


def spelled_controls(text: str) -> str:
    """Text in which the control characters other than a line feed are spelled out."""
    return re.sub(r"[\x00-\x09\x0b-\x1f]", lambda found: f"\\x{ord(found[0]):02x}", text)
