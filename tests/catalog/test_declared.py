"""What a file declares beats what its names suggest."""

import logging

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import FK4, FK5, Galactocentric
from astropy.table import Column, QTable, Table
from known_stars import (
    AV,
    AV_ERROR,
    COUNT,
    DEC,
    DISTANCE,
    DISTANCE_ERROR,
    NOISE,
    PARALLAX,
    PARALLAX_ERROR,
    RA,
    SKY,
    XYZ,
    B,
    L,
    assert_right,
)

from dustmpi import DustError
from dustmpi.catalog import Catalog, read_positions, read_table, table_positions, write_table

GALACTIC = {"l": L, "b": B}
FAR = {"distance": DISTANCE}
NEAR = {"parallax": PARALLAX, "parallax_error": PARALLAX_ERROR}
DUST = {"Av": AV, "e_Av": AV_ERROR}
FRAMES = ["icrs", "fk5", "galactic", "fk4", FK4(equinox="B1900"), FK5(equinox="J1975")]


def save(table, path):
    table.write(str(path), **({"path": "stars", "serialize_meta": True} if path.suffix == ".h5" else {}))
    return path


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "h5", "parquet"])
def test_a_saved_skycoord_in_any_equatorial_frame(suffix, tmp_path):
    for number, frame in enumerate(FRAMES):
        table = QTable({"c": SKY.transform_to(frame)} | DUST)
        assert_right(Catalog.read(save(table, tmp_path / f"stars{number}.{suffix}")))


@pytest.mark.parametrize("frame", FRAMES, ids=str)
def test_the_frame_of_a_whole_table(frame, tmp_path):
    table = SKY.transform_to(frame).to_table()
    table.update(DUST)
    assert_right(Catalog.from_table(table))
    for suffix in ("ecsv", "h5", "parquet"):
        path = save(table, tmp_path / f"stars.{suffix}")
        assert_right(Catalog.read(path))
        assert_right(Catalog.read(path, column={"ra": "ra"} if "ra" in table.colnames else {}))
    write_table(read_table(path), tmp_path / "copy.fits")
    assert_right(Catalog.read(tmp_path / "copy.fits"))


@pytest.mark.parametrize("frame", ["icrs", "fk5", "fk4"])
def test_points_along_equatorial_axes(frame, tmp_path):
    points = SKY.transform_to(frame)
    points.representation_type = "cartesian"
    np.testing.assert_allclose(table_positions(points.to_table()), XYZ, atol=1e-3)
    np.testing.assert_allclose(read_positions(save(points.to_table(), tmp_path / "p.ecsv")), XYZ, atol=1e-3)


def test_a_frame_that_is_not_converted_stops(tmp_path):
    with pytest.raises(DustError, match="'x' is in the frame galactocentric"):
        table_positions(SKY.transform_to(Galactocentric()).to_table())


def test_galactic_axes_beside_equatorial_angles_stay_as_they_are():
    table = SKY.fk4.to_table()
    table.update(dict(zip("xyz", XYZ.T, strict=True)))
    np.testing.assert_allclose(table_positions(table), XYZ)


@pytest.mark.parametrize(
    ("header", "frame"),
    [
        ({"EQUINOX": 1950.0}, "fk4"),
        ({"RADESYS": "FK4"}, "fk4"),
        ({"RADESYS": "FK5", "EQUINOX": 1975}, FK5(equinox="J1975")),
        ({"RADESYS": "ICRS", "EQUINOX": 1950}, "icrs"),
        ({"EQUINOX": 2016.0, "FRAME": "sky"}, "icrs"),  # an epoch, under the wrong keyword
    ],
    ids=str,
)
def test_the_frame_in_a_fits_header(header, frame, tmp_path):
    sky = SKY.transform_to(frame)
    table = Table({"RA": sky.ra.deg, "DEC": sky.dec.deg} | FAR | DUST, meta=header)
    assert_right(Catalog.read(save(table, tmp_path / "stars.fits")))
    assert_right(Catalog.from_table(table))


@pytest.mark.parametrize("reference", ['ref="old"', ""])
def test_the_frame_of_a_votable(reference, tmp_path):
    path = tmp_path / "stars.vot"
    Table({"ra": SKY.fk4.ra.deg, "dec": SKY.fk4.dec.deg} | FAR | DUST).write(path, format="votable")
    text = path.read_text().replace('name="ra"', f'name="ra" {reference}')
    path.write_text(text.replace("<TABLE", '<COOSYS ID="old" system="eq_FK4"/><TABLE', 1))
    assert_right(Catalog.read(path))


