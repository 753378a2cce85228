"""Turn the bytes of a text file into text."""

import codecs
import re
import unicodedata
from itertools import islice

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_MARKUP = re.compile(r'\s*(<(!doctype|html|\?xml|table)|(\[\s*)?\{\s*"[^"]*"\s*:)', re.IGNORECASE)
_SAMPLE = 8192
_ESCAPED_BYTES = re.compile(r"[\udc80-\udcff]+")
_BINARY = (
    "It is a binary file, or text with control characters such as NUL. Save the table as CSV, "
    ".xlsx or Parquet."
)


def decode(data: bytes, encoding: str | None, doubts: list[str]) -> str:
    """The text of a file, in which every line ends with a line feed."""
    encoding = encoding or _marked_encoding(data)
    if encoding:
        text = _decode_as(data, encoding)
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = _decode_mostly_utf8(data, doubts) or _decode_code_page(data, doubts)
    # DOS ends a file with Ctrl-Z, and joined files have a byte-order mark each.
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\0" in text or _CONTROL.search(text, 0, _SAMPLE):
        raise ValueError(_BINARY)
    if _MARKUP.match(text):
        raise ValueError("It holds HTML, XML or JSON, not a table. Save the table as CSV.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # macOS may store an accent apart from its letter, which would make two levels of one.
    text = unicodedata.normalize("NFC", text)
    return text if text.endswith("\n") else text + "\n"


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" not in (head := data[:_SAMPLE]):
        return None
    # Separators and line ends are ASCII in any language, and only the right byte order has them.
    found = {
        encoding: len(re.findall(r"[\n\r\t,;]", text))
        for encoding in ("utf-16-le", "utf-16-be")
        if not _CONTROL.search(text := head.decode(encoding, "replace"))
        and "\ufffd" not in text[:-1]
    }
    if max(found.values(), default=0) < 2:  # One could be a stray zero byte in UTF-8.
        raise ValueError(_BINARY)
    return max(found, key=found.__getitem__)


def _decode_as(data: bytes, encoding: str) -> str:
    """Decode in a known encoding, or say where that fails."""
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}, so the file is damaged or in another encoding. "
            "Set encoding, or save it again as UTF-8."
        ) from None


def _decode_mostly_utf8(data: bytes, doubts: list[str]) -> str | None:
    """UTF-8 into which single Western letters were pasted, or None if the data are not that."""
    text = data.decode(errors="surrogateescape")
    strays = _ESCAPED_BYTES.findall(text)
    # Valid sequences of several bytes seldom arise by chance.
    if len(data) - len(text) < len(strays) or max(map(len, strays)) > 1:
        return None
    line = text.count("\n", 0, text.index(strays[0])) + 1
    doubts.append(
        f"It is UTF-8 except for some bytes (first in line {line}), which were read as "
        f"{_WESTERN}. If that is wrong, set encoding, or save it again as UTF-8."
    )
    return _ESCAPED_BYTES.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode(_WESTERN, "replace"), text
    )


def _decode_code_page(data: bytes, doubts: list[str]) -> str:
    """Decode in the likeliest Windows code page. No file says which it has, so this is a doubt."""
    from charset_normalizer import from_bytes

    if _CONTROL.search(data[:_SAMPLE].rstrip(b"\x1a").decode("latin-1")):
        raise ValueError(_BINARY)
    # Numbers would drown the few cells that tell code pages apart.
    lines = islice((line for line in data.splitlines() if not line.isascii()), 500)
    cells = (cell for line in lines for cell in re.split(rb'[,;\t"]', line) if not cell.isascii())
    sample = b" ".join(dict.fromkeys(cells))
    guesses = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    order = [_WESTERN, *guesses] if _looks_western(sample) else [*guesses, _WESTERN]
    for encoding in order:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        doubts.append(
            f"It is not UTF-8, and was read as {encoding}, which gives "
            f"{sample.decode(encoding, 'replace')[:40]!r}. If that is wrong, set encoding."
        )
        return text
    raise ValueError("Its encoding is unknown. Set encoding, or save it again as UTF-8.")


def _looks_western(sample: bytes) -> bool:
    """Whether accents stand among plain letters. Detectors often miss that in a few words."""
    other_script = re.search(rb"[\x80-\xff]{4}", sample) or not re.search(rb"[A-Za-z]", sample)
    # These are letters in Central Europe, and signs that no word has inside it in the West.
    other_latin = re.search(rb"[A-Za-z][\x8f\x9f\xa3\xa5\xaf\xb3\xb9\xbe\xbf][a-z]", sample)
    return not (other_script or other_latin)
