"""Bytes ↔ text, where a file does not say what its encoding is."""

import re

ASSUMED = "Windows-1252"


def wide_encoding(start: bytes) -> str:
    """UTF-16 or UTF-32, known by a byte-order mark or by the zeros in the first few characters; or ""."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if re.match("\ufeff|[\t\r\n -ÿ]{4}", start[:16].decode(encoding, errors="replace")):
            return encoding
    return ""


def is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def decode(data: bytes) -> str:
    """UTF-8, or else Windows-1252. A wrong code page can change a name but never a number."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode(ASSUMED, errors="replace")