@pytest.mark.parametrize(
    "names",
    [
        ("mesdistance.dist", "mesdistance.dist_err", "mesdistance.unit"),
        ("dist", "e_dist", "unit"),
        ("Distance", "Distance_error", "Distance_unit"),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "fits", "vot"])
def test_a_unit_for_each_row(names, suffix, tmp_path):
    unit = np.resize(["pc", "kpc", "kpc ", "Mpc"], COUNT)
    size = np.resize([1, 1e3, 1e3, 1e6], COUNT)
    table = Table(
        GALACTIC | dict(zip(names, [DISTANCE / size, DISTANCE_ERROR / size, unit], strict=True)) | DUST
    )
    write_table(table, tmp_path / f"stars.{suffix}")
    catalog = Catalog.read(tmp_path / f"stars.{suffix}")
    assert catalog.distance_error is not None
    assert_right(catalog)


def test_rows_whose_unit_is_lacking_or_unknown():
    table = Table(GALACTIC | FAR | DUST | {"distance_unit": ["pc"] * (COUNT - 1) + [""]})
    assert Catalog.from_table(table).provenance["dropped"] == {"missing distance": 1}
    table["distance_unit"][3] = "km"[::-1]
    with pytest.raises(DustError, match="row 4 of 'distance_unit' holds 'mk'"):
        Catalog.from_table(table)


def test_the_units_of_another_quantity_are_left_alone():
    assert_right(
        Catalog.from_table(GALACTIC | FAR | DUST | {"unit": ["mJy"] * COUNT, "size_unit": ["kpc"] * COUNT})
    )


@pytest.mark.parametrize(("unit", "parsecs"), [("[pc]", 1), ("[kpc]", 1000), ("dex(pc)", 1), ("log(pc)", 1)])
@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])
def test_a_logarithmic_distance(unit, parsecs, suffix, tmp_path, caplog):
    logarithms = {"Dist": np.log10(DISTANCE / parsecs), "e_Dist": DISTANCE_ERROR / DISTANCE / np.log(10)}
    table = Table(GALACTIC | logarithms | DUST)
    table["Dist"].unit = units.UnrecognizedUnit(unit)
    write_table(table, tmp_path / f"stars.{suffix}")
    catalog = Catalog.read(tmp_path / f"stars.{suffix}")
    assert catalog.distance_error is not None
    assert_right(catalog)
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("unit_row", "distance"),
    [("deg,deg,[pc],mag,mag", 100), ("[deg],[deg],[kpc],[mag],[mag]", 2000), (",,[kpc],,", 2000)],
)
def test_brackets_mean_a_logarithm_only_beside_bare_units(unit_row, distance, saved):
    catalog = Catalog.read(saved(f"l,b,Dist,Av,e_Av\n{unit_row}\n10,20,2.0,0.5,0.1\n"))
    assert catalog.distance == pytest.approx([distance])


def test_hdf5_fill_values_are_missing(tmp_path):
    with h5py.File(tmp_path / "stars.h5", "w") as file:
        file.update(GALACTIC | FAR | DUST)
        file["Av"][:3] = file["Av"].attrs["_FillValue"] = -1.0
    assert Catalog.read(tmp_path / "stars.h5").provenance["dropped"] == {"missing extinction": 3}


