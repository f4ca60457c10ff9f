"""From the bytes of a table to its text."""

import codecs
import gzip
import re
import unicodedata
from pathlib import Path

from torchfda.datasets._reading.options import check_size, loading

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array without the suffix .npy",
    b"\x80": "a pickle, which could run code",
}
_SUPPORTED = "Save it as CSV, .xlsx, .parquet, .mat, .npy, .npz or .pt, under that suffix."


def decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page is a guess.

    Numbers read alike in all legacy code pages, so a wrong guess can spoil names only.
    """
    check_size(path.stat().st_size, "bytes")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        with loading("the gzip file is damaged ({})."), gzip.open(path) as file:
            while file.read(2**20):
                check_size(file.tell(), "bytes")
            data = gzip.decompress(data)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start) and encoding is None:
            raise ValueError(f"this is {kind}. {_SUPPORTED}")

    encoding = encoding or _marked_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not one that Python knows.") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line}: {data[error.start : error.end]!r} is not valid {encoding}. "
                "Pass the file's encoding, such as encoding='cp1252'."
            ) from None
        text, guessed = "".join(map(_decode_line, data.splitlines(keepends=True))), True
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a NUL byte, so this is not plain text. {_SUPPORTED}")
    if re.match(r"\W*##\s*(TITLE|JCAMP-?DX)\s*=", text[:99], re.IGNORECASE):
        raise ValueError(f"this is JCAMP-DX, whose lines are no rows of a table. {_SUPPORTED}")
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a")), guessed


def _decode_line(line: bytes) -> str:
    """A file that was edited in two programs may have two encodings."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="backslashreplace")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    start = data[:1000]
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset::2].count(0) > 0.4 * len(start) > 2 * start[1 - offset :: 2].count(0):
            return encoding
    return None
