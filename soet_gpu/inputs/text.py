"""Reading files and numbers as people and their programs write them."""

import codecs
import math
import re
from pathlib import Path

from ..errors import InputError
from ..schema.limits import LARGEST_FILE

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    dict.fromkeys("−–‒‐‑﹣－", "-") | dict.fromkeys("\xa0\u2009\u202f", " ") | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of {LARGEST_FILE >> 20} MiB")
    return data


def decode(data: bytes, path: Path) -> str:
    """The text, with Unix line ends. Bytes that are not Unicode are taken as Latin-1."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data.count(0) > len(data):
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} is not a text file, or is cut short") from error
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def plain(text: str) -> str:
    """Typographic minus signs and spaces in their ASCII forms."""
    return text.translate(_PLAIN)


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def number(text: str, where: str) -> float:
    """A finite number, also in Fortran's notation."""
    if not is_number(text):
        raise InputError(f"{where}: {shown(text)} is not a number")
    value = float(text.lower().replace("d", "e"))
    if not math.isfinite(value):
        raise InputError(f"{where}: {shown(text)} is not a finite number")
    return value + 0.0


def shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 40 else text[:37] + "..."
