"""Input past the limits is refused before it fills the memory."""

import gzip
import os
import subprocess
import sys

import pytest
from astropy.io import fits

from dustmpi import DustError
from dustmpi.catalog import Catalog
from dustmpi.runtime import limits

HEADER, ROW = b"l,b,distance,extinction,extinction_error\n", b"1,2,300,0.5,0.1\n"
READ = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from dustmpi import Catalog, DustError
try:
    print(len(Catalog.read(sys.argv[1])))
except DustError as error:
    print(error)
"""


def read_under_a_cap(path):
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.check_output([sys.executable, "-c", READ, path], text=True, timeout=60, env=environment)


def test_an_ordinary_file_is_read_under_a_cap(saved):
    assert read_under_a_cap(saved(HEADER + ROW * 100_000)) == "100000\n"


def test_compression_bomb(saved):
    bomb = gzip.compress(HEADER) + gzip.compress(ROW * 2**20) * 600  # 10 GB
    assert "times its size" in read_under_a_cap(saved(bomb))


@pytest.mark.parametrize(
    ("size", "cause"), [(limits.INPUT_BYTES + 1, "more than the limit"), (2**33, "memory"), (2**30, "memory")]
)
def test_oversized_text(size, cause, saved):
    path = saved(HEADER + ROW * 20_000)
    os.truncate(path, size)  # sparse, so it takes no disk
    assert cause in read_under_a_cap(path)


@pytest.mark.parametrize(
    ("rows", "cause"), [(limits.STARS + 1, "more than the limit"), (10**8, "GB of memory")]
)
def test_too_many_rows_are_refused_from_the_header(rows, cause, stars, saved):
    header = fits.table_to_hdu(stars).header
    header["NAXIS2"] = rows
    path = saved(fits.PrimaryHDU().header.tostring() + header.tostring())
    os.truncate(path, 2880 * (3 + rows * header["NAXIS1"] // 2880))
    assert cause in read_under_a_cap(path)


def test_limits_hold_after_unpacking_and_over_all_the_files(saved, monkeypatch):
    paths = [saved(gzip.compress(HEADER + ROW * 60), name) for name in "ab"]
    monkeypatch.setattr(limits, "STARS", 100)
    assert len(Catalog.read(paths[0])) == 60
    with pytest.raises(DustError, match="120 rows is more than the limit of 100"):
        Catalog.read(paths)
    monkeypatch.setattr(limits, "INPUT_BYTES", 500)
    with pytest.raises(DustError, match="once unpacked"):
        Catalog.read(paths[0])
