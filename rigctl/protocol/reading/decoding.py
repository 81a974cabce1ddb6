"""Bytes to text, however the file was saved."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from rigctl.errors import Refusal

MEGABYTE = 1_000_000
UNREADABLE = "\ufffd"
CODE_PAGE = (
    "a letter here is not UTF-8, and the file does not say which code page it is in. Save the file as UTF-8."
)

# The signs on which the Windows code pages 1250 to 1258 agree. Any other byte could be several letters.
_SHARED = b"\x82\x84\x85\x91\x92\x93\x94\x95\x96\x97\xa0\xa7\xab\xb0\xb1\xb5\xbb"
_FROM_CODE_PAGE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252") if byte in _SHARED else UNREADABLE
    for byte in range(128, 256)
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))


def is_file(path: str | Path) -> bool:
    """False also for a name that the system rejects, where `Path.is_file` raises."""
    return os.path.isfile(path)  # noqa: PTH113


def read_bytes(path: Path, most: int) -> bytes:
    if not is_file(path):
        cause = "it is a folder" if os.path.isdir(path) else "there is no such file"  # noqa: PTH112
        raise Refusal(f"Cannot read {path}: {cause}.")
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise Refusal(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > most:
        raise Refusal(f"{path.name} is above the limit of {most // MEGABYTE} MB. Is it the right file?")
    return data


def read_text(path: Path, most: int = MEGABYTE) -> str:
    return decode(read_bytes(path, most), path.name)


def decode(data: bytes, name: str) -> str:
    """A letter that cannot be known becomes `UNREADABLE`, to be refused only where it matters."""
    if encoding := _wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        text = data.decode("utf-8", "surrogateescape").translate(_FROM_CODE_PAGE)
    text = unicodedata.normalize("NFC", text).translate(_INVISIBLE).rstrip("\x1a\0")
    if "\0" in text:
        raise Refusal(f"{name} is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r\r\n|\r\n?", "\n", text)


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero half of each Latin letter.
    for encoding, halves in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if halves.count(0) > len(halves) / 2:
            return encoding
    return None
