"""No star is repeated or lost without a word; and a file that is not read says what it is."""

import io
import json
import pickle
import re
import sqlite3
import tarfile

import h5py
import numpy as np
import pandas
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from known_stars import AV, AV_ERROR, COUNT, DEC, DISTANCE, RA, XYZ, B, L, assert_right

import dustmpi
from dustmpi import DustError
from dustmpi.catalog import Catalog, read_positions, read_table
from dustmpi.catalog.repeats import find_repeats
from dustmpi.runtime.ranks import ALONE

COLUMNS = {"l": L, "b": B, "distance": DISTANCE, "Av": AV, "e_Av": AV_ERROR}
STARS = Table(COLUMNS)


def text_of(table, form, **keywords):
    file = io.BytesIO() if form == "votable" else io.StringIO()
    table.write(file, format=form, **keywords)
    return file.getvalue().decode() if form == "votable" else file.getvalue()


@given(st.lists(st.integers(0, COUNT - 1)))
def test_a_repeat_is_a_position_that_an_earlier_star_has(picks):
    expected = [place for place, pick in enumerate(picks) if pick in picks[:place]]
    assert find_repeats(XYZ[np.array(picks, int)], ALONE).tolist() == expected


def test_neighbours_and_mirror_images_are_no_repeats():
    arcsecond = np.cross(XYZ, [0, 0, 1]) / 206_265
    assert not len(find_repeats(np.vstack([XYZ, XYZ + arcsecond, 1.0001 * XYZ, -XYZ, XYZ[:, ::-1]]), ALONE))


def test_repeats_across_files_of_other_formats_and_frames(tmp_path, caplog):
    paths = [tmp_path / "first.csv", tmp_path / "second.fits"]
    STARS[:25].write(paths[0])
    Table({"ra": RA, "dec": DEC, "distance": DISTANCE, "Av": AV, "e_Av": AV_ERROR})[20:].write(paths[1])
    assert len(Catalog.read(paths)) == COUNT + 5
    assert re.search(r"5 star\(s\) .* repeat .* row 26\. .*--drop-repeats", caplog.text)
    caplog.clear()
    once = Catalog.read(paths, drop_repeats=True)
    assert_right(once)
    assert once.provenance["dropped"] == {"repeats (--drop-repeats)": 5}
    assert "WARNING" not in caplog.text


def test_a_map_remembers_that_its_stars_were_repeated(caplog):
    stars = Catalog.from_table(STARS[np.arange(60) % COUNT])
    dust = dustmpi.solve(stars, scale_length=200, variance=1e-6, cell_size=50, voxel=200)
    assert caplog.text.count("--drop-repeats") == 1
    assert any(warning.startswith("20 star(s)") for warning in dust.warnings)


def votable_ending(remarks):
    return text_of(STARS, "votable").replace("</RESOURCE>", remarks + "</RESOURCE>")


@pytest.mark.parametrize(
    "text",
    [
        votable_ending('<INFO name="QUERY_STATUS" value="OVERFLOW"/>'),
        votable_ending("<INFO value='OVERFLOW'\n name='QUERY_STATUS'></INFO>"),
        votable_ending(
            '<INFO name="Warning" value="truncated result (maxtup=40)"/><INFO name="Error" value="pipe"/>'
        ),
        text_of(STARS, "ascii.tab") + "\n#INFO\tQUERY_STATUS=OVERFLOW\tat 40 rows\n",
        "\\QUERY_STATUS = 'OVERFLOW'\n" + text_of(STARS, "ascii.ipac"),
    ],
    ids=range(5),
)
def test_a_result_that_was_cut_short(text, saved, caplog):
    assert_right(Catalog.read(saved(text)))
    read_positions(saved(text))
    assert caplog.text.count("the archive cut this result short") == 2


