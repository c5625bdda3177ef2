import csv
from pathlib import Path

import numpy as np
from astropy.table import Table
from linear_maps import LOGNORMAL
from numpy.testing import assert_allclose

from dustmpi.cli.main import main


def test_columns_are_added_and_every_row_is_kept(query, make_map, truth):
    text = "id,l,b,far\n4295806720038348801,90,0,0.05\n2,0,0,0.1\n3,0,0,5\n4,0,0,\n"
    dust = make_map("mean std std_ratio extinction extinction_std")
    said = query(dust, text, "-o out.fits --column distance=far:kpc")
    table = Table.read("out.fits", mask_invalid=False)
    assert table["id"].tolist() == [4295806720038348801, 2, 3, 4]
    expected = truth.fields(np.array([[0, 50, 0], [100, 0, 0], [np.nan] * 3, [np.nan] * 3]))
    columns = ["density", "density_std", "density_std_ratio", "extinction", "extinction_std"]
    assert table.colnames[4:] == [f"dust_{name}" for name in [*columns, "extinction_total_std", "flag"]]
    assert (table["dust_flag"] & 5).tolist() == [0, 4, 1, 1]
    for name, field in zip(
        columns, ["mean", "std", "std_ratio", "extinction", "extinction_std"], strict=True
    ):
        assert_allclose(table[f"dust_{name}"], expected[field])
    assert table["dust_density"].unit == "1/pc" and table["dust_extinction"].unit == "mag"
    for trouble in ("have no usable position", "are outside the map", "lie where the data do not inform"):
        assert f"1 of 4 rows {trouble}" in said


def test_samples_get_a_column_each(query, make_map, truth):
    query(make_map("mean samples"), "x,y,z\n0,0,0\n", "-o out.csv --mode samples --no-integrated --prefix m_")
    row = Table.read("out.csv")[0]
    assert_allclose([row[f"m_density_samples_{n}"] for n in range(4)], 1e-3 + truth.offsets)
    assert len(row) == 7


def test_percentiles_get_a_column_each(query, make_map, truth):
    dust = make_map("mean std extinction extinction_std")
    query(dust, "x,y,z\n10,0,0\n", "-o out.csv --mode median percentile --pct 2.5 84.1344746")
    row = Table.read("out.csv")[0]
    expected = truth.fields(np.array([10, 0, 0]))
    assert_allclose(row["dust_density_median"], expected["mean"], rtol=1e-6)
    assert_allclose(row["dust_density_p2_5"], expected["mean"] - 1.959964 * expected["std"], rtol=1e-6)
    assert_allclose(row["dust_extinction_p84_1345"], 1.2 * expected["extinction"], rtol=1e-6)
    assert "--mode percentile" in query(dust, "x,y,z\n10,0,0\n", "-o b.csv --pct 16", status=2)


def test_a_positive_map_adds_its_median_and_log_std(query, make_map):
    dust = make_map(**LOGNORMAL)
    query(dust, "x,y,z\n10,0,0\n")
    row = Table.read("out.csv")[0]
    for mode in ("median", "log_std"):
        assert row[f"dust_density_{mode}"] == dust.query_xyz([10, 0, 0], mode)


def test_the_maps_doubt_is_passed_on(query, make_map):
    assert "cannot answer" not in query(make_map(total_error_extinction=0.2), "x,y,z\n10,0,0\n")
    assert "cannot answer" in query(make_map(total_error_extinction=5.3), "x,y,z\n10,0,0\n", "-o b.csv")


def test_what_the_map_lacks_is_a_warning_unless_asked_for(query, make_map):
    said = query(make_map(), "x,y,z\n1,2,3\n")
    assert "dust_extinction_std is left out" in said and "--integrated" in said
    assert "--integrated" in query(make_map(), "x,y,z\n1,2,3\n", "-o b.csv --mode std --integrated", status=2)
    assert "--overwrite" in query(make_map(), "x,y,z\n1,2,3\n", status=2)
    assert "--prefix" in query(make_map(), Path("out.csv").read_text(), "-o b.csv", status=2)
    assert not Path("b.csv").exists()
    dust = make_map()
    assert "is the map itself" in query(dust, "x,y,z\n1,2,3\n", f"-o {dust.path} --overwrite", status=2)


def test_text_stays_text_in_a_spreadsheet(query, make_map):
    names = ["=1+1", "@SUM(A1)", "+41 16 09", "-x", "Vega", "-3.5"]
    text = "x,y,z,=name\n" + "".join(f"-1,2,3,{name}\n" for name in names)
    assert "4 in '=name'" in query(make_map(), text)
    heading, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert heading[3] == "'=name" and float(rows[0][0]) == -1
    assert [row[3] for row in rows] == ["'=1+1", "'@SUM(A1)", "+41 16 09", "'-x", "Vega", "-3.5"]
    query(make_map(), text, "-o out.ecsv")
    assert Table.read("out.ecsv")["=name"].tolist() == names


def test_info_tells_all(make_map, capsys):
    dust = make_map(
        "mean std samples", std_error=0.031, catalog={"dropped": {"no distance": 12}}, novel="blue"
    )
    assert main(["info", str(dust.path)]) == 0
    said = " ".join(capsys.readouterr().out.split())
    for words in (
        "stars 300",
        "21 × 17 × 11 voxels of 10 pc",
        "x -85 to 125, y -65 to 105, z -45 to 65 pc",
        "scale_length 80 pc",
        "the spread of 4 samples",
        f"grid error up to {dust.grid_error.rms:.2g} mag rms",
        "std_error 3.1%",
        "Catalog dropped no distance 12",
        "novel blue",
    ):
        assert words in said


def test_info_on_points_says_what_is_lacking(make_map, inside, capsys):
    assert main(["info", str(make_map("mean", shape=None, points=inside).path)]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "points 200" in said and "holds no extinction. Solve again with --integrated" in said
