"""Bytes → text, where a file does not say what its encoding is."""

import codecs
import json
import math
from functools import lru_cache

ASSUMED = "Windows-1252"

_BLANK_ASCII = bytes.maketrans(bytes(range(128)), b" " * 128)


def wide_encoding(start: bytes) -> str:
    """UTF-16 or UTF-32 if a file begins so, with or without a byte-order mark; or else ""."""
    encoding = json.detect_encoding(start)
    if start.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
        return f"{encoding}-be"  # so that the file can be written again in its own byte order
    return "" if encoding.startswith("utf-8") else encoding


def encoding_of(data: bytes) -> str:
    """The first of UTF-8, Windows-1252 and Latin-1 in which `data` is valid."""
    # They agree on ASCII. Without it, most of a table's lines are alike, and need no call of their own.
    return _encoding_of(b" ".join(data.translate(_BLANK_ASCII).split()))


@lru_cache(maxsize=1024)
def _encoding_of(data: bytes) -> str:
    """The library's statistics of prose are off, as they take a few °, ± or λ for a wrong encoding."""
    from charset_normalizer import from_bytes

    choices = ["utf_8", "cp1252", "latin_1"]
    return from_bytes(
        data, cp_isolation=choices, steps=1, chunk_size=1, threshold=math.inf, preemptive_behaviour=False
    )[0].encoding


def is_utf8(data: bytes) -> bool:
    return data.isascii() or encoding_of(data) == "utf_8"


def decode(data: bytes) -> str:
    """A wrong code page can change a name but never a number."""
    return data.decode("ascii" if data.isascii() else encoding_of(data))
