"""Standard output and error that work in any locale."""

import codecs
import io
import sys
import unicodedata

_ERROR_HANDLER = "dustmpi.spell"
_SPELLINGS = {
    **{"≤": "<=", "≥": ">=", "±": "+/-", "×": "x", "·": "*", "≈": "~", "→": "->", "√": "sqrt", "∞": "inf"},
    **{"°": " deg", "′": "'", "″": '"', "…": "...", "−": "-", "–": "-", "—": "-", "’": "'", "ϖ": "parallax"},
    **{"²": "^2", "³": "^3", "¹": "1", "⁻": "^-"},
}


def allow_any_locale() -> None:
    """Make stdout and stderr spell out what their encoding lacks, such as lambda for λ, and never fail."""
    codecs.register_error(_ERROR_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ERROR_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name that the locale could not decode
        return bytes([ord(character) - 0xDC00]), error.start + 1
    return _spelling(character), error.start + 1


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.capitalize() if "CAPITAL" in name else letter.lower()
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (unaccented or character.encode("ascii", "backslashreplace")).decode()
