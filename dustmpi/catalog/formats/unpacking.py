"""A local file as it was saved → a plain one: decompressed, and in an encoding that keeps ASCII as it is."""

import bz2
import codecs
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dustmpi.catalog.code_pages import encoding_of, wide_encoding
from dustmpi.catalog.formats.unread import refuse_unread
from dustmpi.catalog.memory import CUT_DOWN
from dustmpi.errors import DustError
from dustmpi.runtime import limits

_BLOCK = 2**20
# Catalogues compress by less than 20. The ratio is judged once enough is unpacked to matter.
_MAX_EXPANSION = 100
_JUDGED_AFTER = 128 * 2**20


@dataclass(frozen=True)
class PlainFile:
    path: Path
    encoding: str = ""  # that of the file as it was saved, if this copy has been converted to UTF-8


def plain_name(path: Path) -> str:
    """A file's name without the suffix of its compression."""
    return re.sub(r"(?i)(?<=.)\.(gz|bz2|xz|zip)$", "", path.name)


@contextmanager
def unpacked(path: Path) -> Iterator[PlainFile]:
    """`path` itself if it is plain, or else a temporary plain copy, which costs no memory."""
    with ExitStack() as stack:
        blocks = _decompressed(path, stack)
        start = next(blocks, b"")
        if not start.strip():
            raise DustError("the file is empty.")
        encoding = _encoding_to_convert(start)
        with path.open("rb") as stored:
            if not encoding and stored.read(len(start)) == start:
                yield PlainFile(path)
                return
        blocks = (block for part in ([start], blocks) for block in part)
        try:
            plain = Path(stack.enter_context(tempfile.TemporaryDirectory())) / plain_name(path)
            with plain.open("wb") as copy:
                copy.writelines(_in_utf8(blocks, encoding) if encoding else blocks)
        except OSError as error:
            cure = "Set TMPDIR to a folder with room."
            raise DustError(f"cannot unpack it into a temporary file: {error}. {cure}") from error
        yield PlainFile(plain, encoding)


def _decompressed(path: Path, stack: ExitStack) -> Iterator[bytes]:
    stored = stack.enter_context(path.open("rb"))
    size = path.stat().st_size
    done = 0
    try:
        for block in iter(partial(stack.enter_context(_decompressor(stored, path)).read, _BLOCK), b""):
            done += len(block)
            if done > min(_JUDGED_AFTER, limits.INPUT_BYTES):
                expansion = done / stored.tell()
                limits.require(expansion * size, limits.INPUT_BYTES, "bytes, once unpacked,", CUT_DOWN)
                if expansion > _MAX_EXPANSION:
                    raise DustError(
                        f"it unpacks to {expansion:,.0f} times its size; the limit is {_MAX_EXPANSION} "
                        "times. If it really is a catalogue, decompress it yourself."
                    )
            yield block
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DustError(f"it is damaged or cut short ({error}). Copy or download it again.") from error


def _decompressor(stored: Any, path: Path) -> Any:
    magic = stored.peek(6)
    for start, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if magic.startswith(start):
            return module.open(stored)
    if not magic.startswith(b"PK\x03\x04"):
        return stored
    archive = zipfile.ZipFile(stored)
    refuse_unread(magic[:30] + " ".join(archive.namelist()).encode(), path)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise DustError(f"the archive holds {len(names)} files. Unzip it and name those to read.")
    if archive.getinfo(names[0]).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks the other methods with no bound on memory.
        raise DustError("the archive is not compressed in the usual way, by deflate. Unzip it first.")
    return archive.open(names[0])


def _encoding_to_convert(start: bytes) -> str:
    if encoding := wide_encoding(start):
        return encoding
    # An XML parser is strict: it takes UTF-8, with nothing before the declaration.
    if re.match(rb"\s*<(\?xml|VOTABLE)", start):
        encoding = encoding_of(start.rpartition(b">")[0])  # a block may end within a character
        if encoding != "utf_8" or re.match(rb"""(?i)\s|<\?xml[^>]*encoding=["'](?!utf-8)""", start):
            return encoding
    return ""


def _in_utf8(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    texts = codecs.iterdecode(blocks, encoding, errors="replace")
    # An XML declaration would go on naming the old encoding.
    yield re.sub(r"^\ufeff?\s*<\?xml.*?\?>\s*", "", next(texts)).encode()
    yield from (text.encode() for text in texts)
