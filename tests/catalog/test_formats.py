"""The formats that archives hand out."""

import bz2
import gzip
import hashlib
import lzma
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st

from dustmpi import DustError
from dustmpi.catalog import Catalog, read_table

WRITERS = {
    "ecsv": {"format": "ascii.ecsv"},
    "ecsv with masks": {"format": "ascii.ecsv", "serialize_method": "data_mask"},
    "ipac": {"format": "ascii.ipac"},
    "mrt": {"format": "ascii.mrt"},
    "fits": {"format": "fits"},
    "votable": {"format": "votable"},
    "binary votable": {"format": "votable", "tabledata_format": "binary2"},
    "hdf5": {"format": "hdf5", "path": "survey/stars", "serialize_meta": True},
    "parquet": {"format": "parquet"},
}


@pytest.fixture
def in_kpc(stars):
    """The stars with units and a column to skip, and then one whose extinction is masked."""
    table = stars[[0, 1, 2, 0]]
    table.add_column([11, 12, 13, 14], name="id", index=0)
    for name in ("distance", "distance_error"):
        table[name] /= 1000
        table[name].unit = "kpc"
    table["extinction"] = MaskedColumn(table["extinction"], mask=[0, 0, 0, 1], unit="mag")
    return table


@pytest.mark.parametrize("writer", WRITERS)
def test_format_is_known_by_content_with_its_units_and_masks(writer, in_kpc, tmp_path, assert_stars):
    path = tmp_path / "download"
    in_kpc.write(str(path), **WRITERS[writer])
    catalog = Catalog.read(path)
    assert_stars(catalog)
    assert catalog.provenance["dropped"] == {"missing extinction": 1}
    table = read_table(path)
    assert table.colnames == in_kpc.colnames
    assert table["id"].tolist() == [11, 12, 13, 14]
    assert table["distance"].unit == "kpc"


@pytest.mark.parametrize("kind", ["latex", "aastex", "rdb", "rst", "fixed_width", "fixed_width_two_line"])
def test_other_text_of_astropy(kind, stars, tmp_path, assert_stars):
    stars.write(tmp_path / "stars", format=f"ascii.{kind}")
    assert_stars(Catalog.read(tmp_path / "stars"))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize("writer", ["ecsv", "fits", "votable"])
def test_compressed(module, writer, in_kpc, saved, tmp_path, assert_stars):
    in_kpc.write(tmp_path / "plain", **WRITERS[writer])
    packed = module.compress((tmp_path / "plain").read_bytes())
    catalog = Catalog.read(saved(packed))
    assert_stars(catalog)
    assert catalog.provenance["checksum"] == hashlib.sha256(packed).hexdigest()
    with pytest.raises(DustError, match="cut short"):
        Catalog.read(saved(packed[:-30]))


def test_zip_and_spreadsheet(stars, tmp_path, assert_stars):
    stars.write(tmp_path / "stars.csv")
    with zipfile.ZipFile(tmp_path / "stars.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "stars.csv", "stars.csv")
    assert_stars(Catalog.read(tmp_path / "stars.zip"))
    with zipfile.ZipFile(tmp_path / "stars.zip", "a") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(DustError, match="Save it as CSV"):
        Catalog.read(tmp_path / "stars.zip")


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text[text.index("<VOTABLE") :].encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: b"\n" + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("utf-8", "utf-16").encode("utf-16"),
        lambda text: text.replace("utf-8", "windows-1252").replace("Produced", "Écrit").encode("cp1252"),
        lambda text: text.replace("Produced", "Écrit").encode("cp1252"),
    ],
)
def test_votable_as_saved(resave, stars, saved, tmp_path, assert_stars):
    stars.write(tmp_path / "clean.vot", format="votable")
    assert_stars(Catalog.read(saved(resave((tmp_path / "clean.vot").read_text()))))


def test_hdf5_with_a_dataset_for_each_column(in_kpc, tmp_path, assert_stars):
    with h5py.File(tmp_path / "stars.h5", "w") as file:
        for column in in_kpc[:3].itercols():
            file[f"table/columns/{column.name}/data"] = np.asarray(column)
        file["table/columns/distance"].attrs["unit"] = "kpc"
    assert_stars(Catalog.read(tmp_path / "stars.h5"))


def test_fits_null_integer(stars, tmp_path):
    stars["distance"] = MaskedColumn([600, 700, 800], mask=[0, 1, 0], fill_value=32767)
    stars.write(tmp_path / "stars.fits")
    assert Catalog.read(tmp_path / "stars.fits").provenance["dropped"] == {"missing distance": 1}


