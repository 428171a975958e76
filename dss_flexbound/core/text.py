"""Reading text files as people's editors save them."""

import codecs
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
MOST_BYTES = 200_000_000


def read_text(path: str | PathLike[str], what: str = "file") -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or CP1252, with "\\n" ending its lines.

    `what` names the file in error messages, as in "study file".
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
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)
    raise InputError(f"The {what} {path} is not text in a known encoding. Save it as UTF-8.")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    # UTF-16 without a mark shows in the zero byte of each ASCII character.
    for encoding, high_bytes in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return (encoding,)
    # Comments in other code pages hold the five bytes that CP1252 leaves undefined.
    return ("utf-8", "cp1252", "latin-1")
