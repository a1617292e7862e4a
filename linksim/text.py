"""Users' text files, in whatever encoding their editor or spreadsheet chose."""

import codecs
import unicodedata
from pathlib import Path

from linksim.errors import LinksimError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# From the surrogates that stand for bytes which are not UTF-8, to what Windows means by those.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}


def marked_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 saved without one."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Text with \\n line ends. Bytes that are not Unicode are taken as Windows-1252."""
    encoding = marked_encoding(data) or encoding
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise LinksimError(f"{path}: the encoding {encoding!r} is unknown. Try cp1252.") from None
    except UnicodeError as error:
        if encoding or b"\0" in data:
            raise LinksimError(f"{path} is not {encoding or 'UTF-8'} text: {error}.") from None
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        warn(
            f"{path}, line {line}, has bytes that are not UTF-8, read as Windows-1252. Numbers are "
            "unaffected; if names look wrong, save it as UTF-8."
        )
        text = data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise LinksimError(f"{path} is not a text file.")
    text = unicodedata.normalize("NFC", text)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, largest_bytes: int) -> str:
    if path.stat().st_size > largest_bytes:
        raise LinksimError(f"{path} is larger than the limit of {largest_bytes / 1e6:g} MB.")
    return decode(path.read_bytes(), path)
