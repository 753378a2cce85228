"""Users' names as plain text, and the room that they take."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any

LINE_HEIGHT = 1.25
_LINE_LENGTH = 16


def plain(name: Hashable) -> str:
    """A name on one line. The characters that SVG forbids are spelled out."""
    text = re.sub(r"\r\n|[\t\n\r]", " ", str(name))
    forbidden = r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"
    return re.sub(forbidden, lambda found: ascii(found[0])[1:-1], text)


def wrapped(name: Hashable) -> str:
    """A name on lines of similar length, broken between words where it has any."""
    text = plain(name)
    length = max(_LINE_LENGTH, int(2.4 * len(text) ** 0.5))
    lines = [""]
    for word in re.findall(rf"[^ _/-]{{1,{length + 8}}}[ _/-]?|[ _/-]", text):
        if len(lines[-1]) > 3 and len(word) > 2 and len(lines[-1] + word.rstrip()) > length:
            lines.append("")
        lines[-1] += word
    return "\n".join(line.rstrip() for line in lines)


def literal(texts: Iterable[str]) -> dict[str, Any]:
    """Properties that make matplotlib show texts as they are, in fonts that have their letters."""
    from matplotlib import rcParams

    letters = {letter for text in texts for letter in text if not letter.isascii()}
    fallbacks = sorted({family for letter in letters if (family := _family_with(letter))})
    return {
        "parse_math": False,
        "usetex": False,
        "fontfamily": [*rcParams["font.family"], *fallbacks],
    }


def width_of(text: str) -> float:
    """The width of a text's longest line, in units of the font size."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=literal([text])["fontfamily"], size=1)
    widths = []
    for line in text.split("\n"):
        # A browser may have the square letters that matplotlib's fonts lack.
        narrow = "".join(c for c in line if unicodedata.east_asian_width(c) not in "WF")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Drawing will warn of a missing letter.
            width = text_to_path.get_text_width_height_descent(narrow, font, ismath=False)[0]
        widths.append(width + 1.15 * (len(line) - len(narrow)))
    return max(widths)


@cache
def _family_with(letter: str) -> str | None:
    """An installed font that has a letter, matplotlib's own for choice."""
    from matplotlib.font_manager import fontManager, get_font

    for entry in sorted(fontManager.ttflist, key=lambda f: (f.name != "DejaVu Sans", f.name)):
        if entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            with suppress(OSError, RuntimeError):  # The list of fonts may be out of date.
                if get_font(entry.fname).get_char_index(ord(letter)):
                    return entry.name
    return None
