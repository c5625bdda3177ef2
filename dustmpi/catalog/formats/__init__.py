"""Opening a table. Its format is known by its content, and each format has a module here."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

from dustmpi.catalog.code_pages import decode
from dustmpi.catalog.formats import astropy_text
from dustmpi.catalog.formats.metadata import archive_caveats
from dustmpi.catalog.formats.unpacking import PlainFile, unpacked
from dustmpi.catalog.formats.unread import refuse_unread
from dustmpi.catalog.memory import CUT_DOWN
from dustmpi.catalog.sheet import Sheet
from dustmpi.errors import DustError
from dustmpi.runtime import limits

# How each binary format begins, and its module, which is imported only when it is needed.
_BINARY = {b"SIMPLE  =": "fits", b"\x89HDF": "hdf5", b"PAR1": "parquet", b"ARROW1": "arrow"}
_MARGIN = 2**16  # bytes at either end of a text, where it says what it is


def locate(name: str | Path) -> Path:
    """The data file that `name` stands for: itself, or the one that a CDS ReadMe or its folder describes."""
    path = Path(name).expanduser()
    if re.match(r"(?i)(https?|s?ftp|s3|gs):/", str(name)):
        raise DustError("only local files are read. Download it first.")
    if path.is_file() and path.stem.lower() != "readme":
        return path
    if not path.exists():
        raise DustError("there is no such file. Check its name and folder.")
    if path.is_dir() or path.stem.lower() == "readme":
        folder = path if path.is_dir() else path.parent
        tables = [
            file for file in sorted(folder.iterdir()) if file.is_file() and astropy_text.readme_of(file)
        ]
        if len(tables) == 1:
            return tables[0]
        if tables:
            raise DustError(f"the ReadMe describes {', '.join(map(str, tables))}. Name those to read.")
    if not path.is_file():
        raise DustError("it is a folder or a stream, not a file. Name the files that hold the table.")
    return path


def binary_format(path: Path) -> str | None:
    """Which of the binary formats a file has, as it stands: a compressed one has none."""
    with path.open("rb") as file:
        start = file.read(16)
    return next((name for magic, name in _BINARY.items() if start.startswith(magic)), None)


@contextmanager
def open_sheet(path: Path) -> Iterator[Sheet]:
    """The table in a file."""
    limits.require(path.stat().st_size, limits.INPUT_BYTES, "bytes", CUT_DOWN)
    with ExitStack() as stack:
        plain = PlainFile(path) if (name := binary_format(path)) else stack.enter_context(unpacked(path))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")  # readers complain of every departure from their standard
        if name := name or binary_format(plain.path):
            yield import_module(f"{__name__}.{name}").open_table(plain.path, stack)
        else:
            with plain.path.open("rb") as file:
                start = file.read(_MARGIN).removeprefix(b"\xef\xbb\xbf")
                file.seek(max(file.seek(0, os.SEEK_END) - _MARGIN, 0))
                refuse_unread(start, path)
                caveats = archive_caveats(decode(start + b"\n" + file.read()))
            sheet = _open_text(path, plain, start)
            sheet.caveats = [*sheet.caveats, *caveats]
            yield sheet


@contextmanager
def naming(name: str | Path | None) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a message that names it. A table in memory has no name."""
    if name is None:
        yield
        return
    try:
        yield
    except DustError as error:
        raise DustError(f"{name}: {error}") from error
    except Exception as error:  # each reader has exceptions of its own for a damaged file
        raise DustError(f"{name}: {_cause_and_cure(error)}") from error


def _cause_and_cure(error: Exception) -> str:
    if isinstance(error, MemoryError) or re.search("allocate memory|start new thread", str(error)):
        return "it does not fit in memory. Cut it down, or allow more memory."
    if isinstance(error, ImportError):
        return f"{error}. Install it, or save the table as CSV."
    if isinstance(error, PermissionError):
        return "you may not read it. Check its permissions."
    cause = " ".join(str(error).split())[:300] or type(error).__name__
    return f"it cannot be read ({cause}). Check that it is whole, or save it anew."


def _open_text(path: Path, plain: PlainFile, start: bytes) -> Sheet:
    if start.lstrip().startswith(b"<") and re.search(rb"<(\w+:)?VOTABLE", start):
        from dustmpi.catalog.formats.votable import VoSheet

        return VoSheet(plain)
    if readme := astropy_text.readme_of(path):
        return astropy_text.read(plain.path, format="cds", readme=str(readme.absolute()))
    if kind := astropy_text.kind_of(start):
        return astropy_text.read(plain.path, format=kind)
    if re.match(rb"(?i)\s*<(!doctype )?html", start):
        raise DustError("it is a web page with no table, as a failed download leaves. Fetch it again.")
    from dustmpi.catalog.formats.text import TextSheet

    return TextSheet(plain)
