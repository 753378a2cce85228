"""The sheets and cells of an .xlsx file, in its Transitional or Strict form.

openpyxl's reader is not used: it fills the gaps between cells, drops the number behind a date
format, and reads no Strict file. Tags are matched without their namespace, where the forms differ.
"""

import datetime
import posixpath
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from xml.etree.ElementTree import Element, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601
from openpyxl.utils.escape import unescape

from bidag_sk.files.limits import MAX_SHEET_ROWS, TooLarge, in_units, require_memory
from bidag_sk.files.spelling import NUMBER
from bidag_sk.files.unpack import BLOCK

# Peak bytes of memory for a byte of XML, whose shortest cells become a string and a dict entry.
_XML_COST = 5
# The built-in dates and times of Chinese, Japanese, Korean and Thai, which openpyxl lacks.
_LOCAL_FORMATS = {
    **dict.fromkeys([*range(27, 37), *range(50, 59), *range(71, 82)], "yyyy-mm-dd"),
    79: "[h]:mm:ss",
}
_ROOT_TAG = re.compile(rb"<(\w+:)?worksheet")
_TOO_LONG = (
    f"A sheet has more than {MAX_SHEET_ROWS:,} rows, which is Excel's limit. Save the table as CSV "
    "or Parquet."
)


class Sheet(NamedTuple):
    """A sheet's name, and the member of the archive that holds it."""

    name: str
    part: str
    visible: bool


class SheetRow(NamedTuple):
    """A row's filled cells by column, from 1, and the number behind each one shown as a date."""

    line: int
    cells: dict[int, str]
    serials: dict[int, str]


class Book:
    """An open workbook."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        parts = {
            link.get("Id"): (posixpath.basename(link.get("Type", "")), _part(link))
            for link in self._elements("xl/_rels/workbook.xml.rels", "Relationship")
        }
        self.sheets = []
        for sheet in self._elements("xl/workbook.xml", "sheet"):
            kind, part = parts.get(_link_id(sheet), ("", ""))
            if kind == "worksheet":
                visible = sheet.get("state", "visible") == "visible"
                self.sheets.append(Sheet(unescape(sheet.attrib["name"]), part, visible))
        settings = self._elements("xl/workbook.xml", "workbookPr")
        from_1904 = any(each.get("date1904") in ("1", "true") for each in settings)
        self._epoch = MAC_EPOCH if from_1904 else WINDOWS_EPOCH
        by_kind = {kind: part for kind, part in parts.values() if part in archive.NameToInfo}
        self._date_styles = self._read_styles(by_kind["styles"]) if "styles" in by_kind else {}
        strings = by_kind.get("sharedStrings")
        self._strings = [_rich_text(x) for x in self._elements(strings, "si")] if strings else []

    def rows(self, sheet: Sheet) -> Iterator[SheetRow]:
        """The rows of a sheet that are not empty, read as they are needed."""
        line = 0
        for element in self._elements(sheet.part, "row"):
            line = int(float(element.get("r", line + 1)))
            row, column = SheetRow(line, {}, {}), 0
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_index_from_string(letters) if letters else column + 1
                if len(cell):
                    self._add_cell(row, column, cell)
            if row.cells:
                yield row

    def check_length(self, sheet: Sheet) -> None:
        """Refuse a sheet of too many rows. Counting tags is far quicker than parsing them."""
        self._check_size(sheet.part)
        with self._archive.open(sheet.part) as stream:
            block = stream.read(BLOCK)
            root = _ROOT_TAG.search(block)
            start, n_rows = b"<" + ((root and root[1]) or b"") + b"row", 0
            while block:
                n_rows += block.count(start) - block.count(start + b"Breaks")
                if n_rows > MAX_SHEET_ROWS:
                    raise TooLarge(_TOO_LONG)
                block = stream.read(BLOCK)

    def _check_size(self, part: str) -> None:
        size = self._archive.getinfo(part).file_size
        require_memory(size * _XML_COST, f"Its part {part!r} unpacks to {in_units(size)}")

    def _elements(self, part: str, *tags: str) -> Iterator[Element]:
        """The elements of a part that have these tags. Each is emptied after its turn."""
        self._check_size(part)
        endings = tuple("}" + tag for tag in tags)
        with self._archive.open(part) as stream:
            for _, element in iterparse(stream):
                if element.tag.endswith(endings):
                    yield element
                    element.clear()

    def _read_styles(self, part: str) -> dict[str, bool]:
        """The styles that show a number as a date or time, and whether as a duration."""
        codes, used = BUILTIN_FORMATS | _LOCAL_FORMATS, []
        for group in self._elements(part, "numFmts", "cellXfs"):
            if group.tag.endswith("numFmts"):
                codes |= {int(x.attrib["numFmtId"]): x.get("formatCode", "") for x in group}
            else:
                used = [int(style.get("numFmtId", 0)) for style in group]
        return {
            str(style): is_timedelta_format(codes[number])
            for style, number in enumerate(used)
            if is_date_format(codes.get(number))
        }

    def _add_cell(self, row: SheetRow, column: int, cell: Element) -> None:
        """Put a cell in its row as CSV would hold it, so that the same rules type both formats."""
        kind, space = cell.get("t", "n"), cell.tag[:-1]
        text = cell.findtext(space + "v", "").strip()
        if kind == "inlineStr":
            text = "".join(map(_rich_text, cell.findall(space + "is")))
        elif not text:
            return
        elif kind == "n":
            text = _number_text(text)
            if (duration := self._date_styles.get(cell.get("s", "0"))) is not None:
                # A number beyond the calendar is no date, whatever its format.
                with suppress(OverflowError, ValueError):
                    date = from_excel(float(text), self._epoch, timedelta=duration)
                    row.serials[column], text = text, _date_text(date)
        elif kind == "s":
            text = self._strings[int(text)]
        elif kind == "b":
            text = str(text not in ("0", "false"))
        elif kind == "d":
            text = _date_text(from_ISO8601(text))
        else:
            text = _plain_text(text)
        if text:
            row.cells[column] = text


def _part(link: Element) -> str:
    """The member of the archive that a relationship of the workbook points to."""
    return posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))).lstrip("/")


def _link_id(sheet: Element) -> str:
    """The relationship that leads to a sheet."""
    return next((value for name, value in sheet.items() if name.endswith("}id")), "")


def _rich_text(element: Element) -> str:
    """The text of a string, whole or in runs, without its phonetic guide."""
    space = element.tag[: element.tag.index("}") + 1]
    pieces = [element, *element.findall(space + "r")]
    return _plain_text("".join(piece.findtext(space + "t", "") for piece in pieces))


def _plain_text(text: str) -> str:
    """Text without escapes such as ``_x000D_``, and with the line ends of a decoded text file."""
    if "_x" in text:  # The escapes are units of UTF-16, so two may make one character.
        text = unescape(text).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n")).strip()


def _number_text(stored: str) -> str:
    """A stored number in its shortest form."""
    if stored.lstrip("-").isdecimal():
        return stored
    text = str(float(stored))
    # The extra zero keeps a stored 1.234 from ever being read as a thousand and more.
    return text + "0" if text[-4:-3] == "." and NUMBER[","].match(text) else text


def _date_text(value: object) -> str:
    """A date, time or duration, without a time of midnight."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)
