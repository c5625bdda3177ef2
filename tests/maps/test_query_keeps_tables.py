"""`dustmpi query` hands the user's table back as it was."""

import gzip
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table
from pyarrow import parquet
from running import dustmpi

from dustmpi.catalog import read_table
from dustmpi.cli.main import main

PLAIN = (
    "name,koi,ra,dec,distance\nZoë,12.10,17:00:49.34,-47:49:36.2,20.0\n1E3,012,06:53:51.35,+31:58:59.1,3E1\n"
)
ECSV = """# %ECSV 1.0
# ---
# datatype:
# - {name: x, unit: kpc, datatype: float64, description: toward the centre}
# - {name: y, unit: kpc, datatype: float64}
# - {name: z, unit: kpc, datatype: float64}
# meta: {author: me}
x y z
0.010 0.020 0.030
"""
SAVED = {
    "plain": PLAIN.encode(),
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "cyrillic": PLAIN.replace("Zoë", "Ѓвезда").replace("name", "имя").encode("cp1251"),
    "stray byte": PLAIN.encode().replace(b"Zo", b"Z\xeb"),
    "semicolons": PLAIN.replace(",", ";").replace(".", ",").encode("cp1252"),
    "quoted and padded": PLAIN.replace("Zoë", '"Zoë, ""Z"""').replace(",012", ',  "012"').encode(),
    "repeated and blank names": PLAIN.replace("name,koi", ",").encode(),
    "remarks and units": ("# my stars\n" + PLAIN.replace("\nZoë", "\n,,h:m:s,d:m:s,pc\nZoë")).encode(),
}


@pytest.fixture
def query(make_map, tmp_path, monkeypatch, capsys):
    """Add the density to some bytes, and return the output's and what was said."""
    monkeypatch.chdir(tmp_path)
    path = str(make_map().path)

    def run(data, output="out.csv"):
        Path("given").write_bytes(data)
        assert main(["query", path, "given", "-o", output, "--mode", "mean", "--no-integrated"]) == 0
        return Path(output).read_bytes(), capsys.readouterr().err

    run.map = path
    return run


@pytest.mark.parametrize("form", SAVED)
def test_each_line_keeps_its_bytes(form, query):
    written, said = query(SAVED[form])
    for old, new in zip(SAVED[form].splitlines(True), written.splitlines(True), strict=True):
        assert new.startswith(old.rstrip())
        assert new.endswith(old[len(old.rstrip()) :])
    assert "warning" not in said
    query(PLAIN.encode(), "plain.fits")
    assert read_table("out.csv")["dust_density"].tolist() == Table.read("plain.fits")["dust_density"].tolist()


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be"])
def test_a_wide_encoding_is_kept(encoding, query):
    assert query(PLAIN.encode(encoding), "wide.csv")[0].decode(encoding) == query(PLAIN.encode())[0].decode()


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_byte_order_mark_is_kept(encoding, query):
    written = query(f"\ufeff{PLAIN}".encode(encoding), "wide.csv")[0]
    assert written.decode(encoding) == "\ufeff" + query(PLAIN.encode())[0].decode()


def test_another_delimiter_keeps_the_cells_and_the_encoding(query):
    written = gzip.decompress(query(SAVED["cyrillic"], "out.tsv.gz")[0])
    cells = [line.split(b",") for line in SAVED["cyrillic"].splitlines()]
    assert [line.split(b"\t")[:-1] for line in written.splitlines()] == cells


def test_a_typed_format_names_the_encoding_assumed(query):
    assert "Windows-1252" in query(SAVED["semicolons"], "out.fits")[1]
    assert Table.read("out.fits")["name"].tolist() == ["Zoë", "1E3"]


