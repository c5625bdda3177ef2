"""A missing value never becomes a number, going in or coming out."""

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from pyarrow import feather, parquet

from dustmpi.catalog import Catalog, read_table, write_table

NAMES = ["l", "b", "Dist", "Av", "e_Av"]
SUFFIXES = ["csv", "tsv", "txt", "ecsv", "tbl", "fits", "vot", "h5", "parquet"]
DROPPED = {"missing position": 1, "missing distance": 1, "missing extinction": 1}
README = """J/X/1/1  Invented stars
================================================================================

Byte-by-byte Description of file: stars.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  6  F6.1  deg     l         ?={null} Longitude
   8- 13  F6.1  deg     b         Latitude
  15- 20  I6    pc      Dist      *[1/999]?={null} Distance
  22- 27  F6.2  mag     Av        [0/9]?={null} Extinction
  29- 34  F6.2  mag     e_Av      Error of Av
--------------------------------------------------------------------------------
"""


def rows(real, whole):
    """One sound star, and three that each lack a value: a real number, a whole one, and a real one."""
    return [
        ["10.5", "20.5", "300", "0.00", "0.10"],
        [real, "21.5", "400", "0.25", "0.10"],
        ["12.5", "22.5", whole, "0.50", "0.10"],
        ["13.5", "23.5", "600", real, "0.10"],
    ]


def fixed_width(cells):
    return [" ".join(cell.rjust(6) for cell in row) for row in cells]


def ascii_fits(saved, cells, null=None, names=NAMES):
    header = fits.Header({"XTENSION": "TABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 7 * len(names) - 1})
    header.update(NAXIS2=len(cells), PCOUNT=0, GCOUNT=1, TFIELDS=len(names))
    for number, name in enumerate(names, start=1):
        form = "I6" if name == "Dist" else "F6.2"
        header.update({f"TTYPE{number}": name, f"TBCOL{number}": 7 * number - 6, f"TFORM{number}": form})
        header.update({f"TNULL{number}": null} if null else {})
    text = fits.PrimaryHDU().header.tostring() + header.tostring() + "".join(fixed_width(cells)).ljust(2880)
    return saved(text, "stars.fit")


def assert_gaps(path):
    catalog = Catalog.read(path)
    assert catalog.provenance["dropped"] == DROPPED
    assert catalog.extinction.tolist() == [0]
    table = read_table(path)
    gaps = [np.isnan(np.ma.filled(table[name].astype(float), np.nan)) for name in ("l", "Dist", "Av")]
    np.testing.assert_array_equal(gaps, np.eye(4, dtype=bool)[1:])


@pytest.mark.parametrize(
    ("real", "whole", "null"),
    [("", "", None), ("", "", "-1"), ("NaN", "NaN", "NaN"), ("-1.00", "-1", "-1"), ("---", "*", None)],
)
def test_ascii_fits(real, whole, null, saved):
    assert_gaps(ascii_fits(saved, rows(real, whole), null))


def test_twin_names_in_fits(saved):
    cells = [[*row, "1.0", "2.0"] for row in rows("", "")]
    path = ascii_fits(saved, cells, names=[*NAMES, "mag", "mag"])
    assert_gaps(path)
    assert read_table(path)["mag#2"].tolist() == [2] * 4


def test_a_null_value_of_floats_in_binary_fits(tmp_path):
    table = Table(rows=[[float(cell) for cell in row] for row in rows("-1", "-1")], names=NAMES)
    table.write(tmp_path / "stars.fits")
    for number in (1, 3, 4):
        fits.setval(tmp_path / "stars.fits", f"TNULL{number}", value=-1, ext=1)
    assert_gaps(tmp_path / "stars.fits")


@pytest.mark.parametrize(
    ("real", "whole", "null"),
    [("-1.00", "-1", "-1"), ("9.0", "9", "9."), ("---", "-", "0.5e9"), ("", "", "")],
)
def test_cds(real, whole, null, saved):
    saved(README.format(null=null), "ReadMe")
    assert_gaps(saved("\n".join(fixed_width(rows(real, whole))), "stars.dat"))


def test_ipac(saved):
    header = [NAMES, ["double", "double", "int", "double", "double"], [""] * 5, ["-1"] * 5]
    lines = ["|" + "|".join(cell.rjust(6) for cell in row) + "|" for row in header]
    assert_gaps(saved("\n".join(lines + [f" {line} " for line in fixed_width(rows("-1.00", "-1"))]) + "\n"))


@pytest.mark.parametrize(("real", "whole"), [("-1.00", "-1"), ("", ""), ("NaN", "")])
def test_votable(real, whole, saved):
    types = ["double", "double", "int", "float", "float"]
    fields = (
        f'<FIELD name="{n}" datatype="{t}"><VALUES null="-1"/></FIELD>'
        for n, t in zip(NAMES, types, strict=True)
    )
    cells = ("<TR>" + "".join(f"<TD>{cell}</TD>" for cell in row) + "</TR>" for row in rows(real, whole))
    table = f"<TABLE>{''.join(fields)}<DATA><TABLEDATA>{''.join(cells)}</TABLEDATA></DATA></TABLE>"
    assert_gaps(saved(f'<VOTABLE version="1.3"><RESOURCE>{table}</RESOURCE></VOTABLE>'))


def masked():
    table = Table(rows=[[float(cell) for cell in row] for row in rows("0", "0")], names=NAMES)
    for row, name in enumerate(["l", "Dist", "Av"], start=1):
        table[name] = MaskedColumn(
            table[name], dtype=int if name == "Dist" else float, mask=np.arange(4) == row
        )
    return table


@pytest.mark.parametrize("write", [feather.write_feather, parquet.write_table])
def test_arrow(write, tmp_path):
    write(
        pa.table({name: pa.array(column.tolist()) for name, column in masked().items()}), tmp_path / "stars"
    )
    assert_gaps(tmp_path / "stars")


@pytest.mark.parametrize("first", SUFFIXES)
def test_from_every_format_to_every_other(first, tmp_path):
    write_table(masked(), tmp_path / f"first.{first}")
    for second in SUFFIXES:
        write_table(read_table(tmp_path / f"first.{first}"), tmp_path / f"second.{second}")
        assert_gaps(tmp_path / f"second.{second}")