@pytest.mark.parametrize(
    "text",
    [
        votable_ending('<INFO name="QUERY_STATUS" value="ERROR">Out of\n time</INFO>'),
        votable_ending('<INFO name="QUERY_STATUS" value="ERROR"><![CDATA[Out of time]]></INFO>')[:-25],
        '<VOTABLE><RESOURCE><INFO name="QUERY_STATUS" value="ERROR">Out of time</INFO></RESOURCE></VOTABLE>',
        text_of(STARS, "ascii.tab") + "#INFO\tQUERY_STATUS=ERROR\tOut of time\n",
    ],
    ids=range(4),
)
def test_an_archives_error_is_quoted(text, saved):
    with pytest.raises(DustError, match=r"the archive ended this result with an error: .*Out of time"):
        Catalog.read(saved(text))


def test_a_sound_result_gets_no_warning(saved, caplog):
    query = '<INFO name="QUERY" value="PLX_ERROR"/><INFO name="QUERY_STATUS" value="OK">No ERROR</INFO>'
    assert_right(Catalog.read(saved(votable_ending(query))))
    assert "WARNING" not in caplog.text


def test_fits_gives_the_first_table_of_stars_and_names_the_others(tmp_path, caplog):
    tables = {"NOTES": Table({"key": [1], "value": [2]}), "NORTH": STARS, "SOUTH": STARS[:5]}
    extensions = [fits.BinTableHDU(table, name=name) for name, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(tmp_path / "stars.fits")
    assert_right(Catalog.read(tmp_path / "stars.fits"))
    assert "only HDU 2 NORTH is read, and not HDU 1 NOTES, HDU 3 SOUTH" in caplog.text


def test_a_votable_that_starts_with_another_table_names_the_rest(saved):
    first = '<TABLE><FIELD name="key" datatype="int"/></TABLE><TABLE name="stars"'
    with pytest.raises(DustError, match=r"no sky positions.*several tables.*not stars"):
        Catalog.read(saved(text_of(STARS, "votable").replace("<TABLE", first, 1)))


def test_hdf5_groups_and_side_arrays(tmp_path, caplog):
    with h5py.File(tmp_path / "stars.h5", "w") as file:
        file.create_group("north").update(COLUMNS)
        file.create_group("south").update({name: values[:5] for name, values in COLUMNS.items()})
        file["wavelength"], file["bins/distance"] = np.arange(500.0), np.arange(600.0)
    assert_right(Catalog.read(tmp_path / "stars.h5"))
    assert "only /north (40 rows) is read, and not /south (5 rows)." in caplog.text


def test_vaex_with_a_column_of_text(tmp_path, caplog):
    with h5py.File(tmp_path / "stars.hdf5", "w") as file:
        file.update({f"table/columns/{name}/data": values for name, values in COLUMNS.items()})
        file["table/columns/name/data"] = np.frombuffer(b"star" * COUNT, "S1")
        file["table/columns/name/indices"] = 4 * np.arange(COUNT + 1)
    assert_right(Catalog.read(tmp_path / "stars.hdf5"))
    assert "not read: /table/columns/name" in caplog.text


def test_hdf5_of_pandas_and_with_a_missing_filter(tmp_path):
    with h5py.File(tmp_path / "frame.h5", "w") as file:
        file.update({"df/axis1": np.arange(COUNT), "df/block0_values": STARS.to_pandas().to_numpy()})
    with pytest.raises(DustError, match=r"pandas\.read_hdf\('frame\.h5'\)\.to_parquet"):
        Catalog.read(tmp_path / "frame.h5")
    with h5py.File(tmp_path / "blosc.h5", "w") as file:
        file.create_dataset("stars", (COUNT,), STARS.dtype, compression=32001, allow_unknown_filter=True)
    with pytest.raises(DustError, match="filter Blosc"):
        Catalog.read(tmp_path / "blosc.h5")


def save_sqlite(path):
    connection = sqlite3.connect(path)
    STARS.to_pandas().to_sql("stars", connection)
    connection.close()


def save_archive_json(path):
    rows = STARS.to_pandas().to_numpy().tolist()
    path.write_text(json.dumps({"metadata": [{"name": name} for name in COLUMNS], "data": rows}, indent=1))


CONVERTED = {
    "NumPy.npy": lambda path: np.save(path, STARS.as_array()),
    "NumPy.npz": lambda path: np.savez_compressed(path, **COLUMNS),
    "archive's JSON.json": save_archive_json,
    "JSON.json": lambda path: STARS.to_pandas().to_json(path, orient="records"),
    "pickle.pkl": lambda path: path.write_bytes(pickle.dumps(STARS.to_pandas())),
    "SQLite.db": save_sqlite,
}


@pytest.mark.parametrize("name", CONVERTED)
def test_another_format_is_named_with_a_line_that_converts_it(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CONVERTED[name](tmp_path / name)
    with pytest.raises(DustError, match=f"it is .*{name.partition('.')[0]}.*, which is not read") as stop:
        Catalog.read(tmp_path / name)
    line = re.search(r"Python: (.*\))", str(stop.value))[1].replace("TABLE", "stars")
    exec(line, {"dustmpi": dustmpi, "numpy": np, "pandas": pandas, "json": json, "sqlite3": sqlite3})
    assert_right(Catalog.read(next(tmp_path.glob("stars.*"))))


def test_a_tar_archive(saved, tmp_path):
    with tarfile.open(tmp_path / "stars.tgz", "w:gz") as archive:
        archive.add(saved(text_of(STARS, "csv")))
    with pytest.raises(DustError, match="tar -xf"):
        Catalog.read(tmp_path / "stars.tgz")


@pytest.mark.parametrize(
    "keywords",
    [
        {"sep": " "},
        {"index_label": False},
        {"index_label": False, "line_end": ",\n"},
        {"sep": "\t", "index_label": False, "quoting": 2},
    ],
)
@pytest.mark.parametrize("index", [range(COUNT), [f"HD{n}" for n in range(COUNT)]], ids=["numbers", "names"])
def test_a_header_that_leaves_out_the_rows_names(index, keywords, saved):
    options = {name: value for name, value in keywords.items() if name != "line_end"}
    text = pandas.DataFrame(COLUMNS, index=index).to_csv(**options)
    path = saved(text.replace("\n", keywords.get("line_end", "\n")))
    assert_right(Catalog.read(path))
    assert_right(Catalog.read(path, column={"l": "col2", "b": "col3"}))
    assert list(read_table(path)["col1"]) == list(index)


@pytest.mark.parametrize("first", ["", "id,"])
def test_a_header_that_lacks_its_last_name_is_not_shifted(first, saved):
    rows = "".join(f"{f'{n},' * bool(first)}{n}.5,2.5,300.5,0.5,0.1,7\n" for n in range(5))
    with pytest.raises(DustError, match="Correct the line"):
        Catalog.read(saved(f"{first}l,b,distance,Av,e_Av\n{rows}"))


@pytest.mark.parametrize("delimiter", "\t;|")
def test_viziers_targets_hold_the_delimiter(delimiter, saved):
    lines = ["#", "_1,l,b,Dist,Av,e_Av", " ,deg,deg,pc,mag,mag", "--------,---,---,---,---,---"]
    lines += ["10.0,+20.0,10.5,20.5,300,0.5,0.1", "Vega    ,11.5,21.5,400,0.6,0.1"]
    catalog = Catalog.read(saved("\n".join(lines).replace(",", delimiter)))
    assert catalog.distance == pytest.approx([300, 400])


@pytest.mark.parametrize(
    "empty",
    [text_of(STARS[:0], form) for form in ("csv", "ascii.basic", "ascii.ecsv", "ascii.ipac", "votable")]
    + [
        "#\nl\tb\tDist\tAv\te_Av\ndeg\tdeg\tpc\tmag\tmag\n---\t---\t---\t---\t---\n\n",
        "l,b,distance,Av,e_Av",
    ],
    ids=range(7),
)
def test_a_tile_with_no_rows_among_others(empty, saved):
    assert_right(Catalog.read([saved(empty, "empty"), saved(text_of(STARS, "csv"))]))
