"""Reading text files as people's editors save them."""

import codecs
import re
import unicodedata
from os import PathLike
from pathlib import Path

from dss_flexbound.core.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DOS_END_OF_FILE = "\x1a"
CONTROL_BYTES = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]+")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
MOST_BYTES = 200_000_000


def read_text(path: str | PathLike[str], what: str = "file", *, stray_bytes: bool = False) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or CP1252, with "\\n" ending its lines.

    `what` names the file in error messages, as in "study file". With `stray_bytes`, control
    bytes are left in for the caller, unless there are as many as in a binary file.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except OSError as error:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the path of the {what}.") from None
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    if len(data) > MOST_BYTES:
        raise InputError(
            f"The {what} {path} has more than {MOST_BYTES:,} bytes, which is the most that is "
            "read. Check that it is the right file."
        )
    for encoding in _likely_encodings(data):
        try:
            text = (_whole_units(data, encoding) if stray_bytes else data).decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        if not stray_bytes:
            if "\0" not in text:
                return text.rstrip(_DOS_END_OF_FILE)
        elif len(CONTROL_BYTES.findall(text)) <= 2 * text.count("\n") + 2:
            return text
    raise InputError(f"The {what} {path} is not text in a known encoding. Save it as UTF-8.")


def plain_name(name: str) -> str:
    """A name as it reads: one plain blank between words, and no character that does not show."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", name)).split())


def _whole_units(data: bytes, encoding: str) -> bytes:
    """One byte of padding after UTF-16 is half a character."""
    halved = encoding.startswith("utf-16") and len(data) % 2 and data[-1] in b"\0\x1a"
    return data[:-1] + b"\0\0" if halved else data


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    # UTF-16 without a mark shows in the zero byte of each ASCII character.
    data = re.sub(rb"\0{4,}", b"", data)
    for encoding, high_bytes in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return (encoding,)
    # Comments in other code pages hold the five bytes that CP1252 leaves undefined.
    return ("utf-8", "cp1252", "latin-1")
