"""`Catalog` itself: unusable rows, cuts, subsamples, writing."""

import json
import pickle

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from dustmpi import DustError
from dustmpi.catalog import Catalog, subsample, write_table

ROLES = ["l", "b", "distance", "distance_error", "extinction", "extinction_error"]


def test_unusable_rows_are_counted_under_their_first_fault(caplog):
    rows = [
        [np.nan, 0, -1, 1, 0.5, 0.1],
        [10, 0, 0, 1, 0.5, 0.1],
        [10, 0, 500, 0, -0.2, 0.1],
        [10, 0, 500, 1, np.nan, np.nan],
        [10, 0, 500, 1, 0.5, 0],
        [10, 0, 500, -1, 0.5, 0.1],
    ]
    catalog = Catalog.from_table(Table(rows=rows, names=ROLES))
    assert (catalog.row.tolist(), catalog.extinction.tolist()) == ([2], [-0.2])
    reasons = [
        "missing position",
        "distance ≤ 0",
        "missing extinction",
        "extinction error ≤ 0",
        "distance error < 0",
    ]
    assert catalog.provenance["dropped"] == dict.fromkeys(reasons, 1)
    assert "Kept 1 of 6 rows. Dropped: 1 missing position; 1 distance ≤ 0" in caplog.text
    with pytest.raises(DustError, match="none of the 2 rows is usable: 1 missing position; 1 distance ≤ 0"):
        Catalog.from_table(Table(rows=rows[:2], names=ROLES))


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"distance_range": (1, 2) * units.kpc}, [1]),
        ({"max_distance_error": 0.05}, [0, 1]),
        ({"sky_box": (350, 70, -5, 15)}, [0, 2]),
        ({"sky_box": (-10, 70, -5, 5)}, [2]),
        ({"sky_box": (70, 350, -90, 90)}, [1]),
        ({"sky_box": (0, 360, -10, 0)}, [1, 2]),
        ({"drop_negative": True}, [0, 1]),
    ],
)
@pytest.mark.parametrize("equatorial", [False, True])
def test_cuts(options, kept, equatorial, stars):
    if equatorial:
        icrs = SkyCoord(stars["l"], stars["b"], unit="deg", frame="galactic").icrs
        stars["ra"], stars["dec"] = icrs.ra.deg, icrs.dec.deg
        stars.remove_columns(["l", "b"])
    catalog = Catalog.from_table(stars, **options)
    assert catalog.row.tolist() == kept
    assert list(catalog.provenance["dropped"].values()) == [3 - len(kept)]


def test_parallaxes():
    table = Table({"parallax": [1.98, 0.48, -0.01, -0.5], "parallax_error": [0.1, 0.2, 0.1, 0.1]})
    table["l"], table["b"], table["extinction"], table["extinction_error"] = 10, 0, 0.5, 0.1
    dropped = {"parallax ≤ 0": 2, "parallax / error < 5 (--min-parallax-snr)": 1}
    assert Catalog.from_table(table).provenance["dropped"] == dropped
    catalog = Catalog.from_table(table, parallax_zero_point=-0.02, min_parallax_snr=0)
    np.testing.assert_allclose(catalog.distance, [500, 2000, 100_000])
    np.testing.assert_allclose(catalog.distance_error, [25, 800, 1e6])


@pytest.mark.parametrize(
    "suffix", ["csv", "tsv", "ecsv", "txt", "tbl", "fits", "csv.gz", "vot", "h5", "parquet"]
)
def test_round_trip(suffix, stars, tmp_path, assert_stars):
    catalog, path = Catalog.from_table(stars), tmp_path / f"stars.{suffix}"
    catalog.write(path)
    assert_stars(Catalog.read(path))
    with pytest.raises(DustError, match="--overwrite"):
        catalog.write(path)


def test_a_failed_write_leaves_nothing(tmp_path):
    with pytest.raises(DustError, match="cannot hold this table"):
        write_table(Table(np.zeros((1, 1000))), tmp_path / "stars.fits.gz")  # FITS ends at 999 columns
    with pytest.raises(DustError, match="which format"):
        write_table(Table({"B-V": [1.0]}), tmp_path / "stars.xlsx")
    assert not list(tmp_path.iterdir())


def test_pickles_and_has_plain_provenance(stars, tmp_path, assert_stars):
    stars.write(tmp_path / "stars.fits")
    catalog = pickle.loads(pickle.dumps(Catalog.read(tmp_path / "stars.fits", distance_range=(0, 5000))))
    assert_stars(catalog)
    assert json.loads(json.dumps(catalog.provenance)) == catalog.provenance


def test_does_not_follow_its_table(stars, assert_stars):
    table = stars.copy()
    catalog = Catalog.from_table(table)
    table["extinction"][:] = 9
    assert_stars(catalog)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"xyz": [1, 2, 3]}, r"shape \(N, 3\)"),
        ({"xyz": [[0, 0, 0]]}, "at the Sun"),
        ({"xyz": [[1, 2, 3]] * units.s}, "numbers in pc"),
        ({"extinction": [1, 2]}, r"shape \(1,\)"),
        ({"extinction": [np.nan]}, "not finite"),
        ({"extinction": np.ma.array([1], mask=True)}, "not finite"),
        ({"extinction_error": [0]}, "above 0"),
        ({"distance_error": [-1]}, "negative"),
    ],
)
def test_arrays_are_checked(change, cause):
    good = {"xyz": [[0, 0, 1]] * units.kpc, "extinction": [1], "extinction_error": [0.1]}
    assert Catalog(**good).distance.tolist() == [1000]
    with pytest.raises(DustError, match=cause):
        Catalog(**good | change)


@pytest.mark.parametrize(("by", "weights"), [("uniform", [1, 1, 1, 1]), ("rank", [4, 1, 2.5, 2.5])])
def test_subsample_probabilities(by, weights):
    catalog, draws = Catalog(np.ones((4, 3)), [7.0, -0.1, 0.3, 0.3], np.ones(4)), 1500
    picks = [subsample(catalog, 1, by=by, seed=seed).row[0] for seed in range(draws)]
    np.testing.assert_allclose(np.bincount(picks) / draws, np.divide(weights, sum(weights)), atol=0.04)


def test_subsample_is_seeded_ordered_and_counted(stars):
    table = stars[np.arange(300) % 3]
    first, again, other = (Catalog.from_table(table, subsample=50, subsample_seed=seed) for seed in (1, 1, 2))
    assert first.row.tolist() == again.row.tolist() != other.row.tolist()
    assert (np.diff(first.row) > 0).all()
    assert first.provenance["dropped"] == {"not in the subsample": 250}
    assert len(subsample(first, 99)) == 50
