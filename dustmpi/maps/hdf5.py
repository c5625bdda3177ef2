"""HDF5 files that take no locks, and that appear whole or not at all, even when the disk fills up."""

import atexit
import io
import os
import shutil
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from dustmpi.runtime.files import atomic

_OPEN_FILES: weakref.WeakValueDictionary[int, h5py.File] = weakref.WeakValueDictionary()


class _Reader:
    """A file with a position of its own, so that forked processes can read it at the same time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = 0
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor).atexit = False

    def __repr__(self) -> str:
        return str(self._path)  # h5py takes this for the file's name

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (os.fstat(self._descriptor).st_size if whence == io.SEEK_END else 0)
        return self._position

    def read(self, size: int) -> bytes:
        buffer = bytearray(size)
        return bytes(buffer[: self.readinto(buffer)])

    def readinto(self, buffer: Any) -> int:
        rest = whole = memoryview(buffer).cast("B")
        while rest and (count := os.preadv(self._descriptor, [rest], self._position)):
            self._position += count
            rest = rest[count:]
        return len(whole) - len(rest)


def open_hdf5(path: Path) -> h5py.File:
    """Open a file to read, with no lock: locks fail on cluster storage, and a finished map never changes.

    HDF5 does not see the path. If it did, it would refuse every other `h5py.File` of it in this process
    that did not turn locking off too.
    """
    file = h5py.File(_Reader(path), "r")
    _OPEN_FILES[id(file)] = file
    return file


@atexit.register
def _close_open_files() -> None:
    """HDF5 would close them itself once Python has ended, call their readers, and crash."""
    for file in list(_OPEN_FILES.values()):
        file.close()


class _Sink(io.FileIO):
    """Keeps write errors from HDF5, which after one cannot close the file, and crashes at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


@contextmanager
def new_hdf5(
    path: Path, *, overwrite: bool, sealed: bool = False, template: Path | None = None
) -> Iterator[h5py.File]:
    """A file that becomes `path` if the block ends well. It takes no locks, which cluster storage may lack.

    A `sealed` file ends with a checksum of all its bytes, which HDF5 ignores and `is_intact` tests.
    With a `template`, the file starts as a copy of that, and is built in the template's folder.
    """
    with atomic(path, overwrite=overwrite, scratch=template and template.parent) as temporary:
        if template is not None:
            shutil.copyfile(template, temporary)
        with _Sink(temporary, "r+" if template else "w+") as sink:
            try:
                with h5py.File(sink, "r+" if template else "w", rdcc_nbytes=2**24) as file:
                    yield file
                if sealed:
                    sink.write(_checksum(sink, sink.seek(0, io.SEEK_END)))
            finally:
                if sink.failure is not None:
                    raise sink.failure


def is_intact(path: Path) -> bool:
    """Whether a sealed file is as it was written."""
    with path.open("rb", buffering=0) as file:
        return _checksum(file, file.seek(0, io.SEEK_END) - 4) == file.read()


def _checksum(file: io.FileIO, length: int) -> bytes:
    file.seek(0)
    checksum = 0
    for start in range(0, length, 2**22):
        checksum = zlib.crc32(file.read(min(2**22, length - start)), checksum)
    return checksum.to_bytes(4)