def test_vizier_text(saved):
    text = (
        "#\n#   VizieR Astronomical Server\n\n#Table\tI_1:\n"
        "#Column\tExt1\t(F5.2)\tExtinction\t[ucd=phys.absorption]\n"
        "RAJ2000\tDEJ2000\tPlx\te_Plx\tExt1\te_Ext1\n"
        '"h:m:s"\t"d:m:s"\tarcsec\tarcsec\tmag\tmag\n'
        "--------\t---------\t-----\t-----\t----\t----\n"
        "05 30 36.0\t-00 30 00\t0.004\t0.0001\t 0.50\t0.10\n"
        "06 00 00.0\t+10 00 00\t     \t      \t 0.50\t0.10\n"
        "\n#Table\tI_1_notes:\nHR\tNote\n1\tdouble\n"
    )
    catalog = Catalog.read(saved(text, "asu.tsv"))
    expected = SkyCoord("05h30m36s", "-00d30m00s").galactic.cartesian.xyz.value * 250
    np.testing.assert_allclose(catalog.xyz, [expected], atol=1e-9)
    assert catalog.provenance["dropped"] == {"missing parallax": 1}


README = """J/X/1   Stars of a survey
================================================================================
Byte-by-byte Description of file: stars.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label   Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh     Right ascension
   4-  5  I2    min     RAm     Right ascension
   7- 10  F4.1  s       RAs     Right ascension
      12  A1    ---     DE-     Declination sign
  13- 14  I2    deg     DEd     Declination
  16- 17  I2    arcmin  DEm     Declination
  19- 20  I2    arcsec  DEs     Declination
  22- 25  F4.2  kpc     Dist    Distance
  27- 30  F4.2  mag     Av      ? Extinction
  32- 35  F4.2  mag   E_Av      ? Upper uncertainty
  37- 40  F4.2  mag   e_Av      ? Lower uncertainty
--------------------------------------------------------------------------------
"""


def test_split_angles_of_an_old_equinox_are_refused(saved):
    saved(README.replace("RAh     Right ascension", "RAh     Right ascension (B1950)"), "ReadMe")
    with pytest.raises(DustError, match=r"'RAdeg' is described as .*B1950"):
        Catalog.read(saved("05 30 36.0 -00 30 00 1.50 0.50 0.30 0.10\n", "stars.dat"))


@pytest.mark.parametrize("given", ["stars.dat.gz", "ReadMe", "."])
def test_cds_readme_with_data(given, saved, tmp_path):
    saved(README, "ReadMe")
    saved(
        gzip.compress(b"05 30 36.0 -00 30 00 1.50 0.50 0.30 0.10\n06 00 00.0 +10 00 00 2.00\n"),
        "stars.dat.gz",
    )
    catalog = Catalog.read(tmp_path / given)
    expected = SkyCoord("05h30m36s", "-00d30m00s").galactic.cartesian.xyz.value * 1500
    np.testing.assert_allclose(catalog.xyz, [expected], atol=1e-9)
    np.testing.assert_allclose(catalog.extinction_error, [0.2])


def test_several_files_make_one_catalogue(stars, in_kpc, tmp_path, assert_stars):
    in_kpc[[3, 0]].write(tmp_path / "a.fits")
    stars[1:].write(tmp_path / "b.csv")
    catalog = Catalog.read([tmp_path / "a.fits", tmp_path / "b.csv"])
    assert_stars(catalog)
    assert catalog.row.tolist() == [1, 2, 3]
    assert catalog.provenance["columns"]["distance"] == "distance:kpc or distance"
    with pytest.raises(DustError, match="listed twice"):
        Catalog.read([tmp_path / "b.csv", tmp_path / "b.csv"])


def test_only_local_files(saved, tmp_path):
    with pytest.raises(DustError, match="no such file"):
        Catalog.read(tmp_path / "absent.csv")
    with pytest.raises(DustError, match="folder"):
        Catalog.read(tmp_path)
    rows = f'<DATA><BINARY><STREAM href="{(tmp_path / "rows").as_uri()}"/></BINARY></DATA>'
    linked = (
        f'<VOTABLE><RESOURCE><TABLE><FIELD name="l" datatype="float"/>{rows}</TABLE></RESOURCE></VOTABLE>'
    )
    with pytest.raises(DustError, match="only local files"):
        Catalog.read(saved(linked))


@pytest.mark.parametrize("writer", ["fits", "votable", "hdf5", "parquet"])
@given(kept=st.floats(0.01, 0.6))
def test_a_cut_file_is_refused(writer, kept, tmp_path_factory):
    path = tmp_path_factory.mktemp("cut") / "stars"
    names = ["l", "b", "distance", "extinction", "extinction_error"]
    Table(np.full((200, 5), 25.0), names=names).write(str(path), **WRITERS[writer])
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(DustError, match="stars: "):
        Catalog.read(path)


@pytest.mark.parametrize(
    ("name", "unwanted"),
    [("stars.csv", "astropy"), ("stars.ecsv", "astropy"), ("stars.fits", "astropy.table")],
)
def test_a_plain_read_imports_little(name, unwanted, stars, tmp_path):
    stars["l"].description = "which astropy saves as YAML"
    stars.write(tmp_path / name)
    code = "import sys; from dustmpi import Catalog; Catalog.read(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, tmp_path / name], text=True).split()
    assert not {
        unwanted,
        "astropy.coordinates",
        "pandas",
        "numba",
        "mpi4py",
        "petsc4py",
        "scipy",
        "h5py",
    } & set(modules)
