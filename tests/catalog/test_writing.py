"""Any table that we read can be written in any format that we offer."""

import datetime
import decimal

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from pyarrow import parquet

from dustmpi.catalog import read_table, write_table

SUFFIXES = ["csv", "tsv", "txt", "ecsv", "tbl", "fits", "vot", "h5", "parquet"]
IDS = [5929246508730155393, None, 999999]
NAMES = ["Zoë 星", "", 'a, "b" c']


def archive_votable(path):
    path.write_text(
        """<VOTABLE version="1.4"><RESOURCE><TABLE>
        <FIELD name="l" datatype="double" unit="deg" ucd="pos.galactic.lon">
          <DESCRIPTION>Longitude, ϖ-free</DESCRIPTION></FIELD>
        <FIELD name="id" datatype="long"/><FIELD name="name" datatype="unicodeChar" arraysize="*"/>
        <FIELD name="ok" datatype="boolean"/><FIELD name="small" datatype="short"/>
        <FIELD name="flux" datatype="float" arraysize="*" unit="'electron'.s**-1"/>
        <FIELD name="[Fe/H]" datatype="float" unit="log(cm.s**-2)"/>
        <DATA><TABLEDATA>
        <TR><TD>1.5</TD><TD>5929246508730155393</TD><TD>Zoë 星</TD><TD>T</TD><TD/>
            <TD>1 2</TD><TD>0.5</TD></TR>
        <TR><TD>2.5</TD><TD/><TD/><TD/><TD>16959</TD><TD/><TD/></TR>
        <TR><TD>3.5</TD><TD>999999</TD><TD>a, "b" c</TD><TD>F</TD><TD>-32768</TD><TD>3</TD><TD>1</TD></TR>
        </TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>""",
        encoding="utf-8",
    )


def arrow_parquet(path):
    columns = {
        "l": [1.5, 2.5, 3.5],
        "id": IDS,
        "name": pa.array([NAMES[0], None, NAMES[2]]).dictionary_encode(),
        "ok": [True, None, False],
        "when": [datetime.datetime(2020, 1, 2), None, datetime.datetime(2021, 1, 2)],
        "exact": [decimal.Decimal("1.10")] * 3,
        "bands": [[1.0, 2.0], None, []],
        "record": [{"a": 1}] * 3,
        "huge": pa.array([2**64 - 1, 0, 1], pa.uint64()),
        "tiny": pa.array([-1, None, 1], pa.int8()),
        "nothing": [None] * 3,
        "Å": [1, 2, 3],
    }
    parquet.write_table(pa.table(columns), path)


def vector_fits(path):
    table = Table({"l": [1.5, 2.5, 3.5], "name": [name.encode() for name in NAMES]})
    table["id"] = MaskedColumn([IDS[0], 0, IDS[2]], mask=[0, 1, 0], fill_value=-1)
    table["spectrum"] = np.arange(6.0).reshape(3, 2)
    table["ragged"] = np.array([np.arange(n + 1) for n in range(3)], object)
    table["count"] = np.array([1, 2, 65535], np.uint16)
    table["wave"] = [1j, 2, 3]
    table["pair"] = [["a", "b"]] * 3
    table.write(path, format="fits")


def plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update({"l": [1.5, 2.5, 3.5], "name": NAMES, "half": np.ones(3, np.float16)})
        file.update(
            {"id/data": [IDS[0], 0, IDS[2]], "id/mask": [False, True, False], "grid": np.ones((3, 2))}
        )


def typed_text(path):
    rows = [
        "l,id,name,B-V,b-v,B_V,note",
        f"1.5,{IDS[0]},Zoë 星,1,2,3,x",
        "2.5,,,1,2,3,",
        '3.5,999999,"a, ""b"" c",,,,',
    ]
    path.write_text("\n".join(rows), encoding="utf-8")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("make", [archive_votable, arrow_parquet, vector_fits, plain_hdf5, typed_text])
def test_every_pair_of_formats(make, suffix, tmp_path):
    make(tmp_path / "given")
    table = read_table(tmp_path / "given")
    write_table(table, tmp_path / f"out.{suffix}")
    again = read_table(tmp_path / f"out.{suffix}")
    assert len(again.columns) == len(table.columns)
    assert again["l"].tolist() == [1.5, 2.5, 3.5]
    assert again["id"].tolist() == IDS
    assert [name or "" for name in again["name"].tolist()] == NAMES
    if suffix not in ("csv", "tsv", "txt", "tbl"):
        for name in {"ok", "small", "tiny", "count", "spectrum"} & set(table.colnames):
            assert again[name].tolist() == table[name].tolist() or (name, suffix) == ("spectrum", "ecsv")


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "h5", "parquet"])
def test_units_and_descriptions_reach_astropy(suffix, tmp_path):
    archive_votable(tmp_path / "given")
    write_table(read_table(tmp_path / "given"), tmp_path / f"out.{suffix}")
    for table in (Table.read(tmp_path / f"out.{suffix}"), read_table(tmp_path / f"out.{suffix}")):
        column = table["l"]
        assert (column.unit, column.description) == ("deg", "Longitude, ϖ-free")
        assert column.meta["ucd"] == "pos.galactic.lon"
    assert "electron" in str(table["flux"].unit)
    if suffix == "fits":  # where other programs look
        assert fits.getheader(tmp_path / "out.fits", 1)["TCOMM1"].startswith("Longitude")


def test_labels_are_not_taken_for_numbers(saved):
    labels = {"plate": ["1E3", "2E1"], "planet": ["12.10", "12.1"], "KOI": ["7.10", "8.01"]}
    labels["long"] = ["5929246508730155393", "0.5"]
    numbers = {"V": ["12.10", "9.30"], "flux": ["1.5E+03", "2e-3"], "ra": ["10.50", "10.5"]}
    columns = labels | numbers
    table = read_table(saved("\n".join(map(",".join, [columns, *zip(*columns.values(), strict=True)]))))
    assert {name: table[name].tolist() for name in labels} == labels
    assert [table[name][0] for name in numbers] == [12.1, 1500, 10.5]
