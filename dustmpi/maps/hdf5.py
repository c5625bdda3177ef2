"""HDF5 files that take no locks, and that appear whole or not at all, even when the disk fills up."""

import atexit
import io
import os
import shutil
import struct
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from dustmpi.errors import DustError
from dustmpi.runtime.files import atomic

_OPEN_FILES: weakref.WeakValueDictionary[int, h5py.File] = weakref.WeakValueDictionary()

# HDF5's own checksum holds for a chunk that is all zeros. zlib's does not, and at level 0 it only copies.
CHECKSUMS = {"fletcher32": True, "compression": "gzip", "compression_opts": 0}
_FORMAT = "v110", "v110"  # HDF5 1.10's, in which the indices and headers have checksums too
_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_LOST_SECTOR = bytes(512)


class _Dataset(h5py.Dataset):
    def __getitem__(self, *selection: Any, **how: Any) -> Any:
        try:
            return super().__getitem__(*selection, **how)
        except OSError as error:
            raise damaged(self.file.filename, f"a block of {self.name} is unreadable ({error})") from error


class _Group(h5py.Group):
    """One whose datasets say that the file is damaged when a read fails, wherever they are used."""

    def __getitem__(self, name: Any) -> Any:
        item = super().__getitem__(name)
        return _Dataset(item.id, readonly=True) if isinstance(item, h5py.Dataset) else _Group(item.id)

    def get(self, name: Any, default: Any = None, **how: Any) -> Any:
        """Which `items` and `values` use too."""
        return self[name] if name in self and not how else super().get(name, default, **how)


class _File(h5py.File, _Group):
    pass


def damaged(path: Path | str, cause: object) -> DustError:
    return DustError(f"{path} is cut short or damaged: {cause}. Copy it again, or solve again.")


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
        start = self._position
        while rest and (count := os.preadv(self._descriptor, [rest], self._position)):
            self._position += count
            rest = rest[count:]
        if whole[:8] == _HEAP_SIGNATURE:
            size = min(int.from_bytes(whole[8:16], "little"), os.fstat(self._descriptor).st_size)
            if not _is_sound_heap(os.pread(self._descriptor, size, start)):
                raise damaged(self._path, "a block of its attributes is zeroed")
        return len(whole) - len(rest)


def _is_sound_heap(heap: bytes) -> bool:
    """HDF5 keeps text in heaps that have no checksum, and loops for ever on one that is partly zeroed."""
    place = 16
    while place + 16 <= len(heap):
        number, size = struct.unpack_from("<H6xQ", heap, place)
        if number == 0 and place + size == len(heap):  # the free space, which comes last
            break
        if number == 0 or _LOST_SECTOR in heap[place + 16 : place + 16 + size]:
            return False
        place += 16 + size + -size % 8
    return True


def open_hdf5(path: Path) -> h5py.File:
    """Open a file to read, with no lock: locks fail on cluster storage, and a finished map never changes.

    HDF5 does not see the path. If it did, it would refuse every other `h5py.File` of it in this process
    that did not turn locking off too.
    """
    file = _File(_Reader(path), "r")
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
                with h5py.File(sink, "r+" if template else "w", libver=_FORMAT, rdcc_nbytes=2**24) as file:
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
