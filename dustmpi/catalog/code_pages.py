"""Bytes → text, where a file does not say what its encoding is."""

import codecs
import json
import math

ASSUMED = "Windows-1252"


def wide_encoding(start: bytes) -> str:
    """UTF-16 or UTF-32 if a file begins so, with or without a byte-order mark; or else ""."""
    encoding = json.detect_encoding(start)
    if start.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
        return f"{encoding}-be"  # so that the file can be written again in its own byte order
    return "" if encoding.startswith("utf-8") else encoding


def encoding_of(data: bytes) -> str:
    """The first of UTF-8, Windows-1252 and Latin-1 in which `data` is valid.

    The library's statistics of prose are turned off: they take a table's few °, ± and λ for a wrong encoding.
    """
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
