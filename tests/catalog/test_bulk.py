"""Folders, patterns, arrays, and several catalogues with settings of their own."""

import gzip
import shutil

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet
from running import dustmpi

from dustmpi import Catalog, DustError, DustMap
from dustmpi.catalog import write_table
from dustmpi.catalog.angles import cos_and_sin
from dustmpi.catalog.other_columns import other_columns
from dustmpi.cli.main import main

QUICK = ["--scale-length", "150", "--variance", "1e-6", "--voxel", "400", "--mean-only"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tile(number, rows=20, extinction="Av"):
    random = np.random.default_rng(number)
    columns = {"l": random.uniform(30, 60, rows), "b": random.uniform(-9, 9, rows)}
    columns |= {"dist": random.uniform(200, 900, rows), extinction: random.uniform(0.1, 1, rows)}
    return Table(columns | {f"e_{extinction}": np.full(rows, 0.05), "ruwe": random.uniform(1, 2, rows)})


def save(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_table(table, path, overwrite=True)
    return path


def tiles(folder, names):
    """Returns all their rows, in the order of the names."""
    tables = [tile(number) for number in range(len(names))]
    for table, name in zip(tables, names, strict=True):
        save(table, folder / name)
    return Table(np.concatenate([table.as_array() for table in tables]))


@given(st.floats(-360, 360))
def test_the_table_of_sines_is_as_good_as_numpys(angle):
    radians = np.radians(np.longdouble(angle))
    assert np.ravel(cos_and_sin(np.array([angle]))) == pytest.approx(
        [np.cos(radians), np.sin(radians)], abs=1e-15
    )


@pytest.mark.parametrize("suffix", ["parquet", "fits", "csv.gz", "h5"])
def test_a_folder_or_a_pattern_is_one_catalogue(tmp_path, suffix, caplog):
    rows = tiles(tmp_path / "sky", [f"pixel={number}/0.{suffix}" for number in range(4)])
    (tmp_path / "sky/_metadata").write_text("PAR1")
    (tmp_path / "sky/notes.md").write_text("Downloaded in May.")
    chosen = np.flatnonzero((rows["ruwe"] < 1.4) & (np.arange(80) // 20 != 2))
    for name in "sky", "sky/", f"sky/*/*.{suffix}", "sky/pixel=*", "sky/**/0.*":
        stars = Catalog.read(name, where="ruwe < 1.4 and pixel != 2")
        assert stars.origin is None and stars.row.tolist() == chosen.tolist()
        assert stars.extinction == pytest.approx(rows["Av"][chosen])
        assert stars.provenance["dropped"] == {"outside --where": 80 - len(chosen)}
        assert other_columns(stars.provenance, stars.row, ["RUWE"])["RUWE"] == pytest.approx(
            rows["ruwe"][chosen]
        )
    assert "not read, for lack of a table's suffix: 1 file (notes.md)" in caplog.text


def test_hats_gives_its_tiles_and_not_what_describes_them(tmp_path):
    rows = tiles(
        tmp_path / "hats/dataset", ["Norder=0/Dir=0/Npix=4.parquet", "Norder=1/Dir=0/Npix=47.parquet"]
    )
    save(tile(0), tmp_path / "hats/dataset/data_thumbnail.parquet")
    (tmp_path / "hats/partition_info.csv").write_text("Norder,Npix\n0,4\n1,47\n")
    assert Catalog.read("hats").extinction == pytest.approx(rows["Av"])
    assert Catalog.read("hats", where="Npix == 47").extinction == pytest.approx(rows["Av"][20:])
    shutil.copytree("hats", "hats_margin")
    with pytest.raises(DustError, match="several HATS catalogues"):
        Catalog.read(tmp_path)


def test_names_that_a_shell_has_expanded_are_gathered_again(tmp_path):
    tiles(tmp_path / "gaia", names := [f"part-{number:02}.csv" for number in range(12)])
    stars = Catalog.read([save(tile(99), tmp_path / "own.fits"), *(f"gaia/{name}" for name in names)])
    assert stars.origin.tolist() == [0] * 20 + [1] * 240
    assert stars.provenance["catalogs"][1]["name"] == "gaia/*.csv"
    tiles(tmp_path, names := [f"field-{number}/stars.csv" for number in range(40)])
    assert len(stars := Catalog.read(names)) == 800 and stars.origin is None


def test_files_of_one_folder_may_differ_in_their_columns_or_be_empty(tmp_path):
    rows = tiles(tmp_path / "sky", ["a.fits", "b.fits", "c.csv"])
    other = rows[20:40]
    other.rename_columns(["l", "b"], ["GLON", "GLAT"])
    save(other, tmp_path / "sky/b.fits")
    save(rows[:0], tmp_path / "sky/0.fits")
    assert Catalog.read("sky").xyz == pytest.approx(Catalog.from_table(rows).xyz)


@pytest.mark.parametrize("fault", ["cut short", "a lost column", "kpc", "a bad cell", "a web page"])
def test_one_bad_file_among_many_is_named(tmp_path, fault):
    suffix = {"cut short": "csv.gz", "a bad cell": "csv"}.get(fault, "parquet")
    tiles(tmp_path / "sky", [f"{number:02}.{suffix}" for number in range(30)])
    path, table = tmp_path / f"sky/17.{suffix}", tile(17)
    if fault == "cut short":
        path.write_bytes(path.read_bytes()[:-50])
    elif fault == "a web page":
        path.write_text("<html>Not found</html>")
    elif fault == "a bad cell":
        path.write_text(path.read_text().replace("0.05", "0.0x5", 1))
    else:
        table["dist"] /= 1000 if fault == "kpc" else 1
        save(table[table.colnames[fault != "kpc" :]], path)
    with pytest.raises(DustError, match=f"^sky/17.{suffix}: "):
        Catalog.read("sky")


@pytest.mark.parametrize(("name", "says"), [("sky/*.fits", "no file matches"), ("sky", "holds no file")])
def test_a_name_that_gives_no_file(tmp_path, name, says):
    (tmp_path / "sky").mkdir()
    with pytest.raises(DustError, match=says):
        Catalog.read(name)


def test_ranks_share_the_files_and_get_the_same_stars(tmp_path):
    tiles(tmp_path / "gaia", [f"{number}.csv.gz" for number in range(7)])
    save(tile(50, 3000), tmp_path / "own.fits")
    words = ["solve", "gaia", "own.fits", "--where", "ruwe < 1.1", *QUICK]
    dustmpi(*words, "-o", "three.h5", ranks=3, cwd=tmp_path)
    expected = Catalog.read(["gaia", "own.fits"], where="ruwe < 1.1")
    with DustMap.open("three.h5") as dust:
        for name in "row", "origin", "xyz":
            np.testing.assert_array_equal(dust[f"stars/{name}"][:], getattr(expected, name))
    (tmp_path / "gaia/6.csv.gz").write_bytes(gzip.compress(b"l,b\n1,2\n")[:-9])
    assert (
        "gaia/6.csv.gz: it is damaged"
        in dustmpi(*words, "-o", "x.h5", ranks=3, cwd=tmp_path, status=2).stderr
    )


@pytest.mark.parametrize("suffix", ["fits", "h5", "ecsv", "vot", "parquet", "lists.parquet"])
def test_an_element_of_an_array_column(tmp_path, suffix):
    rows = tile(0)
    packed = rows["l", "b", "dist"]
    packed["fit"] = np.column_stack([rows["ruwe"], rows["Av"], rows["e_Av"]])
    if suffix == "lists.parquet":
        parquet.write_table(
            pa.table({name: packed[name].tolist() for name in packed.colnames}), f"s.{suffix}"
        )
    else:
        save(packed, tmp_path / f"s.{suffix}")
    column = {"extinction": "fit[1]", "extinction_error": "fit[2]:mag"}
    stars = Catalog.read(f"s.{suffix}", column=column, where="fit[0] < 1.5")
    assert stars.extinction == pytest.approx(rows["Av"][rows["ruwe"] < 1.5])
    assert stars.extinction_error == pytest.approx(0.05)
    with pytest.raises(DustError, match=r"its last is fit\[2\]"):
        Catalog.read(f"s.{suffix}", column=column | {"extinction": "fit[3]"})


def pair(tmp_path, first, second):
    return [
        save(tile(n, extinction=name), tmp_path / f"{'ab'[n]}.csv").name
        for n, name in enumerate((first, second))
    ]


@pytest.mark.parametrize(
    ("first", "second", "settings", "factors", "band"),
    [
        ("Av", "AK", {}, (1, 1 / 0.078), "V"),
        ("AG", "Av", {}, (1, 0.789), "G"),
        ("ebv", "Av", {"a.csv": {"extinction_scale": 3.1}}, (3.1, 1), "3.1 × E(B-V)"),
        ("Av", "ebv", {"b.*": {"extinction_scale": 2.742}}, (1, 2.742), "V"),
        ("Av", "extinction", {"b.csv": {"band": "A_G"}}, (1, 1 / 0.789), "V"),
    ],
)
def test_known_bands_become_the_first(tmp_path, first, second, settings, factors, band):
    stars = Catalog.read(pair(tmp_path, first, second), for_file=settings)
    factor = np.repeat(factors, 20)
    assert stars.extinction == pytest.approx(factor * np.append(tile(0)["Av"], tile(1)["Av"]))
    assert stars.extinction_error == pytest.approx(0.05 * factor)
    assert stars.provenance["band"] == band


@pytest.mark.parametrize(
    ("first", "second", "options", "says"),
    [
        ("ebv", "Av", {"extinction_scale": 3.1}, "would multiply both"),
        ("ebv", "Av", {"extinction_scale": 3.1, "band": "V"}, "would multiply both"),
        ("Av", "extinction", {"for_file": {"b.csv": {"band": "F814W"}}}, "No ratio"),
        ("AK", "ebv", {"for_file": {"b.csv": {"extinction_scale": 3.1}}}, "Change its --extinction-scale"),
        ("Av", "Av", {"for_file": {"c.csv": {"band": "V"}}}, "none of the catalogues"),
        ("Av", "Av", {"for_file": {"b.csv": {"subsample": 3}}}, "no option 'subsample'"),
        ("Av", "Av", {"for_file": {"b.csv": {"parallax_zero_point": 0.1}}}, "no effect"),
    ],
)
def test_settings_that_cannot_be_meant_are_refused(tmp_path, first, second, options, says):
    with pytest.raises(DustError, match=says):
        Catalog.read(pair(tmp_path, first, second), **options)


@pytest.mark.parametrize(
    ("first", "second", "options", "says"),
    [
        ("ebv", "extinction", {"extinction_scale": 3.1}, "multiplies both"),
        ("Av", "extinction", {}, "is not known, and is taken to be V"),
        ("Av", "AK", {"band": "V"}, "are of different bands"),
    ],
)
def test_bands_are_never_mixed_in_silence(tmp_path, caplog, first, second, options, says):
    Catalog.read(pair(tmp_path, first, second), **options)
    assert says in caplog.text


def test_flags_and_toml_give_each_file_its_settings(tmp_path):
    names = pair(tmp_path, "ebv", "dust")
    (tmp_path / "run.toml").write_text(
        'where = "ruwe < 1.9"\n[for-file."a.csv"]\nextinction-scale = 2\n'
        '[for_file."b.csv"]\nwhere = "b > 0"\ncolumn = {extinction = "dust"}\n'
    )
    flags = [
        "--where",
        "ruwe < 1.9",
        "--for-file",
        "b.csv",
        "--column",
        "extinction=dust",
        "--where",
        "b > 0",
    ]
    a, b = tile(0), tile(1)
    expected = np.append(3.1 * a["Av"][a["ruwe"] < 1.9], b["Av"][(b["ruwe"] < 1.9) & (b["b"] > 0)])
    for words in flags, ["--config", "run.toml"]:
        words = [*words, "--for-file", "a.csv", "--extinction-scale", "3.1"]
        assert main(["solve", *names, *words, *QUICK, "-o", "map.h5", "--overwrite"]) == 0
        with DustMap.open("map.h5") as dust:
            assert dust["stars/extinction"][:] == pytest.approx(expected)