@pytest.mark.parametrize(
    "columns",
    [
        {"eJ-K": Column(AV, unit="mag", description="Uncertainty of the J-K colour")},
        {"eB-V": AV, "B-V": NOISE[0]},
        {"Av": Column(AV, description="Mean error on the visual amplitude")},
        {"EBV": AV, "TARGETID": np.arange(COUNT)},
        {"ebv": AV, "mw_transmission_g": NOISE[0]},
        {"E(B-V)": Column(AV, description="Reddening from Schlegel et al. (1998)")},
        {"Av": Column(AV, description="Total dust column along the line of sight")},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_what_is_no_stars_extinction(columns):
    with pytest.raises(DustError, match="no extinction column"):
        Catalog.from_table(GALACTIC | FAR | columns, extinction_error=0.1, extinction_scale=3.1)


def test_a_total_column_gives_way_or_is_taken_with_a_warning(caplog):
    table = Table(GALACTIC | FAR | DUST | {"EBV": NOISE[0], "BRICKID": np.arange(COUNT)})
    assert_right(Catalog.from_table(table))
    Catalog.from_table(table, column={"extinction": "EBV"}, extinction_error=0.1, extinction_scale=3.1)
    (warning,) = warnings_in(caplog)
    assert "'EBV' is used, as you chose, but it is the total along the line of sight" in warning


@pytest.mark.parametrize("description", ["Reddening to the star, in SFD units", "Error-weighted reddening"])
def test_a_description_may_mention_a_total_map_or_an_error(description):
    reddening = Column(AV, description=description)
    assert_right(
        Catalog.from_table(GALACTIC | FAR | {"EBV": reddening, "e_EBV": AV_ERROR}, extinction_scale=1)
    )


@pytest.mark.parametrize(
    ("taken", "others"),
    [
        ("r_med_geo", ["distance_gspphot"]),
        ("r_med_geo", ["distance_gspphot", "r_med_photogeo"]),
        ("r_med_photogeo", ["distance_gspphot"]),
        ("weighted_dist", ["dist"]),
    ],
)
def test_the_makers_choice_is_taken_and_the_others_are_named(taken, others, caplog):
    rivals = dict.fromkeys(others, 1.05 * DISTANCE) | {"ag_gspphot": NOISE[0]}
    dust = {"azero_gspphot": AV, "azero_gspphot_error": AV_ERROR}
    assert_right(Catalog.from_table(GALACTIC | rivals | NEAR | {taken: DISTANCE} | dust))
    (note,) = [line for line in caplog.messages if f"passed over for '{taken}'" in line]
    assert all(f"'{name}'" in note for name in [*others, "parallax"])
    assert "'ag_gspphot', passed over for 'azero_gspphot'" in caplog.text


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        (FAR | NEAR, {"parallax_zero_point": -0.017}, "--parallax-zero-point .* from 'distance'"),
        (FAR | NEAR, {"min_parallax_snr": 5}, "--min-parallax-snr .*--column parallax="),
        ({"parallax": PARALLAX}, {"min_parallax_snr": 10}, "parallaxes have no errors"),
        (FAR, {"subsample_seed": 3}, "Add --subsample"),
        (FAR, {"subsample_by": "rank"}, "Add --subsample"),
        (FAR, {"extinction_error": 0.1, "column": {"extinction_error": "e_Av"}}, "Keep one"),
    ],
)
def test_a_flag_with_no_effect_is_an_error(columns, options, cause):
    with pytest.raises(DustError, match=cause):
        Catalog.from_table(GALACTIC | columns | DUST, **options)


def test_options_that_ask_for_nothing_are_no_error():
    table = GALACTIC | FAR | DUST
    first = Catalog.from_table(table, min_parallax_snr=0, parallax_zero_point=0)
    assert_right(Catalog.from_table(table, **Catalog.from_table(table).provenance["options"]))
    assert_right(first)


def test_near_stars_are_in_parsecs_if_their_parallaxes_say_so(caplog):
    near = {"plx": 40 * PARALLAX, "e_plx": PARALLAX_ERROR, "d": DISTANCE / 40, "eneg_dist": DISTANCE / 40_000}
    Catalog.from_table(GALACTIC | near | DUST)
    assert "eneg_dist" not in caplog.text
    catalog = Catalog.from_table(GALACTIC | near | DUST, column={"distance": "d"})
    np.testing.assert_allclose(catalog.distance, DISTANCE / 40)
    with pytest.raises(DustError, match="may be kpc"):
        Catalog.from_table(GALACTIC | near | DUST | {"plx": PARALLAX / 25}, column={"distance": "d"})


@pytest.mark.parametrize("clusters", [1, 4])
@pytest.mark.parametrize("own", [GALACTIC, {"ra": RA, "dec": DEC}], ids=["galactic", "equatorial"])
def test_a_clusters_centre_is_not_its_stars_direction(own, clusters, caplog):
    centres = {"GLON": np.resize(L[:clusters], COUNT), "GLAT": np.resize(B[:clusters], COUNT)}
    assert_right(Catalog.from_table(own | centres | FAR | DUST))
    assert "'GLON', which is shared by many rows" in caplog.text