def test_ecsv_keeps_its_header_and_csv_warns_of_its_loss(query, truth):
    written, said = query(ECSV.encode(), "out.ecsv")
    table = Table.read("out.ecsv")
    assert b"\n0.010 0.020 0.030 " in written
    assert (table.meta, table["x"].description, table["dust_density"].unit) == (
        {"author": "me"},
        "toward the centre",
        "1/pc",
    )
    assert table["dust_density"][0] == pytest.approx(truth.density(np.array([10, 20, 30])))
    written, said = query(ECSV.encode())
    assert written.startswith(b"x,y,z,dust_density\n0.010,0.020,0.030,")
    assert "cannot hold the units" in said


def test_lines_that_are_no_rows_stay_unless_the_format_changes(query):
    text = (
        b'=title\nx;y;z;note\n-;-;-;\n1;2;3;"two\n# lines"\n;;;\n# a remark\n4;5;6;b\nTotal;=SUM(B3:B4);9;\n'
    )
    Path("in.csv").write_bytes(text)
    for output in ("out.csv", "out.tsv"):
        assert main(["query", query.map, "in.csv", "-o", output, "--mode", "mean", "--no-integrated"]) == 0
        assert read_table(output)["note"].tolist() == ["two\n# lines", "b"]
    kept = re.sub(rb";(dust_density|1/pc|0\.00\d+)\n", b"\n", Path("out.csv").read_bytes())
    assert kept == text.replace(b"=", b"'=")
    assert Path("out.tsv").read_text().startswith("x\ty\tz\tnote\tdust_density\n")


def test_a_short_row_is_filled(query):
    assert query(b"x,y,z,note\n1,2,3\n1,2,3,a\n4,5,6,b\n")[0].splitlines()[1].startswith(b"1,2,3,,0.001")


@pytest.mark.parametrize("given_as", ["csv", "fits"])
def test_only_real_formulas_are_defused(given_as, query):
    formulas = [
        "=1+1",
        "@SUM(A1)",
        "-2+3+cmd|' /C calc'!A0",
        "+A1",
        " =A1",
        '=HYPERLINK("x")',
        "-1*A1",
        "-1-A1",
    ]
    harmless = [
        "-47:49:36.2",
        "+41 16 09",
        "-05d30m",
        "-1.5e-3",
        "--",
        "=",
        "-inf",
        "+12 3456a",
        "a=b",
        '="007"',
    ]
    table = Table({"cell": formulas + harmless})
    table["x"] = table["y"] = table["z"] = -1.0
    table.write(f"in.{given_as}")
    query(Path(f"in.{given_as}").read_bytes())
    cells = Table.read("out.csv")["cell"].tolist()
    assert [cell.replace("' ", "'", 1) if cell[:2] == "' " else cell for cell in cells] == [
        f"'{cell.strip()}" for cell in formulas
    ] + harmless


def test_any_locale(query):
    Path("given").write_bytes(PLAIN.replace("koi", "λ").encode())
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    dustmpi("query", query.map, "given", "-o", "out.ecsv", env=locale)
    assert Table.read("out.ecsv", encoding="utf-8")["name", "λ"][0][0] == "Zoë"


def test_parquet_keeps_its_nulls_dates_and_lists(make_map, truth, tmp_path):
    given = pa.table(
        {
            **{axis: [10.0, 20.0] for axis in "xyz"},
            "source_id": [4123456789012345001, None],
            "observed": [datetime(2020, 1, 2, 3), None],
            "epochs": [[1, 2], [3]],
        },
        metadata={"author": "me"},
    )
    source, output = tmp_path / "in.parquet", tmp_path / "out.parquet"
    parquet.write_table(given, source)
    assert main(["query", str(make_map().path), str(source), "-o", str(output)]) == 0
    written = parquet.read_table(output).select(given.column_names)
    assert written.equals(parquet.read_table(source), check_metadata=True)
    density = read_table(output)["dust_density"]
    assert density.unit == "1/pc"
    np.testing.assert_allclose(density, truth.fields(np.array([[10.0] * 3, [20.0] * 3]))["mean"], rtol=1e-6)
