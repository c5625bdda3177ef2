"""Bytes ↔ text, where a file does not say what its encoding is."""

import codecs
import re

ASSUMED = "Windows-1252"

# As in web browsers, the five bytes that Windows-1252 leaves unused are control characters, so none is lost.
_CHARACTERS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_BYTES = codecs.charmap_build(_CHARACTERS)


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
        return codecs.charmap_decode(data, "strict", _CHARACTERS)[0]  # type: ignore[arg-type]


def encode_like(text: str, original: bytes) -> bytes:
    """Undo `decode(original)`, so that whatever the code page really was, its bytes come back."""
    return text.encode() if is_utf8(original) else codecs.charmap_encode(text, "replace", _BYTES)[0]
